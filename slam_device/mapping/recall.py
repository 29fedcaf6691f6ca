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


def keyframes_in_view(world: DeviceMap, graph: Graph, loops: Mapping[int, list[int]]) -> Array:
    """The rows of the newest keyframes, and of those tied to them by landmarks or by a loop, the
    oldest and the ones that look at the same place."""
    newest = world.keyframe_count - 1
    last = int(world.keyframe_ids[newest])
    recent = range(max(last - _KEYFRAMES + 1, 0), last + 1)
    tied = set(graph.neighbours(last)) | set(recent)
    for keyframe in [keyframe for keyframe in tied if keyframe in loops]:
        for other in loops[keyframe]:
            tied |= {other, *graph.neighbours(other)}
    rows = world.keyframe_rows(sorted(tied))
    rows = rows[(rows >= 0) & (world.map_ids[rows] == world.map_ids[newest])]
    is_recent = world.keyframe_ids[rows] >= recent.start
    older, pose, distance = rows[~is_recent], world.poses[newest], world.scene_distance(newest)
    unlike = np.linalg.norm(world.poses[older, :3, 3] - pose[:3, 3], axis=1) / distance
    unlike += np.linalg.norm(world.poses[older, :3, 2] - pose[:3, 2], axis=1)
    alike = older[np.argsort(unlike, kind="stable")[:_KEYFRAMES]]
    return np.concatenate([rows[is_recent], alike, older[unlike < 1.0][:_KEYFRAMES]])


def resembling(world: Map, keyframe: int, descriptors: Array) -> Array:
    """The keyframes around the one in a keyframe's map that sees most of the descriptors."""
    landmarks = world.landmarks_of(world.keyframes_of(int(world.map_ids[keyframe])))
    landmarks = _thinned(landmarks, _MAX_LANDMARKS)
    queries = _thinned(descriptors, _MAX_QUERIES)
    _, rows = match(queries, world.latest_descriptors(landmarks), landmarks)
    votes = np.bincount(world.observers[world.sightings(landmarks[rows])[0]], minlength=1)
    best = int(votes.argmax())
    if votes[best] < _MIN_VOTES:
        return np.zeros(0, dtype=np.int64)
    return np.concatenate([[best], world.covisible(best)[0][: _KEYFRAMES - 1]])


def _thinned(rows: Array, count: int) -> Array:
    return rows[:: len(rows) // count + 1]
