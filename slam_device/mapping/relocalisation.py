"""Chooses the keyframes whose landmarks the tracker gets, while it tracks and when it is lost."""

from collections.abc import Mapping

import numpy as np

from slam_core.arrays import Array
from slam_core.matching import match
from slam_core.selection import Graph
from slam_device.mapping.device_map import DeviceMap

# Both are subsampled to so many, which bounds the time however large the map grows.
_MAX_QUERIES = 500
_MAX_LANDMARKS = 20_000
_MIN_VOTES = 6
_KEYFRAMES = 8  # of each kind: recent, similar in view, and old


def keyframes_in_view(slam_map: DeviceMap, graph: Graph, loops: Mapping[int, list[int]]) -> Array:
    """The newest keyframes; and, of those connected to them by covisibility or a loop, the ones
    with the most similar view and the oldest."""
    newest = slam_map.newest
    recent = range(max(newest - _KEYFRAMES + 1, 0), newest + 1)
    connected = set(graph.neighbours(newest)) | set(recent)
    for keyframe in [keyframe for keyframe in connected if keyframe in loops]:
        for other in loops[keyframe]:
            connected |= {other, *graph.neighbours(other)}
    ids = np.array(sorted(connected))
    ids = ids[slam_map.resident[ids] & (slam_map.map_ids[ids] == slam_map.map_ids[newest])]
    older, pose = ids[ids < recent.start], slam_map.poses[newest]
    differences = np.linalg.norm(slam_map.poses[older, :3, 3] - pose[:3, 3], axis=1)
    differences /= slam_map.scene_distance(newest)
    differences += np.linalg.norm(slam_map.poses[older, :3, 2] - pose[:3, 2], axis=1)
    similar = older[np.argsort(differences, kind="stable")[:_KEYFRAMES]]
    oldest = older[differences < 1.0][:_KEYFRAMES]
    return np.concatenate([ids[ids >= recent.start], similar, oldest])


def relocalisation_keyframes(slam_map: DeviceMap, map_id: int, descriptors: Array) -> Array:
    """The keyframe of a map that matches most descriptors, and its covisible ones; or none."""
    landmarks = _subsampled(slam_map.landmarks_of(slam_map.keyframes_of(map_id)), _MAX_LANDMARKS)
    queries = _subsampled(descriptors, _MAX_QUERIES)
    _, rows = match(queries, slam_map.latest_descriptors(landmarks), landmarks)
    seen, _ = slam_map.observations_of(landmarks[rows])
    votes = np.bincount(slam_map.observers[seen], minlength=1)
    best = int(votes.argmax())
    if votes[best] < _MIN_VOTES:
        return np.zeros(0, dtype=np.int64)
    return np.concatenate([[best], slam_map.covisible(best)[0][: _KEYFRAMES - 1]])


def _subsampled(rows: Array, count: int) -> Array:
    return rows[:: len(rows) // count + 1]
