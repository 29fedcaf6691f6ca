"""Decides which frames become keyframes.

A keyframe starts new corners, and triangulates those that the last one started. The fewer
landmarks the tracker follows, the sooner it needs both. With plenty it can wait, which costs a
little accuracy. So it waits only where keyframes would be a large share of the frames.
"""

import math
from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import transform
from slam_device.tracking.tracks import Tracks


class _Limits(NamedTuple):
    parallax: float  # distance moved over that of a landmark, which half of them must reach
    surviving_share: float  # of the last keyframe's tracks
    unmapped: int  # keyframes that mapping may be behind


_PATIENT, _USUAL, _URGENT = _Limits(0.12, 0.5, 1), _Limits(0.06, 0.72, 1), _Limits(0.01, 0.72, 2)
_PLENTY_LANDMARKS, _FEW_LANDMARKS = 120, 60
_PLENTY_SHARE = 2 / 3  # of the tracks; the others may be lost before they are triangulated
_PATIENT_FRAMES = 7  # after a keyframe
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
        self._frames = 0  # since the last keyframe

    def set_keyframe(self, time_s: float, pose: Array, tracks: Tracks) -> None:
        self._time_s = time_s
        self._centre = pose[:3, 3]
        self._track_count = len(tracks)
        self._frames = 0

    def change_gauge(self, change: Array) -> None:
        self._centre = transform(change, self._centre)

    def wants_keyframe(self, time_s: float, pose: Array, tracks: Tracks, unmapped: int) -> bool:
        """Call once a frame. `unmapped` counts the keyframes that mapping has not finished."""
        self._frames += 1
        if (elapsed_s := time_s - self._time_s) < _MIN_INTERVAL_S:
            return False
        inverse_distances = tracks.inverse_distances[tracks.located]
        landmarks = len(inverse_distances)
        is_plenty = landmarks >= max(_PLENTY_LANDMARKS, _PLENTY_SHARE * len(tracks))
        can_wait = is_plenty and self._frames <= _PATIENT_FRAMES
        limits = _PATIENT if can_wait else _USUAL if landmarks >= _FEW_LANDMARKS else _URGENT
        if unmapped > limits.unmapped:
            return False
        if elapsed_s > self._max_interval_s or not landmarks:
            return True
        if len(tracks) < limits.surviving_share * self._track_count:
            return True
        parallaxes = math.dist(pose[:3, 3], self._centre) * inverse_distances
        return bool(2 * np.count_nonzero(parallaxes > limits.parallax * self._wideness) > landmarks)
