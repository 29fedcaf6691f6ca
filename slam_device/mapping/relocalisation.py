"""Finds the part of the device's map that the tracker is looking at, also when it is lost."""

from collections.abc import Mapping

import numpy as np

from slam_core.arrays import Array
from slam_core.map import Map
from slam_core.matching import match
from slam_core.selection import Graph
from slam_device.mapping.device_map import DeviceMap

# Evenly thinned to so many, which bounds the time however large the map grows.
_MAX_QUERIES, _MAX_LANDMARKS = 500, 20_000
_MIN_VOTES = 6
_KEYFRAMES = 8  # whose landmarks the tracker gets, on each ground


def keyframes_in_view(slam_map: DeviceMap, graph: Graph, loops: Mapping[int, list[int]]) -> Array:
    """The rows of the newest keyframes, and of those tied to them by landmarks or by a loop, the
    oldest and the ones that look at the same place."""
    newest = slam_map.keyframe_count - 1
    last = int(slam_map.keyframe_ids[newest])
    recent = range(max(last - _KEYFRAMES + 1, 0), last + 1)
    tied = set(graph.neighbours(last)) | set(recent)
    for keyframe in [keyframe for keyframe in tied if keyframe in loops]:
        for other in loops[keyframe]:
            tied |= {other, *graph.neighbours(other)}
    rows = slam_map.keyframe_rows(sorted(tied))
    rows = rows[(rows >= 0) & (slam_map.map_ids[rows] == slam_map.map_ids[newest])]
    is_recent = slam_map.keyframe_ids[rows] >= recent.start
    older, pose, distance = (
        rows[~is_recent],
        slam_map.poses[newest],
        slam_map.scene_distance(newest),
    )
    unlike = np.linalg.norm(slam_map.poses[older, :3, 3] - pose[:3, 3], axis=1) / distance
    unlike += np.linalg.norm(slam_map.poses[older, :3, 2] - pose[:3, 2], axis=1)
    alike = older[np.argsort(unlike, kind="stable")[:_KEYFRAMES]]
    return np.concatenate([rows[is_recent], alike, older[unlike < 1.0][:_KEYFRAMES]])


def resembling(slam_map: Map, keyframe: int, descriptors: Array) -> Array:
    """The keyframes around the one in a keyframe's map that sees most of the descriptors."""
    landmarks = slam_map.landmarks_of(slam_map.keyframes_of(int(slam_map.map_ids[keyframe])))
    landmarks = _thinned(landmarks, _MAX_LANDMARKS)
    queries = _thinned(descriptors, _MAX_QUERIES)
    _, rows = match(queries, slam_map.latest_descriptors(landmarks), landmarks)
    votes = np.bincount(slam_map.observers[slam_map.sightings(landmarks[rows])[0]], minlength=1)
    best = int(votes.argmax())
    if votes[best] < _MIN_VOTES:
        return np.zeros(0, dtype=np.int64)
    return np.concatenate([[best], slam_map.covisible(best)[0][: _KEYFRAMES - 1]])


def _thinned(rows: Array, count: int) -> Array:
    return rows[:: len(rows) // count + 1]
