"""Finds the part of the device's map that a lost tracker is looking at."""

import numpy as np

from slam_core.arrays import Array
from slam_core.map import Map
from slam_core.matching import match

# Evenly thinned to so many, which bounds the time however large the map grows.
_MAX_QUERIES, _MAX_LANDMARKS = 500, 20_000
_MIN_VOTES = 6
_KEYFRAMES = 8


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
