"""Decides which frames become keyframes."""

import math

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import transform
from slam_device.tracking.tracks import Tracks

_PARALLAX = 0.06  # distance moved over that of a landmark, which half of them must reach
_SURVIVING_SHARE = 0.72  # of the last keyframe's tracks
_MIN_INTERVAL_S = 0.09
_INERTIAL_INTERVAL_S = 0.45  # at most, so that preintegration stays informative
_FEW_LOCATED = 60  # below this, new landmarks are needed at once


class KeyframePolicy:
    """A keyframe is due on enough parallax or lost tracks, unless mapping is behind."""

    def __init__(self, inertial: bool, wideness: float) -> None:
        self._parallax = _PARALLAX * wideness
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
        elapsed_s, located = time_s - self._time_s, tracks.located
        is_weak = located.sum() < _FEW_LOCATED
        if elapsed_s < _MIN_INTERVAL_S or unmapped > (2 if is_weak else 1):
            return False
        if elapsed_s > self._max_interval_s or len(tracks) < _SURVIVING_SHARE * self._track_count:
            return True
        if not located.any():
            return True
        parallaxes = math.dist(pose[:3, 3], self._centre) * tracks.inverse_distances[located]
        enough = np.count_nonzero(parallaxes > self._parallax / (6 if is_weak else 1))
        return bool(2 * enough > len(parallaxes))
