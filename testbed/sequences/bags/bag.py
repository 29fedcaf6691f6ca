"""A ROS 1 or ROS 2 bag: its messages, each topic's time series, and its coordinate frames."""

import errno
import re
import shutil
import tempfile
import weakref
from array import array
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from slam_core.arrays import Array
from testbed.errors import InputError, RunError
from testbed.scoring.trajectory import make_poses
from testbed.sequences.bags.storage import ENCODINGS, ZSTD_MAGIC, Channel, Storage, storage_for
from testbed.sequences.calibration.ownership import camera_of
from testbed.sequences.images import files_in
from testbed.sequences.stamps import time_order
from testbed.sequences.unknown import first_bytes, what_it_is

BAG_SUFFIXES = {".bag", ".active", ".db3", ".mcap", ".zstd"}
MAX_MESSAGES = 5_000_000  # of the topics that are read: seven hours of an IMU at 200 Hz

_MAX_STATIC_MESSAGES = 1000  # some publishers keep repeating their transforms
_QUATERNION_TOLERANCE = 0.02
_POSITIONS_IN_A_FILE = 1 << 48
_REPAIRS = {"Ros1": "`rosbag reindex`", "Mcap": "`mcap recover`", "Sqlite": "`sqlite3 .recover`"}


class Topic(NamedTuple):
    """A topic's name, its message type without the package (`Imu`), and its number of messages."""

    name: str
    kind: str
    messages: int


class Entry(NamedTuple):
    """A message as it is stored, the time at which it was recorded, and its place in the bag."""

    channel: Channel
    recorded_ns: int
    data: bytes
    position: int


class Bag:
    """A bag's file, or the folder of a ROS 2 bag. Subclasses read other recorders' dialects."""

    def __init__(self, path: Path, files: "list[BagFile] | None" = None) -> None:
        self.path = path
        self.files = files or [BagFile(each) for each in files_of(path)]
        counts: Counter[Channel] = Counter()
        for storage in (file.storage for file in self.files):
            for number, channel in storage.channels.items():
                counts[channel] += storage.counts[number]
        # Of a topic that was published with several types, the most frequent is read.
        self._channels = {x.topic: x for x, count in reversed(counts.most_common()) if count}
        self.topics = sorted(Topic(x.topic, _kind(x), counts[x]) for x in self._channels.values())
        self.warnings = [
            f"{file.path}: is cut short or damaged, and only the "
            f"{file.storage.counts.total():,} messages before that place are read"
            for file in self.files
            if file.storage.cut_short
        ]

    def of_kind(self, *kinds: str) -> list[str]:
        """The topics of some message types."""
        return [topic.name for topic in self.topics if topic.kind in kinds]

    def entries(self, topics: Collection[str], start: int = 0) -> Iterator[Entry]:
        """The messages of some topics as they are stored, from a position on, read as needed."""
        wanted = {self._channels[topic] for topic in topics}
        for index, file in enumerate(self.files):
            channels = {key: x for key, x in file.storage.channels.items() if x in wanted}
            base = index * _POSITIONS_IN_A_FILE
            if channels and start < base + _POSITIONS_IN_A_FILE:
                with file.reading():
                    for at, (key, time_ns, data) in file.storage.messages(channels, start - base):
                        yield Entry(channels[key], time_ns, data, base + at)

    def message(self, entry: Entry) -> Any:
        """The fields of a message."""
        topic, type_name, encoding = entry.channel
        try:
            store, data = _typestore(encoding), entry.data
            if encoding == "ros1":
                return store.deserialize_ros1(data, _standard_name(type_name))
            if data.startswith(ZSTD_MAGIC):  # ROS 2 can compress message by message
                import zstandard

                data = zstandard.ZstdDecompressor().decompressobj().decompress(data)
            return store.deserialize_cdr(data, _standard_name(type_name))
        except Exception as error:
            raise InputError(
                f"{self.path}, {topic}: the message recorded at "
                f"{entry.recorded_ns / 1e9:.3f} s is damaged, or not a standard {type_name}"
            ) from error

    def first(self, topic: str) -> Any:
        """A topic's first message."""
        for entry in self.entries([topic]):
            return self.message(entry)
        raise InputError(f"{self.path}, {topic}: its messages are listed but are not there")

    def frame_of(self, topic: str) -> str:
        """The coordinate frame of a sensor, or the one whose poses a topic gives."""
        message = self.first(topic)
        if hasattr(message, "pose") or hasattr(message, "transform"):
            return str(getattr(message, "child_frame_id", "")).strip("/")
        return str(message.header.frame_id).strip("/")

    def camera_info(self, image: str) -> tuple[str, dict[str, Any]] | None:
        """The topic and the fields of the `CameraInfo` that is published beside some images."""
        spaces = {re.sub(r"(/info)?/[^/]*$", "", x): x for x in self.of_kind("CameraInfo")}
        beside = [space for space in spaces if image.startswith(f"{space}/")]
        cameras = set(map(camera_of, self.of_kind("Image", "CompressedImage")))
        if not beside and not len(spaces) == len(cameras) == 1:
            return None
        message = self.first(topic := spaces[max(beside or spaces, key=len)])
        values = {
            key: x.tolist() if hasattr(x, "tolist") else x for key, x in vars(message).items()
        }
        return topic, values | {"roi": vars(message.roi)}

    def depth_scale(self, topic: str) -> float:
        """The units in a metre of whole-numbered depth."""
        return 1000.0

    def sensor_stamps_ns(self, topic: str, series: "Series") -> array:
        """When the sensor took each of a topic's messages."""
        return series.stamps_ns

    def between(self, target: str, source: str) -> Array | None:
        """`target_from_source`, or None if the static transforms do not join the two frames."""
        return self._tree.between(target, source)

    def static_transforms(self) -> Iterator[tuple[str, str, Array]]:
        """Each parent frame, child frame and `parent_from_child` in `/tf_static`."""
        topics = [name for name in self.of_kind("TFMessage") if name.endswith("tf_static")]
        for entry in islice(self.entries(topics), _MAX_STATIC_MESSAGES):
            yield from transforms_of(self.message(entry))

    @cached_property
    def _tree(self) -> "TransformTree":
        tree = TransformTree()
        tree.add(self.static_transforms())
        return tree


class TransformTree:
    """Coordinate frames, each placed in its parent."""

    def __init__(self) -> None:
        self._parents: dict[str, tuple[str, Array]] = {}

    def add(self, transforms: Iterable[tuple[str, str, Array]]) -> None:
        """Take each parent frame, child frame and `parent_from_child`."""
        self._parents |= {
            child.strip("/"): (parent.strip("/"), pose) for parent, child, pose in transforms
        }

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


def transforms_of(message: Any) -> Iterator[tuple[str, str, Array]]:
    """Each parent frame, child frame and `parent_from_child` in a `TFMessage`."""
    for each in message.transforms:
        for pose in poses_of_rows(np.array([pose_numbers(each)]))[0]:
            yield each.header.frame_id, each.child_frame_id, pose


class BagFile:
    """One file of a bag, recognised by its content. One that is compressed whole is unpacked."""

    def __init__(self, path: Path) -> None:
        self.path, self._repair = path, "`zstd -d`"
        if first_bytes(path).startswith(ZSTD_MAGIC):
            import zstandard

            path = Path(tempfile.mkdtemp(), "unpacked")
            weakref.finalize(self, shutil.rmtree, path.parent, ignore_errors=True)
            with self.reading(), zstandard.open(self.path) as packed, path.open("wb") as file:
                shutil.copyfileobj(packed, file)
        if (kind := storage_for(first_bytes(path))) is None:
            cause = (
                what_it_is(path) or "does not begin as a .bag, .db3 or .mcap does; copy it again"
            )
            raise InputError(f"{self.path}: cannot be read as a bag: it {cause}")
        self._repair = _REPAIRS[kind.__name__]
        with self.reading():
            self.storage: Storage = kind(path)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Turns damage, which shows as anything from a KeyError to a codec's, into a sentence."""
        try:
            yield
        except Exception as error:
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise RunError(
                    f"{self.path}: cannot be unpacked into {tempfile.gettempdir()}: "
                    f"{error.strerror}; set TMPDIR to a folder with room for it"
                ) from error
            raise InputError(
                f"{self.path}: cannot be read as a bag: it is cut short, damaged, encrypted, or "
                f"another program's file; copy it again, or see what {self._repair} saves of it"
            ) from error


def files_of(path: Path) -> list[Path]:
    """The files of one recording: those that its metadata.yaml lists, or a numbered series."""
    if not path.is_dir():
        return [path]
    listed = []
    with suppress(OSError, ValueError, LookupError, TypeError, yaml.YAMLError):
        metadata = yaml.load((path / "metadata.yaml").read_text(), yaml.BaseLoader)
        names = metadata["rosbag2_bagfile_information"]["relative_file_paths"]
        listed = [path / Path(name).name for name in names]
    found = files_in(path, BAG_SUFFIXES)
    if missing := [each.name for each in listed if each not in found]:
        if len(listed) == len(found) == 1:  # it was renamed, or unpacked
            return found
        raise InputError(
            f"{path}: its metadata.yaml lists {missing[0]}, which is missing; copy the bag again, "
            "or give the path of one file"
        )
    series = re.fullmatch(r"(.*_)0(\.(db3|mcap).*)", found[0].name) if found else None
    numbered = series and all(x.name == f"{series[1]}{i}{series[2]}" for i, x in enumerate(found))
    if len(found) > 1 and not (listed or numbered):
        raise InputError(f"{path}: holds {len(found)} bags; give the path of one")
    return listed or found


@cache
def _typestore(encoding: str) -> Any:
    """The standard definitions, not a bag's own: those may be absent or faulty."""
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    store = get_typestore(Stores.ROS1_NOETIC if encoding == "ros1" else Stores.ROS2_HUMBLE)
    if encoding == "ros1":
        definition = "geometry_msgs/TransformStamped[] transforms"
        store.register(get_types_from_msg(definition, "tf2_msgs/msg/TFMessage"))
    return store


def _standard_name(type_name: str) -> str:
    name = re.sub(r"^tf/tfMessage$", "tf2_msgs/TFMessage", type_name.replace("::", "/"))
    return re.sub(r"^(\w+)/(\w+)$", r"\1/msg/\2", name)


def _kind(channel: Channel) -> str:
    name = _standard_name(channel.type_name)
    if channel.encoding not in ENCODINGS:
        return f"{channel.type_name} in {channel.encoding}"
    return name.rpartition("/")[2] if name in _typestore(channel.encoding).types else name


@dataclass
class Series:
    """A topic's times and numbers, without its images."""

    source: str
    positions: array = field(default_factory=lambda: array("q"))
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
        order = np.argsort(self.recorded_ns, kind="stable")
        by_time, notes = time_order(
            stamps_ns[order] / 1e9, lambda index: f"{self.source}, message {index + 1}"
        )
        times_s, firsts = np.unique(stamps_ns[order[by_time]] / 1e9, return_index=True)
        if repeated := len(stamps_ns) - len(firsts):
            warnings.append(f"{self.source}: ignored {repeated:,} messages that repeat a time")
        return times_s, order[by_time][firsts], warnings + notes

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
        message, series = bag.message(entry), found[entry.channel.topic]
        series.positions.append(entry.position)
        series.recorded_ns.append(entry.recorded_ns)
        series.stamps_ns.append(message.header.stamp.sec * 10**9 + message.header.stamp.nanosec)
        if hasattr(message, "angular_velocity"):
            series.numbers.extend(_axes(message.angular_velocity, message.linear_acceleration))
        if hasattr(message, "pose") or hasattr(message, "transform"):
            series.numbers.extend(pose_numbers(message))
    for topic, series in found.items():
        series.stamps_ns = bag.sensor_stamps_ns(topic, series)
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


def poses_of_rows(rows: Array) -> tuple[Array, Array]:
    """Poses from the rows of x y z qx qy qz qw with a unit quaternion, and a mask of those."""
    from scipy.spatial.transform import Rotation

    valid = np.abs(np.linalg.norm(rows[:, 3:], axis=1) - 1) < _QUATERNION_TOLERANCE
    if not valid.any():
        return np.zeros((0, 4, 4)), valid
    return make_poses(Rotation.from_quat(rows[valid, 3:]).as_matrix(), rows[valid, :3]), valid
