"""Stands in for the scene files of a run that has none, from its tables and its final map.

The times are the run's own, but every position is the one that it had in the end.
"""

from collections.abc import Iterator

import numpy as np

from slam_core.arrays import Array
from testbed.results.run_files import DeviceFiles
from testbed.results.scene import ARRIVED, SceneFrame, Sketch, thinned
from testbed.scoring.ate import SAME_FRAME_S, nearest

_MAX_SKETCHES = 200
_NOTHING = np.zeros((0, 3))


def frames_of(files: DeviceFiles, start_s: float) -> Iterator[SceneFrame]:
    """The camera along the final trajectory, without corners."""
    final, none = files.trajectory("final"), np.zeros(0, dtype=int)
    for time_s, pose in zip(*final, strict=True) if final else ():
        yield SceneFrame(time_s - start_s, pose, 0, np.zeros((0, 2)), none > 0, none)


def device_sketches(files: DeviceFiles) -> Iterator[Sketch]:
    """The device's keyframes, and how far each had come. Its landmarks were not kept."""
    table = files.keyframes
    if (final := files.trajectory("final")) is None:
        return
    rows, poses = nearest(table["time_s"], final.times_s, SAME_FRAME_S)
    kept = table["culled"][rows] != 1
    rows, positions = rows[kept], final.positions[poses[kept]]
    ids, made_s, sent_s, arrived_s = (
        table[name][rows] for name in ("keyframe_id", "inserted_s", "sent_s", "arrived_s")
    )
    for now_s in _moments(np.concatenate([made_s, sent_s, arrived_s])):
        made, stages = made_s <= now_s, (sent_s <= now_s).astype(int) + (arrived_s <= now_s)
        yield Sketch(now_s, ids[made], positions[made], stages[made], _NOTHING)


def edge_sketches(files: DeviceFiles) -> Iterator[Sketch]:
    """Each keyframe of the largest map from its arrival on, with the landmarks that it sees."""
    if (whole := final_sketch(files)) is None or (arrays := files.map) is None:
        return
    table, every_s = files.keyframes, np.full(len(arrays["keyframe_ids"]), np.inf)
    ours, theirs = nearest(arrays["keyframe_ids"], table["keyframe_id"], 0)
    every_s[ours] = np.nan_to_num(table["arrived_s"][theirs], nan=np.inf)
    first_seen_s = np.full(len(arrays["landmark_maps"]), np.inf)
    seen_s = every_s[arrays["observation_keyframes"]]
    np.minimum.at(first_seen_s, arrays["observation_landmarks"], seen_s)
    keyframes, landmarks = _largest_map(arrays)
    for now_s in _moments(every_s[keyframes]):
        arrived = every_s[keyframes] <= now_s
        seen = thinned(whole.landmarks[first_seen_s[landmarks] <= now_s])
        ids, positions = whole.keyframe_ids[arrived], whole.positions[arrived]
        yield Sketch(now_s, ids, positions, whole.stages[arrived], seen)


def final_sketch(files: DeviceFiles) -> Sketch | None:
    """The largest of the edge's maps, with every landmark."""
    if (arrays := files.map) is None or not len(arrays["keyframe_ids"]):
        return None
    keyframes, landmarks = _largest_map(arrays)
    return Sketch(
        np.inf,
        arrays["keyframe_ids"][keyframes],
        arrays["world_from_camera"][keyframes, :3, 3],
        np.full(keyframes.sum(), ARRIVED),
        arrays["landmark_positions"][landmarks],
    )


def _largest_map(arrays: dict[str, Array]) -> tuple[Array, Array]:
    numbers, counts = np.unique(arrays["keyframe_maps"], return_counts=True)
    largest = numbers[counts.argmax()]
    return arrays["keyframe_maps"] == largest, arrays["landmark_maps"] == largest


def _moments(times_s: Array) -> list[float]:
    """The times at which something happened, thinned evenly with the last one kept."""
    known = np.unique(times_s[np.isfinite(times_s)])[::-1]
    return list(known[:: len(known) // _MAX_SKETCHES + 1][::-1].tolist())
