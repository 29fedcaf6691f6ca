"""A robot's side of ROS 2, with Cyclone DDS's own serialiser: python -m ... SEQUENCE SENSOR FRAMES

It publishes a sequence in real time, and then prints what it has heard as JSON. Run it only in a
network namespace of its own, since DDS multicasts.
"""

import json
import sys
import time
from dataclasses import asdict

import numpy as np
from cyclonedds.domain import DomainParticipant
from cyclonedds.idl import make_idl_struct
from cyclonedds.idl.types import array, float64, int32, sequence, uint8, uint32
from cyclonedds.pub import DataWriter
from cyclonedds.qos import Policy, Qos
from cyclonedds.sub import DataReader
from cyclonedds.topic import Topic
from scipy.spatial.transform import Rotation

from testbed.sequences import open_sequence


def struct(kind, **fields):
    package, name = kind.split("/")
    return make_idl_struct(name, f"{package}::msg::dds_::{name}_", fields)


XYZ = dict.fromkeys("xyz", float64)
Matrix = array[float64, 9]
Time = struct("builtin_interfaces/Time", sec=int32, nanosec=uint32)
Header = struct("std_msgs/Header", stamp=Time, frame_id=str)
Point, Vector3 = struct("geometry_msgs/Point", **XYZ), struct("geometry_msgs/Vector3", **XYZ)
Quaternion = struct("geometry_msgs/Quaternion", **XYZ, w=float64)
Pose = struct("geometry_msgs/Pose", position=Point, orientation=Quaternion)
PoseStamped = struct("geometry_msgs/PoseStamped", header=Header, pose=Pose)
Path = struct("nav_msgs/Path", header=Header, poses=sequence[PoseStamped])
Transform = struct("geometry_msgs/Transform", translation=Vector3, rotation=Quaternion)
TransformStamped = struct(
    "geometry_msgs/TransformStamped", header=Header, child_frame_id=str, transform=Transform
)
TFMessage = struct("tf2_msgs/TFMessage", transforms=sequence[TransformStamped])
# fmt: off
Image = struct(
    "sensor_msgs/Image", header=Header, height=uint32, width=uint32, encoding=str,
    is_bigendian=uint8, step=uint32, data=sequence[uint8],
)
Region = struct(
    "sensor_msgs/RegionOfInterest", x_offset=uint32, y_offset=uint32, height=uint32, width=uint32,
    do_rectify=bool,
)
CameraInfo = struct(
    "sensor_msgs/CameraInfo", header=Header, height=uint32, width=uint32, distortion_model=str,
    d=sequence[float64], k=Matrix, r=Matrix, p=array[float64, 12], binning_x=uint32,
    binning_y=uint32, roi=Region,
)
Imu = struct(
    "sensor_msgs/Imu", header=Header, orientation=Quaternion, orientation_covariance=Matrix,
    angular_velocity=Vector3, angular_velocity_covariance=Matrix, linear_acceleration=Vector3,
    linear_acceleration_covariance=Matrix,
)
# fmt: on
RELIABLE = Policy.Reliability.Reliable(10**9)
SENSOR_DATA = Qos(Policy.Reliability.BestEffort, Policy.History.KeepLast(5))
LATCHED = Qos(RELIABLE, Policy.Durability.TransientLocal)


def header(time_s, frame):
    return Header(Time(*divmod(round(time_s * 1e9), 10**9)), frame)


def placed(parent, child, pose):
    rotation = Quaternion(*Rotation.from_matrix(pose[:3, :3]).as_quat())
    return TransformStamped(header(0, parent), child, Transform(Vector3(*pose[:3, 3]), rotation))


def image_and_info(time_s, frame, pixels, camera):
    if pixels.dtype != np.uint8:
        pixels = np.round(pixels * 1000).astype(np.uint16)
    start = header(time_s, frame), camera.height, camera.width
    encoding = "mono8" if pixels.dtype == np.uint8 else "16UC1"
    k = [camera.fx, 0, camera.cx, 0, camera.fy, camera.cy, 0, 0, 1]
    ending = [0] * 9, [0] * 12, 0, 0, Region(0, 0, 0, 0, False)
    return (
        Image(*start, encoding, 0, pixels.strides[0], pixels.tobytes()),
        CameraInfo(*start, "plumb_bob", [*camera.distortion, 0][:5], k, *ending),
    )


def events_of(recording, frames):
    """Each message with its time and topic. The base is the recording's body."""
    rig, times_s = recording.rig, recording.times_s[:frames]
    cameras = [("/camera/left" if rig.right else "/camera", "left", recording.image, rig.camera)]
    static = [
        placed("base_link", "left", rig.body_from_camera),
        placed("base_link", "imu", np.eye(4)),
    ]
    if rig.right:
        cameras.append(("/camera/right", "right", recording.second, rig.right.camera))
        static.append(placed("left", "right", rig.right.left_from_right))
    elif rig.depth:
        cameras.append(("/camera/depth", "left", recording.second, rig.camera))
    events = [(times_s[0] - 0.2, "/tf_static", TFMessage(static))]
    for index, time_s in enumerate(times_s):
        for space, frame, read, camera in cameras:
            image, info = image_and_info(time_s, frame, read(index), camera)
            events += [
                (time_s, f"{space}/camera_info", info),
                (time_s, f"{space}/image_raw", image),
            ]
    unknown = [0] * 9
    for time_s, *values in () if recording.imu is None else recording.imu:
        if times_s[0] - 0.1 < time_s < times_s[-1] + 0.1:
            readings = Vector3(*values[:3]), unknown, Vector3(*values[3:]), unknown
            imu = Imu(header(time_s, "imu"), Quaternion(0, 0, 0, 1), unknown, *readings)
            events.append((time_s, "/imu", imu))
    return sorted(events, key=lambda event: event[0])


def main(folder, sensor, frames):
    events = events_of(open_sequence(folder, sensor=sensor, playback_only=True), int(frames))
    participant, writers = DomainParticipant(), {}
    for name, kind in {name: type(each) for _, name, each in events}.items():
        qos = LATCHED if name == "/tf_static" else SENSOR_DATA
        writers[name] = DataWriter(participant, Topic(participant, f"rt{name}", kind), qos)
    wanted = {"adaptslam/pose": PoseStamped, "adaptslam/path": Path, "tf": TFMessage}
    keeping = Qos(RELIABLE, Policy.History.KeepAll)
    readers = {
        name: DataReader(participant, Topic(participant, f"rt/{name}", kind), keeping)
        for name, kind in wanted.items()
    }
    needed = [each for name, each in writers.items() if not name.endswith("depth/camera_info")]
    while not all(each.get_matched_subscriptions() for each in needed):
        time.sleep(0.05)
    offset_s = time.monotonic() + 0.2 - events[0][0]
    for time_s, name, each in events:
        time.sleep(max(time_s + offset_s - time.monotonic(), 0))
        writers[name].write(each)
    time.sleep(0.3)
    heard = {
        name: [asdict(each) for each in reader.take(10**5) if each.sample_info.valid_data]
        for name, reader in readers.items()
    }
    print(json.dumps(heard))


if __name__ == "__main__":
    main(*sys.argv[1:])
