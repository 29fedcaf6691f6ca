"""The files that hold a bag's messages: ROS 1's own format, MCAP and SQLite.

Messages come in the order in which they are stored, each with a position from which reading can
resume. Nothing is parsed that belongs to another topic, and a file's index is optional.
"""

import bz2
import io
import sqlite3
import struct
from abc import ABC, abstractmethod
from array import array
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

ENCODINGS = ("ros1", "cdr")  # those of ROS 1 and ROS 2
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


class Channel(NamedTuple):
    """A topic, its messages' type, and how they are serialised (`ros1`, `cdr` or another way)."""

    topic: str
    type_name: str
    encoding: str


Stored = tuple[int, int, bytes]  # a channel's number, the time of recording in ns, and the message


class Storage(ABC):
    """One file. Damage may raise any exception."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.channels: dict[int, Channel] = {}
        self.counts: Counter[int] = Counter()
        self.cut_short = False

    @abstractmethod
    def messages(self, channels: Collection[int], start: int) -> Iterator[tuple[int, Stored]]:
        """The messages of some channels from a position on. Several may share a position."""


class Sqlite(Storage):
    """ROS 2's `.db3`. A position is a row's id."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with closing(self._connect()) as database:
            topics = database.execute("SELECT id, name, type, serialization_format FROM topics")
            self.channels = {number: Channel(*fields) for number, *fields in topics}
            counts = database.execute("SELECT topic_id, count(*) FROM messages GROUP BY topic_id")
            self.counts.update(dict(counts))

    def messages(self, channels: Collection[int], start: int) -> Iterator[tuple[int, Stored]]:
        query = (
            "SELECT rowid, topic_id, timestamp, data FROM messages "
            f"WHERE rowid >= ? AND topic_id IN ({','.join('?' * len(channels))}) ORDER BY rowid"
        )
        with closing(self._connect()) as database:
            for row in database.execute(query, (start, *channels)):
                yield row[0], row[1:]

    def _connect(self) -> sqlite3.Connection:
        # A recorder that was killed leaves its last messages in the write-ahead log.
        mode = "mode=ro" if Path(f"{self.path}-wal").exists() else "immutable=1"
        uri = f"{self.path.absolute().as_uri()}?{mode}"
        return sqlite3.connect(uri, uri=True, check_same_thread=False)


class _Records(Storage):
    """A file of records, some of which are chunks of further ones. A position is an offset."""

    magic: bytes

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._offsets: dict[int, array] = defaultdict(lambda: array("q"))  # by channel
        with path.open("rb") as file:
            with suppress(Exception):
                if self._read_index(file):
                    return
            self._scan(file)

    def messages(self, channels: Collection[int], start: int) -> Iterator[tuple[int, Stored]]:
        offsets = {x for channel in channels for x in self._offsets[channel] if x >= start}
        with self.path.open("rb") as file:
            for offset in sorted(offsets):
                file.seek(offset)
                found = self._read_record(file) or ()
                yield from ((offset, stored) for stored in found if stored[0] in channels)

    @abstractmethod
    def _read_index(self, file: BinaryIO) -> bool:
        """Fill in the channels, counts and offsets, if the file has an index that gives them."""

    @abstractmethod
    def _read_record(self, file: BinaryIO) -> list[Stored] | None:
        """The messages in the next record, or None at the end of the data. Notes new channels."""

    def _scan(self, file: BinaryIO) -> None:
        self.counts.clear()
        self._offsets.clear()
        offset = file.seek(len(self.magic))
        try:
            while (found := self._read_record(file)) is not None:
                self.counts.update(channel for channel, _, _ in found)
                for channel in {channel for channel, _, _ in found}:
                    self._offsets[channel].append(offset)
                offset = file.tell()
        except Exception:
            if not self.counts:
                raise
            self.cut_short = True


class Mcap(_Records):
    """MCAP, with messages of ROS 1 or ROS 2."""

    magic = b"\x89MCAP0\r\n"

    def __init__(self, path: Path) -> None:
        self._schemas: dict[int, str] = {}
        super().__init__(path)

    def _read_index(self, file: BinaryIO) -> bool:
        from mcap.reader import SeekingReader

        summary = SeekingReader(file).get_summary()
        if summary is None or summary.statistics is None:
            return False
        for record in (*summary.schemas.values(), *summary.channels.values()):
            self._note(record)
        self.counts.update(summary.statistics.channel_message_counts)
        for chunk in summary.chunk_indexes:
            for channel in chunk.message_index_offsets or self.channels:
                self._offsets[channel].append(chunk.chunk_start_offset)
        channels = (self.channels[channel] for channel in self.counts)
        described = all(x.type_name for x in channels if x.encoding in ENCODINGS)
        return described and bool(self._offsets and self.counts)

    def _read_record(self, file: BinaryIO) -> list[Stored] | None:
        from mcap.data_stream import ReadDataStream
        from mcap.opcode import Opcode
        from mcap.records import Channel, Chunk, Message, Schema
        from mcap.stream_reader import breakup_chunk

        opcode, data = file.read(1)[0], _sized(file, "<Q")
        stream = ReadDataStream(io.BytesIO(data))
        if opcode in (Opcode.DATA_END, Opcode.FOOTER):
            return None
        records: list[object] = []
        if opcode == Opcode.CHUNK:
            records += breakup_chunk(Chunk.read(stream), validate_crc=True)
        elif opcode == Opcode.MESSAGE:
            records.append(Message.read(stream, len(data)))
        elif opcode in (Opcode.SCHEMA, Opcode.CHANNEL):
            records.append((Schema if opcode == Opcode.SCHEMA else Channel).read(stream))
        for record in records:
            self._note(record)
        return [(x.channel_id, x.log_time, x.data) for x in records if isinstance(x, Message)]

    def _note(self, record: object) -> None:
        from mcap import records

        if isinstance(record, records.Schema):
            self._schemas[record.id] = record.name
        elif isinstance(record, records.Channel):
            type_name = self._schemas.get(record.schema_id, "")
            self.channels[record.id] = Channel(record.topic, type_name, record.message_encoding)


class Ros1(_Records):
    """ROS 1's `.bag`, of format 2.0. `rosbags` reads none without an index."""

    magic = b"#ROSBAG V2.0\n"
    _MESSAGE, _CHUNK, _CONNECTION = b"\2", b"\5", b"\7"

    def _read_index(self, file: BinaryIO) -> bool:
        file.seek(len(self.magic))
        header = _fields(_sized(file, "<I"))
        file.seek(_whole(header["index_pos"]))
        for _ in range(_whole(header["conn_count"])):
            self._read_record(file)
        for _ in range(_whole(header["chunk_count"])):
            chunk = _fields(_sized(file, "<I"))
            for channel, count in struct.iter_unpack("<II", _sized(file, "<I")):
                self.counts[channel] += count
                self._offsets[channel].append(_whole(chunk["chunk_pos"]))
        return bool(self.counts) and self.counts.keys() <= self.channels.keys()

    def _read_record(self, file: BinaryIO) -> list[Stored] | None:
        if not file.read(1):
            return None
        file.seek(-1, io.SEEK_CUR)
        header, data = _fields(_sized(file, "<I")), _sized(file, "<I")
        if header["op"] == self._MESSAGE:
            seconds, nanoseconds = struct.unpack("<II", header["time"])
            return [(_whole(header["conn"]), seconds * 10**9 + nanoseconds, data)]
        if header["op"] == self._CONNECTION:
            topic, name = header["topic"].decode(errors="replace"), _fields(data).get("type", b"")
            self.channels[_whole(header["conn"])] = Channel(topic, name.decode(), "ros1")
        found: list[Stored] = []
        if header["op"] == self._CHUNK and data:  # one that was never closed has no length
            import lz4.frame

            codecs = {b"none": bytes, b"bz2": bz2.decompress, b"lz4": lz4.frame.decompress}
            chunk = io.BytesIO(codecs[header["compression"]](data))
            while (inner := self._read_record(chunk)) is not None:
                found += inner
        return found


def storage_for(start: bytes) -> type[Storage] | None:
    """What reads a file that begins with these bytes."""
    kinds = {Ros1.magic: Ros1, Mcap.magic: Mcap, b"SQLite format 3\0": Sqlite}
    return next((kind for magic, kind in kinds.items() if start.startswith(magic)), None)


def _whole(little_endian: bytes) -> int:
    return int.from_bytes(little_endian, "little")


def _sized(file: BinaryIO, length_format: str) -> bytes:
    """The bytes that follow their own length, which is checked before any are allocated."""
    (length,) = struct.unpack(length_format, file.read(struct.calcsize(length_format)))
    if length > 1 << 24:
        here = file.tell()
        if file.seek(0, io.SEEK_END) - file.seek(here) < length:
            raise EOFError
    if len(data := file.read(length)) < length:
        raise EOFError
    return data


def _fields(header: bytes) -> dict[str, bytes]:
    """The `name=value` fields of a ROS 1 header."""
    stream, fields = io.BytesIO(header), {}
    while stream.tell() < len(header):
        name, _, value = _sized(stream, "<I").partition(b"=")
        fields[name.decode()] = value
    return fields
