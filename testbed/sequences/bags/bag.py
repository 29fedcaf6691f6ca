"""A ROS 1 or ROS 2 bag as topics of messages. Whatever is wrong with it raises InputError."""

import errno
import tempfile
import weakref
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from testbed.errors import InputError, RunError

BAG_SUFFIXES = {".bag", ".db3", ".mcap"}
_REPAIRS = {
    ".bag": "; `rosbag reindex` mends a recording that was cut short",
    ".mcap": "; `mcap recover` mends a recording that was cut short",
    "": "; `ros2 bag reindex` writes a new metadata.yaml",
}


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
        from rosbags.typesys import Stores, get_typestore

        self.path = path
        # The standard definitions, not the bag's: older ROS 2 bags hold none, and a faulty one
        # of a topic that we never read would stop us.
        ros1 = path.is_file() and path.suffix.lower() == ".bag"
        store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
        if ros1:
            _add_transform_lists(store)
        self._deserialize = store.deserialize_ros1 if ros1 else store.deserialize_cdr
        if ros1 and not _starts_as_ros1(path):  # or the reader would look for a line's end in it
            raise InputError(f"{path}: cannot be read as a bag: it does not begin with #ROSBAG")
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


def _starts_as_ros1(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(9) == b"#ROSBAG V"


def _add_transform_lists(store: Any) -> None:
    from rosbags.typesys import get_types_from_msg

    definition = "geometry_msgs/TransformStamped[] transforms"
    store.register(get_types_from_msg(definition, "tf2_msgs/msg/TFMessage"))
