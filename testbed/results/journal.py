"""The append-only journal that a device keeps during a run, and from which its files are made.

It is a stream of MessagePack records, so it can be read while it grows and after its writer was
killed. After the first, each is packed into a byte string behind its CRC-32, since a power cut
can leave a file's end filled with zeros. A record is a map with a `kind`:

- `start`: the `format`.
- `frames`, `windows` (`columns` and `rows`), and `poses`, `live`, `final` (array `data`): part
  of a sequence. It replaces what earlier records gave from the index `first` on.
- `keyframes`, `keyframe_poses`: the same two forms, but each row replaces the one with its id.
- `checkpoint`: the device's counters and clock offset. The last one holds.
"""

import itertools
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import msgpack
import numpy as np

from slam_core.arrays import Array
from slam_device.tracking.frame_log import ENTRY, KeyframePoses
from testbed.errors import InputError
from testbed.results.folder import append_bytes

FORMAT = 1
TIMED_POSE = np.dtype([("time_s", "<f8"), ("pose", "<f8", (4, 4))])
KEYFRAME_POSE = np.dtype([("id", "<i8"), ("pose", "<f8", (4, 4)), ("scale", "<f8"), ("map", "<i8")])
DAMAGE = (ValueError, TypeError, LookupError, AttributeError, msgpack.UnpackException)

_DTYPES = {"poses": ENTRY, "live": TIMED_POSE, "final": TIMED_POSE, "keyframe_poses": KEYFRAME_POSE}
_MAX_ROWS = 512  # in a record, which a reader holds in memory whole
_MAX_RECORD_BYTES = 64 << 20
_CHUNK_BYTES = 1 << 18

Row = dict[str, Any]


class RecordWriter:
    """Appends records to a stream. One thread may `add` while another calls `flush`."""

    def __init__(self, path: Path, version: int) -> None:
        self._path = path
        self._pending: list[bytes] = [msgpack.packb({"kind": "start", "format": version})]

    def add(self, kind: str, **fields: Any) -> None:
        """Queue a record. It touches no file."""
        packed = msgpack.packb({"kind": kind, **fields}, default=_packable)
        self._pending.append(msgpack.packb(_checksum(packed) + packed))

    def add_rows(
        self, kind: str, rows: Sequence[Mapping[str, Any]] | Array, first: int = 0
    ) -> None:
        """Queue the rows of a table, or of an array with the kind's dtype."""
        for start in range(0, len(rows), _MAX_ROWS):
            part = rows[start : start + _MAX_ROWS]
            if isinstance(part, np.ndarray):
                self.add(kind, first=first + start, data=part.tobytes())
            else:
                cells = [list(row.values()) for row in part]
                self.add(kind, first=first + start, columns=list(part[0]), rows=cells)

    def flush(self) -> None:
        """Append all that is queued, or raise RunError and keep it queued."""
        if count := len(self._pending):
            append_bytes(self._path, b"".join(self._pending[:count]))
            del self._pending[:count]


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4)


def _packable(value: Any) -> Any:
    """NumPy's scalars become Python's, and its arrays the bytes of their doubles."""
    return value.item() if isinstance(value, np.generic) else np.asarray(value, "<f8").tobytes()


class RecordReader:
    """Reads a stream that may be absent, cut short or still growing."""

    def __init__(self, path: Path, version: int) -> None:
        self.path, self._version = path, version
        self.count = self._offset = 0
        self._unpacker = msgpack.Unpacker(max_buffer_size=_MAX_RECORD_BYTES, max_array_len=0)

    def read(self) -> Iterator[dict[str, Any]]:
        """The whole records that have not been read yet. Raises InputError at a damaged one."""
        try:
            while True:
                for item in self._unpacker:
                    record = self._unpack(item)
                    self.count += 1
                    yield record
                if not (chunk := self._next_chunk()):
                    return
                self._unpacker.feed(chunk)
        except DAMAGE as error:
            raise self.damaged(self.count + 1) from error

    def _unpack(self, item: Any) -> dict[str, Any]:
        if isinstance(item, bytes):  # Scene files of format 1 have plain maps.
            if item[:4] != _checksum(item[4:]):
                raise ValueError("wrong checksum")
            item = msgpack.unpackb(item[4:])
        if (item["kind"] == "start" or not self.count) and not 1 <= item["format"] <= self._version:
            raise InputError(
                f"{self.path}: {self.path.suffix[1:]} format {item['format']}, but this version "
                f"reads up to {self._version}"
            )
        return dict(item)

    def damaged(self, number: int) -> InputError:
        """The error for the record with this number, counted from 1."""
        return InputError(f"{self.path}: record {number} is damaged")

    def _next_chunk(self) -> bytes:
        try:
            if not self.path.is_file():
                return b""
            with self.path.open("rb") as file:
                file.seek(self._offset)
                chunk = file.read(_CHUNK_BYTES)
        except FileNotFoundError:  # Its writer has just finished.
            return b""
        except OSError as error:
            raise InputError(f"{self.path}: cannot be read: {error.strerror}") from error
        self._offset += len(chunk)
        return chunk


def rows_of(record: dict[str, Any]) -> Any:
    """A record's rows, as a list of dictionaries or as an array."""
    if record["kind"] in _DTYPES:
        return np.frombuffer(record["data"], _DTYPES[record["kind"]])
    return [dict(zip(record["columns"], row, strict=True)) for row in record["rows"]]


class Journal:
    """A journal as it was when opened, up to the first damaged record, which `damage` then names.

    Only what is kept for each keyframe is in memory. The sequences are read again when asked for.
    """

    def __init__(self, path: Path) -> None:
        self.damage: InputError | None = None
        self.checkpoint: dict[str, Any] = {}
        self._path, self._count = path, 0
        self._firsts: dict[str, list[int]] = defaultdict(list)
        self._keyframes: dict[int, tuple[list[str], list[Any]]] = {}
        self._poses: dict[int, bytes] = {}
        reader = RecordReader(path, FORMAT)
        try:
            for record in reader.read():
                self._index(record)
                self._count += 1
        except DAMAGE:
            self.damage = reader.damaged(reader.count)
        except InputError as error:
            self.damage = error
        if self.damage and not self.checkpoint:
            raise self.damage

    def _index(self, record: dict[str, Any]) -> None:
        kind = record["kind"]
        if kind == "checkpoint":
            self.checkpoint = record
        elif kind == "keyframes":
            for row, cells in zip(rows_of(record), record["rows"], strict=True):
                self._keyframes[row["keyframe_id"]] = record["columns"], cells
        elif kind == "keyframe_poses":
            self._poses.update((int(row["id"]), row.tobytes()) for row in rows_of(record))
        elif kind != "start":
            self._firsts[kind].append(int(record["first"]))

    def parts(self, kind: str) -> Iterator[Any]:
        """One of the sequences in its final form, some rows at a time."""
        firsts = self._firsts[kind]
        # A record's rows hold up to the lowest index at which any later record starts.
        stops = [*itertools.accumulate(reversed(firsts[1:]), min)][::-1]
        records = itertools.islice(RecordReader(self._path, FORMAT).read(), self._count)
        own = (record for record in records if record["kind"] == kind)
        for record, stop in itertools.zip_longest(own, stops):
            yield rows_of(record)[: None if stop is None else max(stop - record["first"], 0)]

    def rows(self, kind: str) -> Iterator[Row]:
        """The rows of `frames` or `windows`."""
        return itertools.chain.from_iterable(self.parts(kind))

    def keyframes(self) -> Iterator[Row]:
        """The latest row of each keyframe, by id."""
        return (dict(zip(*self._keyframes[each], strict=True)) for each in sorted(self._keyframes))

    def trajectory(self, name: str) -> Iterator[tuple[Array, Array]]:
        """The times and the `live` or `final` poses of the largest map, some at a time."""
        if self._firsts["poses"]:
            table = np.frombuffer(b"".join(self._poses.values()), KEYFRAME_POSE)
            scored = np.frombuffer(self.checkpoint["camera_from_scored"], "<f8").reshape(4, 4)
            keyframes = KeyframePoses(table["pose"], table["scale"], table["map"], scored)
            ids = (each for part in self.parts("poses") for each in part["keyframe_id"].tolist())
            largest = keyframes.largest_map(Counter(ids))
            for part in self.parts("poses"):
                yield getattr(keyframes.trajectories(part, largest), name)
        elif self._firsts["final"]:
            yield from ((part["time_s"], part["pose"]) for part in self.parts(name))
        elif self.checkpoint["camera_from_scored"] is None:
            # The edge tracked, and the run was cut short: the poses stay as they came.
            worlds = Counter(row["world"] for row in self.rows("frames") if row["inliers"])
            world = max(worlds, key=worlds.__getitem__, default=None)
            for part in self.parts("frames"):
                yield poses_in([r for r in part if r["inliers"] and r["world"] == world], "pose")


def poses_in(frames: list[Row], column: str) -> tuple[Array, Array]:
    """The times and poses of those frames that have a pose in this column."""
    posed = [row for row in frames if row[column] is not None]
    poses = np.frombuffer(b"".join(row[column] for row in posed), "<f8").reshape(len(posed), 4, 4)
    return np.array([row["time_s"] for row in posed], float), poses
