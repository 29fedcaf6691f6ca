"""What a run notes for the viewer as it goes: the corners of each frame, and sketches of a map.

A scene file is a stream of records like the journal, but it stays after the run. Every run writes
it, so watching one changes nothing in it.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from slam_core.arrays import Array
from testbed.errors import RunError
from testbed.results.journal import DAMAGE, RecordReader, RecordWriter

if TYPE_CHECKING:
    from slam_device.slam import Corners
    from slam_device.uplink.records import KeyframeRecord

DEVICE_SCENE, EDGE_SCENE = "device.scene", "edge.scene"
FORMAT = 2
WAITING, SENT, ARRIVED = range(3)  # how far a keyframe has come

_PIXEL_STEPS = 4  # a pixel; 16 bits then span the largest image
_TAGS = 2**15  # ids are kept modulo this, which is enough to pair the corners of two frames
_MIN_INTERVAL_S = 1.0  # between two sketches
_KEYFRAMES_A_SECOND = 250  # a larger map is sketched less often, so the cost a second is flat
_NEWEST_LANDMARKS, _OLDER_LANDMARKS = 1000, 2000
_MAX_HALF_FLOAT = 65504.0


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
        self._writer: RecordWriter | None = RecordWriter(path, FORMAT)
        self._due_s = -math.inf
        self._last_sketch: dict[str, bytes] = {}

    def note_clock(self, edge_start_s: float) -> None:
        """Say what the edge's clock read when the run's read 0, unless the two are the same."""
        self._add("clock", edge_start_s=edge_start_s)

    def note_frame(self, time_s: float, pose: Array | None, world: int, corners: "Corners") -> None:
        """Note a frame at its time on the dataset's clock. It touches no file."""
        packed = np.empty((len(corners.pixels), 3), dtype="<u2")
        packed[:, :2] = corners.pixels * _PIXEL_STEPS
        packed[:, 2] = corners.ids % _TAGS * 2 + corners.located
        rows = b"" if pose is None else pose[:3].astype("<f4").tobytes()
        self._add("frame", time_s=float(time_s), pose=rows, world=world, corners=packed.tobytes())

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
                self._add("map", clock_s=float(now_s), **sketch)
                self._last_sketch = sketch
            self.flush()

    def flush(self) -> None:
        """Append what is waiting to the file."""
        try:
            if self._writer is not None:
                self._writer.flush()
        except RunError:
            self._writer = None

    def _add(self, kind: str, **fields: Any) -> None:
        if (writer := self._writer) is not None:
            writer.add(kind, **fields)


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
        self._reader = RecordReader(path, FORMAT)

    def news(self) -> Iterator[Clock | SceneFrame | Sketch]:
        """The whole records that have not been given yet. Raises InputError at a damaged one."""
        try:
            for record in self._reader.read():
                if record["kind"] == "clock":
                    yield Clock(_finite(record["edge_start_s"]))
                elif record["kind"] == "frame":
                    yield _unpack_frame(record)
                elif record["kind"] == "map":
                    yield _unpack_sketch(record)
        except DAMAGE as error:
            raise self._reader.damaged(self._reader.count) from error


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
