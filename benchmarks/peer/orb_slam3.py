"""One run of ORB-SLAM3, at the camera's rate, in a process of its own since it may crash.

python -m benchmarks.peer.orb_slam3 SEQUENCE SENSOR VOCABULARY FOLDER
"""

import json
import os
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pyorbslam3

from benchmarks.peer.settings import settings_text
from testbed.scoring.ate import ate
from testbed.scoring.trajectory import Trajectory, read_tum
from testbed.sequences.opening import open_sequence
from testbed.sequences.sequence import Sequence
from testbed.system.usage import Usage

_SENSORS = {
    "mono": "MONOCULAR",
    "mono-inertial": "IMU_MONOCULAR",
    "stereo": "STEREO",
    "stereo-inertial": "IMU_STEREO",
    "rgbd": "RGBD",
}
_SETTLING_S = 3.0  # its shutdown does not wait for the mapping and loop threads


def play(slam: Any, sequence: Sequence) -> tuple[list[float], float]:
    """The time of each tracking call, and the CPU time that decoding the images took.

    No frame is dropped: a slow tracker plays more slowly.
    """
    rig, times_s = sequence.rig, sequence.times_s
    track = (
        slam.track_stereo if rig.right else slam.track_rgbd if rig.depth else slam.track_monocular
    )
    tracking_s, decoding_s, used = [], 0.0, 0
    for index, period_s in enumerate(np.diff(times_s, append=times_s[-1])):
        began_s, cpu_s = time.perf_counter(), time.thread_time()
        images = [sequence.image(index), *([sequence.second(index)] if rig.measures_depth else [])]
        decoding_s += time.thread_time() - cpu_s
        if all(image is not None for image in images):
            samples = None
            if sequence.imu is not None:
                end = int(np.searchsorted(sequence.imu[:, 0], times_s[index], "right"))
                samples, used = sequence.imu[used:end], end
            called_s = time.perf_counter()
            track(*images, times_s[index], samples)
            tracking_s.append(time.perf_counter() - called_s)
        time.sleep(max(0.0, began_s + period_s - time.perf_counter()))
    return tracking_s, decoding_s


def scores(written: Path, sequence: Sequence) -> dict[str, Any]:
    """Of its largest map, as for our `final.tum`. Its times are in nanoseconds."""
    times_ns, poses = read_tum(written)
    final, truth = Trajectory(times_ns / 1e9, poses), sequence.ground_truth
    with_scale = not sequence.rig.sensor.in_metres
    return {
        "ate_m": ate(final, truth, with_scale),
        "tracked_frames": len(np.unique(times_ns)),
    }


def main(source: str, sensor: str, vocabulary: str, folder: Path) -> None:
    sequence = open_sequence(source, sensor=sensor)
    (folder / "settings.yaml").write_text(settings_text(sequence))
    mode = getattr(pyorbslam3.Sensor, _SENSORS[sensor])
    slam = pyorbslam3.Slam(vocabulary, folder / "settings.yaml", mode)
    usage = Usage()
    tracking_s, decoding_s = play(slam, sequence)
    time.sleep(_SETTLING_S)
    slam.shutdown()
    figures = {**usage.so_far(), "frames": len(sequence), "tracking_ms": 1000 * np.mean(tracking_s)}
    figures["cpu_s"] -= decoding_s
    slam.save_trajectory_euroc(str(folder / "poses.txt"))
    figures |= scores(folder / "poses.txt", sequence)
    (folder / "figures.json").write_text(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:4], Path(sys.argv[4]))
    os._exit(0)  # its threads would still be running while the interpreter frees their data
