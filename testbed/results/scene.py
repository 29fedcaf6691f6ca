"""What a run notes for the viewer as it goes: the corners of each frame, and sketches of a map.

A scene file is a stream of MessagePack maps that only grows, so it can be read while it is
written and after its writer was killed. Every run writes it, which is why watching one changes
nothing in it.
"""

import contextlib
import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import msgpack
import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError

if TYPE_CHECKING:
    from slam_device.slam import Corners
    from slam_device.uplink.records import KeyframeRecord

DEVICE_SCENE, EDGE_SCENE = "device.scene", "edge.scene"
FORMAT = 1
WAITING, SENT, ARRIVED = range(3)  # how far a keyframe has come

_PIXEL_STEPS = 4  # a pixel; 16 bits then span the largest image
_TAGS = 2**15  # ids are kept modulo this, which is enough to pair the corners of two frames
_MIN_INTERVAL_S = 1.0  # between two sketches
_KEYFRAMES_A_SECOND = 250  # a larger map is sketched less often, so the cost a second is flat
_NEWEST_LANDMARKS, _OLDER_LANDMARKS = 1000, 2000
_MAX_HALF_FLOAT = 65504.0
_MAX_RECORD_BYTES = 64 << 20
_CHUNK_BYTES = 1 << 20


class Clock(NamedTuple):
    """What the edge's clock read when the run's read 0."""

    edge_start_s: float


class SceneFrame(NamedTuple):
    """A tracked frame. `pose` is as `live.tum` has it, and `world` as `frames.csv` does."""

    time_s: float
    pose: Array | None
    world: int
    pixels: Array
    located: Array
    tags: Array


class Sketch(NamedTuple):
    """A map at a time on its holder's clock: every keyframe, and a share of the landmarks."""

    clock_s: float
    keyframe_ids: Array
    positions: Array
    stages: Array
    landmarks: Array


class SceneWriter:
    """One thread may call `note_frame` while another calls everything else.

    A file that cannot be written is given up, since the run's results do not depend on it.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._waiting: deque[dict[str, Any]] = deque([{"kind": "start", "format": FORMAT}])
        self._due_s = -math.inf
        self._last_sketch: dict[str, bytes] = {}
        self._is_usable = True

    def note_clock(self, edge_start_s: float) -> None:
        """Say what the edge's clock read when the run's read 0, unless the two are the same."""
        self._waiting.append({"kind": "clock", "edge_start_s": edge_start_s})

    def note_frame(self, time_s: float, pose: Array | None, world: int, corners: "Corners") -> None:
        """Note a frame at its time on the dataset's clock. It touches no file."""
        packed = np.empty((len(corners.pixels), 3), dtype="<u2")
        packed[:, :2] = corners.pixels * _PIXEL_STEPS
        packed[:, 2] = corners.ids % _TAGS * 2 + corners.located
        self._waiting.append(
            {
                "kind": "frame",
                "time_s": float(time_s),
                "pose": b"" if pose is None else pose[:3].astype("<f4").tobytes(),
                "world": int(world),
                "corners": packed.tobytes(),
            }
        )

    def note_map(
        self,
        now_s: float,
        map_view: Callable[[], tuple[Array, Array, Array]],
        uploads: "Mapping[int, KeyframeRecord] | None" = None,
        last: bool = False,
    ) -> None:
        """Sketch the map and write what is waiting, if that is due or this is the `last` call.

        `map_view` gives keyframe ids, their poses, and landmarks from the oldest to the newest.
        """
        if now_s >= self._due_s or last:
            ids, poses, landmarks = map_view()
            self._due_s = now_s + max(_MIN_INTERVAL_S, len(ids) / _KEYFRAMES_A_SECOND)
            sketch = _pack_sketch(ids, poses[:, :3, 3], landmarks, uploads) if len(ids) else {}
            if sketch and sketch != self._last_sketch:
                self._waiting.append({"kind": "map", "clock_s": float(now_s), **sketch})
                self._last_sketch = sketch
            self.flush()

    def flush(self) -> None:
        """Append what is waiting to the file."""
        records = [self._waiting.popleft() for _ in range(len(self._waiting))]
        if records and self._is_usable:
            self._is_usable = False  # a record that was cut short would garble all after it
            with contextlib.suppress(OSError):
                self._path.parent.mkdir(exist_ok=True)
                with self._path.open("ab") as file:
                    file.write(b"".join(map(msgpack.packb, records)))
                self._is_usable = True


def thinned(landmarks: Array) -> Array:
    """The newest landmarks, and an even share of the older ones."""
    older, newest = landmarks[:-_NEWEST_LANDMARKS], landmarks[-_NEWEST_LANDMARKS:]
    return np.concatenate([older[:: len(older) // _OLDER_LANDMARKS + 1], newest])


def _pack_sketch(
    ids: Array, positions: Array, landmarks: Array, uploads: "Mapping[int, KeyframeRecord] | None"
) -> dict[str, bytes]:
    # Half floats around the newest keyframe are good to a two-thousandth of the distance from it.
    offsets = np.clip(thinned(landmarks) - positions[-1], -_MAX_HALF_FLOAT, _MAX_HALF_FLOAT)
    stages = [ARRIVED if uploads is None else _stage(uploads.get(each)) for each in ids.tolist()]
    return {
        "ids": ids.astype("<i8").tobytes(),
        "positions": positions.astype("<f4").tobytes(),
        "stages": bytes(stages),
        "offsets": offsets.astype("<f2").tobytes(),
    }


def _stage(record: "KeyframeRecord | None") -> int:
    if record is None or record.sent_s is None:
        return WAITING
    return SENT if record.arrived_edge_clock_s is None else ARRIVED


class SceneReader:
    """Reads a scene file that may be absent, cut short or still growing."""

    def __init__(self, path: Path) -> None:
        self._path, self._offset, self._count = path, 0, 0
        self._unpacker = msgpack.Unpacker(max_buffer_size=_MAX_RECORD_BYTES, max_array_len=0)

    def news(self) -> Iterator[Clock | SceneFrame | Sketch]:
        """The whole records that have not been given yet. Raises InputError at a damaged one."""
        try:
            while True:
                for record in self._unpacker:
                    item = self._unpack(record)
                    self._count += 1
                    if item is not None:
                        yield item
                if not (chunk := self._next_chunk()):
                    return
                self._unpacker.feed(chunk)
        except (ValueError, TypeError, LookupError, msgpack.UnpackException) as error:
            raise InputError(f"{self._path}: record {self._count + 1} is damaged") from error

    def _next_chunk(self) -> bytes:
        if not self._path.is_file():
            return b""
        with self._path.open("rb") as file:
            file.seek(self._offset)
            chunk = file.read(_CHUNK_BYTES)
        self._offset += len(chunk)
        return chunk

    def _unpack(self, record: Any) -> Clock | SceneFrame | Sketch | None:
        kind = record["kind"]
        if (kind == "start" or not self._count) and record["format"] != FORMAT:
            raise InputError(
                f"{self._path}: scene format {record['format']}, but this version reads {FORMAT}"
            )
        if kind == "clock":
            return Clock(_finite(record["edge_start_s"]))
        if kind == "frame":
            return _unpack_frame(record)
        return _unpack_sketch(record) if kind == "map" else None


def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise ValueError("a time is not finite")
    return float(value)


def _unpack_frame(record: dict[str, Any]) -> SceneFrame:
    packed = np.frombuffer(record["corners"], "<u2").reshape(-1, 3)
    pose = None
    if record["pose"]:
        pose = np.vstack([np.frombuffer(record["pose"], "<f4").reshape(3, 4), (0, 0, 0, 1)])
    tags, located = np.divmod(packed[:, 2], 2)
    pixels = packed[:, :2] / _PIXEL_STEPS
    return SceneFrame(_finite(record["time_s"]), pose, record["world"], pixels, located > 0, tags)


def _unpack_sketch(record: dict[str, Any]) -> Sketch:
    ids = np.frombuffer(record["ids"], "<i8")
    positions = np.frombuffer(record["positions"], "<f4").reshape(len(ids), 3)
    stages = np.frombuffer(record["stages"], "u1").reshape(len(ids)).clip(max=ARRIVED)
    landmarks = np.frombuffer(record["offsets"], "<f2").reshape(-1, 3) + positions[-1]
    return Sketch(_finite(record["clock_s"]), ids, positions, stages, landmarks)
