"""Monocular ORB-SLAM3 as the edge of device.py. It needs `pip install pyorbslam3`.

sudo scripts/run_experiment.sh --sequence DATA/MH_05_difficult --trace 20mbit \
    --edge-command "python examples/orb_slam3/edge.py ORBvoc.txt" \
    --device-command "python examples/orb_slam3/device.py"
"""

import os
import signal
import struct
import sys
from pathlib import Path

import cv2
import numpy as np
import pyorbslam3
import yaml
import zmq
from scipy.spatial.transform import Rotation

PORT = 6000
OUT = Path(os.environ["ADAPTSLAM_OUT"])
VIEWER = "KeyFrameSize KeyFrameLineWidth GraphLineWidth PointSize CameraSize CameraLineWidth"
VIEWER += " ViewpointX ViewpointY ViewpointZ ViewpointF"  # demanded even with the viewer off


def write_settings():
    text = Path(os.environ["ADAPTSLAM_SEQUENCE"], "mav0", "cam0", "sensor.yaml").read_text()
    camera = yaml.safe_load(text.removeprefix("%YAML:1.0"))
    terms = [*camera["intrinsics"], *camera["distortion_coefficients"]]
    names = ("fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2")
    lines = ["%YAML:1.0", 'File.version: "1.0"', 'Camera.type: "PinHole"', "Camera.RGB: 1"]
    lines += [f"Camera1.{name}: {float(x):.9e}" for name, x in zip(names, terms, strict=False)]
    lines += ["Camera.width: {}\nCamera.height: {}".format(*camera["resolution"])]
    lines += [f"Camera.fps: {round(camera['rate_hz'])}"]
    orb = {"nFeatures": 1000, "scaleFactor": 1.2, "nLevels": 8, "iniThFAST": 20, "minThFAST": 7}
    lines += [f"ORBextractor.{name}: {value}" for name, value in orb.items()]
    lines += [f"Viewer.{name}: 1.0" for name in VIEWER.split()]
    (OUT / "settings.yaml").write_text("\n".join(lines))
    return OUT / "settings.yaml"


def tum_line(stamp_s, result):
    if not result.pose_valid:
        return ""
    pose = np.array(result.pose_wc, float)
    numbers = [stamp_s, *pose[:3, 3], *Rotation.from_matrix(pose[:3, :3]).as_quat()]
    return " ".join(f"{each:.9f}" for each in numbers) + "\n"


def main(vocabulary):
    slam = pyorbslam3.Slam(vocabulary, write_settings(), pyorbslam3.Sensor.MONOCULAR)
    told_to_end, has_tracked = [], False
    signal.signal(signal.SIGTERM, lambda *_: told_to_end.append(True))
    socket = zmq.Context().socket(zmq.PAIR)
    socket.bind(f"tcp://{os.environ['ADAPTSLAM_EDGE']}:{PORT}")  # the run begins now
    while not told_to_end:
        if socket.poll(100):
            message = socket.recv()
            (stamp_s,) = struct.unpack_from("<d", message)
            image = cv2.imdecode(np.frombuffer(message, np.uint8, offset=8), cv2.IMREAD_GRAYSCALE)
            socket.send_string(line := tum_line(stamp_s, slam.track_monocular(image, stamp_s)))
            has_tracked |= bool(line)
    slam.shutdown()
    if has_tracked:
        slam.save_trajectory_euroc(str(OUT / "poses.txt"))
        poses = np.loadtxt(OUT / "poses.txt", ndmin=2)
        poses = poses[np.unique(poses[:, 0], return_index=True)[1]]
        poses[:, 0] /= 1e9
        np.savetxt(OUT / "final.tum", poses, "%.9f")
    os._exit(0)  # Its threads would still be running while Python frees their data.


if __name__ == "__main__":
    main(sys.argv[1])
