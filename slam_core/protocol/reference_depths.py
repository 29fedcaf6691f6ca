"""Reference depths: the distances of a few landmarks from a keyframe.

Comparing the device's with the edge's gives the scale between the two maps at that keyframe.
"""

import numpy as np

from slam_core.arrays import Array
from slam_core.map import Map

REFERENCE_DEPTHS = 16
_MIN_COMPARED = 4


def take_reference_depths(slam_map: Map, keyframe: int) -> tuple[Array, Array]:
    """The rows of a keyframe's reference landmarks, and their distances."""
    seen = slam_map.seen_by(keyframe)
    return pick_reference_depths(slam_map.observed[seen], slam_map.distances(seen))


def pick_reference_depths(seen: Array, distances: Array) -> tuple[Array, Array]:
    """Some of the nearer landmarks seen and their distances, filled up with zero distances."""
    nearer = np.argsort(distances, kind="stable")[len(seen) // 10 : 1 + len(seen) * 6 // 10]
    picked = nearer[:: max(len(nearer) // REFERENCE_DEPTHS, 1)][:REFERENCE_DEPTHS]
    landmarks, padded = np.zeros(REFERENCE_DEPTHS, dtype=np.int64), np.zeros(REFERENCE_DEPTHS)
    landmarks[: len(picked)], padded[: len(picked)] = seen[picked], distances[picked]
    return landmarks, padded


def relative_scale(slam_map: Map, keyframe: int, landmarks: Array, distances: Array) -> float:
    """How much larger the other side's map is than ours, around a keyframe; one if unknown."""
    usable = (distances > 0) & (landmarks >= 0) & (landmarks < slam_map.landmark_count)
    usable[usable] = slam_map.located[landmarks[usable]]
    if usable.sum() < _MIN_COMPARED:
        return 1.0
    offsets = slam_map.positions[landmarks[usable]] - slam_map.poses[keyframe, :3, 3]
    ratios = np.sort(distances[usable] / np.maximum(np.linalg.norm(offsets, axis=1), 1e-9))
    return float(ratios[len(ratios) // 2])
