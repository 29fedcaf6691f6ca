"""Reads a ROS 1 or ROS 2 bag: its messages, each topic's time series, and `/tf_static`."""

import errno
import tempfile
import weakref
from array import array
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError, RunError
from testbed.scoring.trajectory import make_poses

BAG_SUFFIXES = {".bag", ".db3", ".mcap"}
_REPAIRS = {
    ".bag": "; `rosbag reindex` mends a recording that was cut short",
    ".mcap": "; `mcap recover` mends a recording that was cut short",
    "": "; `ros2 bag reindex` writes a new metadata.yaml",
}

MAX_MESSAGES = 5_000_000  # of the topics that are read: seven hours of an IMU at 200 Hz
_MAX_STEP_BACK_S = 1.0  # messages overtake each other, but not by this much

_MAX_STATIC_MESSAGES = 1000  # some publishers keep repeating their transforms
_QUATERNION_TOLERANCE = 0.02


class Topic(NamedTuple):
    """A topic's name, its message type without the package (`Imu`), and its number of messages."""

    name: str
    kind: str
    messages: int


class Entry(NamedTuple):
    """A message as it is stored, with the time at which it was recorded."""

    topic: str
    type_name: str
    recorded_ns: int
    data: bytes


class Bag:
    """An open `.bag`, `.db3` or `.mcap` file, or the folder of a ROS 2 bag."""

    def __init__(self, path: Path) -> None:
        from rosbags import rosbag1, rosbag2
        from rosbags.typesys import Stores, get_types_from_msg, get_typestore

        self.path = path
        # The standard definitions, not the bag's: older ROS 2 bags hold none, and a faulty one
        # of a topic that we never read would stop us.
        ros1 = path.is_file() and path.suffix.lower() == ".bag"
        store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
        if ros1:
            definition = "geometry_msgs/TransformStamped[] transforms"
            store.register(get_types_from_msg(definition, "tf2_msgs/msg/TFMessage"))
            with path.open("rb") as file:  # or the reader would look for a line's end in it
                if file.read(9) != b"#ROSBAG V":
                    cause = "it does not begin with #ROSBAG"
                    raise InputError(f"{path}: cannot be read as a bag: {cause}")
        self._deserialize = store.deserialize_ros1 if ros1 else store.deserialize_cdr
        with self._reading():
            self._reader: Any = (rosbag1 if ros1 else rosbag2).Reader(path)
            self._reader.open()
        weakref.finalize(self, self._reader.close)  # a compressed bag is unpacked into /tmp
        counts: Counter[tuple[str, str]] = Counter()
        for connection in self._reader.connections:
            standard = connection.msgtype in store.types
            kind = connection.msgtype.rpartition("/")[2] if standard else connection.msgtype
            counts[connection.topic, kind] += connection.msgcount
        self.topics = [Topic(*key, count) for key, count in sorted(counts.items()) if count]

    def entries(self, topics: Collection[str], start_ns: int | None = None) -> Iterator[Entry]:
        """The messages of some topics in the order of their recording, read as needed."""
        connections = [each for each in self._reader.connections if each.topic in topics]
        with self._reading():
            for connection, recorded_ns, data in self._reader.messages(connections, start_ns):
                yield Entry(connection.topic, connection.msgtype, recorded_ns, data)

    def message(self, entry: Entry) -> Any:
        """The fields of a message."""
        try:
            return self._deserialize(entry.data, entry.type_name)
        except Exception as error:
            raise InputError(
                f"{self.path}, {entry.topic}: the message recorded at "
                f"{entry.recorded_ns / 1e9:.3f} s is damaged, or not a standard {entry.type_name}"
            ) from error

    def first(self, topic: str) -> Any:
        """A topic's first message."""
        for entry in self.entries([topic]):
            return self.message(entry)
        raise InputError(f"{self.path}, {topic}: its messages are listed but are not there")

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # damage shows as anything from an assertion to a codec's error
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise RunError(
                    f"{self.path}: cannot be unpacked into {tempfile.gettempdir()}: "
                    f"{error.strerror}; set TMPDIR to a folder with room for it"
                ) from error
            repair = _REPAIRS.get(self.path.suffix if self.path.is_file() else "", "")
            cause = (str(error) or type(error).__name__).rstrip(".")[:300]
            raise InputError(f"{self.path}: cannot be read as a bag: {cause}{repair}") from error


@dataclass
class Series:
    """A topic's times and numbers, without its images."""

    source: str
    frame: str = ""  # of the sensor, or the one whose poses these are
    recorded_ns: array = field(default_factory=lambda: array("q"))
    stamps_ns: array = field(default_factory=lambda: array("q"))
    numbers: array = field(default_factory=lambda: array("d"))

    def in_order(self) -> tuple[Array, Array, list[str]]:
        """Rising times in seconds, the index of each one's message, and warnings."""
        stamps_ns, warnings = np.array(self.stamps_ns), []
        if not len(stamps_ns):
            raise InputError(f"{self.source}: its messages are listed but are not there")
        if not stamps_ns.any() or (len(stamps_ns) > 1 and not np.ptp(stamps_ns)):
            stamps_ns = np.array(self.recorded_ns)
            warnings.append(
                f"{self.source}: its headers carry no times, so those of the recording are used, "
                "which are later and less even"
            )
        steps_s = np.diff(stamps_ns) / 1e9
        for index in np.flatnonzero(steps_s < -_MAX_STEP_BACK_S)[:1]:
            raise InputError(
                f"{self.source}, message {index + 2}: its time goes back by {-steps_s[index]:.3f} "
                "s, as when a clock is set or a bag is replayed; cut the bag there"
            )
        times_s, order = np.unique(stamps_ns / 1e9, return_index=True)
        if repeated := len(stamps_ns) - len(order):
            warnings.append(f"{self.source}: ignored {repeated:,} messages that repeat a time")
        return times_s, order, warnings

    def table(self) -> tuple[Array, list[str]]:
        """Rows of a rising time and a message's numbers, and warnings."""
        times_s, order, warnings = self.in_order()
        numbers = np.reshape(self.numbers, (len(self.stamps_ns), -1))[order]
        finite = np.isfinite(numbers).all(axis=1)
        if lost := np.count_nonzero(~finite):
            warnings.append(f"{self.source}: ignored {lost:,} messages that hold NaN or infinity")
        return np.column_stack([times_s, numbers])[finite], warnings


def read_series(bag: Bag, topics: Collection[str]) -> dict[str, Series]:
    """Each topic's series. An IMU's numbers are its six axes, a pose's as in TUM."""
    count = sum(topic.messages for topic in bag.topics if topic.name in topics)
    if count > MAX_MESSAGES:
        raise InputError(
            f"{bag.path}: has {count:,} messages in the topics to be read, and the limit is "
            f"{MAX_MESSAGES:,}; split the bag"
        )
    found = {topic: Series(f"{bag.path}, {topic}") for topic in topics}
    for entry in bag.entries(topics):
        message, series = bag.message(entry), found[entry.topic]
        series.recorded_ns.append(entry.recorded_ns)
        series.stamps_ns.append(message.header.stamp.sec * 10**9 + message.header.stamp.nanosec)
        if hasattr(message, "angular_velocity"):
            series.numbers.extend(_axes(message.angular_velocity, message.linear_acceleration))
        if hasattr(message, "pose") or hasattr(message, "transform"):
            series.numbers.extend(pose_numbers(message))
            series.frame = getattr(message, "child_frame_id", "")
        else:
            series.frame = message.header.frame_id
    return found


def pose_numbers(message: Any) -> list[float]:
    """x y z qx qy qz qw of a message that holds a pose or a transform."""
    if hasattr(message, "transform"):
        position, rotation = message.transform.translation, message.transform.rotation
    else:
        pose = getattr(message.pose, "pose", message.pose)
        position, rotation = pose.position, pose.orientation
    return [*_axes(position, rotation), rotation.w]


def _axes(*vectors: Any) -> list[float]:
    return [value for vector in vectors for value in (vector.x, vector.y, vector.z)]


class StaticTransforms:
    """The tree of coordinate frames in a bag's `/tf_static`."""

    def __init__(self, bag: Bag) -> None:
        self._parents: dict[str, tuple[str, Array]] = {}
        lists = [topic.name for topic in bag.topics if topic.kind == "TFMessage"]
        topics = [name for name in lists if name.endswith("tf_static")]
        for entry in islice(bag.entries(topics), _MAX_STATIC_MESSAGES) if topics else ():
            for each in bag.message(entry).transforms:
                poses, _ = poses_of_rows(np.array([pose_numbers(each)]))
                if len(poses):
                    parent, child = each.header.frame_id.strip("/"), each.child_frame_id.strip("/")
                    self._parents[child] = parent, poses[0]

    def between(self, target: str, source: str) -> Array | None:
        """`target_from_source`, or None if the tree does not join the two frames."""
        (root, from_target), (other, from_source) = self._to_root(target), self._to_root(source)
        return np.linalg.inv(from_target) @ from_source if root and root == other else None

    def _to_root(self, frame: str) -> tuple[str, Array]:
        frame, pose = frame.strip("/"), np.eye(4)
        for _ in self._parents:  # no chain is longer, but a faulty tree may have a cycle
            if frame in self._parents:
                frame, parent_from_child = self._parents[frame]
                pose = parent_from_child @ pose
        return frame, pose


def poses_of_rows(rows: Array) -> tuple[Array, Array]:
    """Poses from the rows of x y z qx qy qz qw with a unit quaternion, and a mask of those."""
    from scipy.spatial.transform import Rotation

    valid = np.abs(np.linalg.norm(rows[:, 3:], axis=1) - 1) < _QUATERNION_TOLERANCE
    if not valid.any():
        return np.zeros((0, 4, 4)), valid
    return make_poses(Rotation.from_quat(rows[valid, 3:]).as_matrix(), rows[valid, :3]), valid
