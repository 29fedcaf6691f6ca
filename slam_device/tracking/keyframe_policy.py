"""Decides which frames become keyframes.

A keyframe starts new corners, and triangulates those that the last one started. The fewer
landmarks the tracker follows, the sooner it needs both.
"""

import math
from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import transform
from slam_device.tracking.tracks import Tracks


class _Limits(NamedTuple):
    landmarks: int  # the limits hold while at least so many are followed
    parallax: float  # distance moved over that of a landmark, which half of them must reach
    surviving_share: float  # of the last keyframe's tracks
    unmapped: int  # keyframes that mapping may be behind


_LIMITS = (_Limits(120, 0.12, 0.5, 1), _Limits(60, 0.06, 0.72, 1), _Limits(0, 0.01, 0.72, 2))
_MIN_INTERVAL_S = 0.09
_INERTIAL_INTERVAL_S = 0.45  # at most, so that preintegration stays informative


class KeyframePolicy:
    """A keyframe is due on enough parallax or lost tracks, unless mapping is behind."""

    def __init__(self, inertial: bool, wideness: float) -> None:
        self._wideness = wideness
        self._max_interval_s = _INERTIAL_INTERVAL_S if inertial else np.inf
        self._time_s = 0.0
        self._centre = np.zeros(3)
        self._track_count = 0

    def set_keyframe(self, time_s: float, pose: Array, tracks: Tracks) -> None:
        self._time_s = time_s
        self._centre = pose[:3, 3]
        self._track_count = len(tracks)

    def change_gauge(self, change: Array) -> None:
        self._centre = transform(change, self._centre)

    def wants_keyframe(self, time_s: float, pose: Array, tracks: Tracks, unmapped: int) -> bool:
        """`unmapped` counts the keyframes that mapping has not finished."""
        if (elapsed_s := time_s - self._time_s) < _MIN_INTERVAL_S:
            return False
        inverse_distances = tracks.inverse_distances[tracks.located]
        landmarks = len(inverse_distances)
        limits = next(each for each in _LIMITS if landmarks >= each.landmarks)
        if unmapped > limits.unmapped:
            return False
        if elapsed_s > self._max_interval_s or not landmarks:
            return True
        if len(tracks) < limits.surviving_share * self._track_count:
            return True
        parallaxes = math.dist(pose[:3, 3], self._centre) * inverse_distances
        return bool(2 * np.count_nonzero(parallaxes > limits.parallax * self._wideness) > landmarks)
