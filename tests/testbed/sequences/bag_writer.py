"""Writes ROS bags of each kind, from messages or from a sequence in the EuRoC layout."""

from pathlib import Path

import cv2
import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

KINDS = ("bag", "db3", "mcap")
LATE_NS = 7_000_000  # a message is recorded this long after its stamp


def write_bag(path, kind, messages, compression=None):
    """`messages` are (topic, type, stamp in ns, fields), and perhaps the time of recording."""
    store = get_typestore(Stores.ROS1_NOETIC if kind == "bag" else Stores.ROS2_HUMBLE)
    if kind == "bag":
        definition = "geometry_msgs/TransformStamped[] transforms"
        store.register(get_types_from_msg(definition, "tf2_msgs/msg/TFMessage"))
        path, serialise = Path(f"{path}.bag"), store.serialize_ros1
        writer = rosbag1.Writer(path)
        if compression:
            writer.set_compression(rosbag1.Writer.CompressionFormat[compression])
    else:
        plugin = rosbag2.StoragePlugin["MCAP" if kind == "mcap" else "SQLITE3"]
        writer, serialise = (
            rosbag2.Writer(path, version=8, storage_plugin=plugin),
            store.serialize_cdr,
        )
        if compression:
            mode = rosbag2.CompressionMode[compression]
            writer.set_compression(mode, rosbag2.CompressionFormat.ZSTD)
    connections = {}
    with writer:
        for topic, name, stamp_ns, fields, *recorded in messages:
            name = name.replace("/", "/msg/")
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, name, typestore=store)
            stamp = dict(zip(("sec", "nanosec"), divmod(stamp_ns, 10**9), strict=True))
            header = {"stamp": stamp, "frame_id": fields.get("frame", "camera")}
            data = serialise(_message(store, name, {"header": header, **fields}), name)
            writer.write(connections[topic], (*recorded, stamp_ns + LATE_NS)[0], data)
    return Path(path)


def _message(store, name, fields):
    """A message with the given fields, in any case, and zeros for the others."""
    values = {}
    for key, (node, detail) in store.fielddefs[name][1]:
        given = fields.get(key.lower())
        if node == Nodetype.NAME:
            values[key] = _message(store, detail, given or {})
        elif node == Nodetype.BASE:
            values[key] = given or ("" if detail[0] == "string" else 0)
        elif detail[0][0] == Nodetype.NAME:
            values[key] = [_message(store, detail[0][1], each) for each in given]
        else:
            values[key] = np.ravel([0] * detail[1] if given is None else given).astype(
                detail[0][1][0]
            )
    return store.types[name](**values)


def raw(image, encoding="mono8", **more):
    data = np.ascontiguousarray(image).view(np.uint8)
    size = {"height": image.shape[0], "width": image.shape[1], "step": data[0].size}
    return {**size, "encoding": encoding, "data": data, **more}


def info(camera, baseline_m=0.0, **more):
    matrix = np.array([[camera.fx, 0, camera.cx], [0, camera.fy, camera.cy], [0, 0, 1]])
    return {
        "width": camera.width,
        "height": camera.height,
        "distortion_model": "plumb_bob",
        "d": camera.distortion,
        "k": matrix,
        "r": np.eye(3),
        "p": np.column_stack([matrix, (-camera.fx * baseline_m, 0, 0)]),
        **more,
    }


def vector(values):
    return dict(zip("xyzw", map(float, values), strict=False))


def transform(parent, child, position, rotation=(0, 0, 0, 1)):
    moved = {"translation": vector(position), "rotation": vector(rotation)}
    return {"header": {"frame_id": parent}, "child_frame_id": child, "transform": moved}


def messages_of(folder, cameras=None, compressed=False, frames=None):
    """A sequence's IMU, ground truth and cameras (a topic by sensor), in the order of time."""
    rows = {}
    cameras = cameras or {"cam0": "/cam0/image_raw"}
    for sensor in (*cameras, "imu0", "state_groundtruth_estimate0"):
        lines = (folder / "mav0" / sensor / "data.csv").read_text().splitlines()[1:]
        rows[sensor] = [(int(line.split(",")[0]), sensor, line.split(",")[1:]) for line in lines]
        if sensor in cameras:
            there = [
                x for x in rows[sensor] if (folder / "mav0" / sensor / "data" / x[2][0]).exists()
            ]
            rows[sensor] = there[:frames]
    first_ns, last_ns = rows["cam0"][0][0] - 2 * 10**9, rows["cam0"][-1][0] + 2 * 10**9
    for stamp_ns, sensor, cells in sorted(row for each in rows.values() for row in each):
        if not first_ns < stamp_ns < last_ns:
            continue
        if sensor == "imu0":
            fields = {
                "angular_velocity": vector(cells[:3]),
                "linear_acceleration": vector(cells[3:6]),
            }
            yield "/imu0", "sensor_msgs/Imu", stamp_ns, fields | {"frame": "imu"}
        elif sensor not in cameras:
            pose = {"position": vector(cells[:3]), "orientation": vector([*cells[4:7], cells[3]])}
            yield "/ground_truth", "geometry_msgs/PoseStamped", stamp_ns, {"pose": pose}
        elif compressed:
            data = np.fromfile(folder / "mav0" / sensor / "data" / cells[0], np.uint8)
            fields = {"format": "png", "data": data}
            yield f"{cameras[sensor]}/compressed", "sensor_msgs/CompressedImage", stamp_ns, fields
        else:
            image = cv2.imread(str(folder / "mav0" / sensor / "data" / cells[0]), -1)
            fields = raw(image, "16UC1" if sensor == "depth0" else "mono8")
            yield cameras[sensor], "sensor_msgs/Image", stamp_ns, fields
