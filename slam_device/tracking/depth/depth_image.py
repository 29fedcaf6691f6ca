"""Reads the depth of corners off a depth image."""

import numpy as np

from slam_core.arrays import Array

_RADIUS_PX = 2
_DOWN, _ACROSS = np.indices((2 * _RADIUS_PX + 1,) * 2).reshape(2, -1) - _RADIUS_PX
_MIN_FILLED_SHARE = 0.5
_MAX_SPREAD = 0.06  # of the depths around a corner, as a share; more is a step between surfaces
_MIN_DEPTH_M = 0.01


def inverse_depths(depth_m: Array, pixels: Array) -> Array:
    """The mean inverse depth around each pixel; zero in a hole and on the outline of an object."""
    x, y = np.rint(pixels).astype(np.int64).T
    height, width = depth_m.shape
    around = depth_m[
        np.clip(y[:, None] + _DOWN, 0, height - 1), np.clip(x[:, None] + _ACROSS, 0, width - 1)
    ]
    filled = np.isfinite(around) & (around > _MIN_DEPTH_M)
    inverse = 1 / np.where(filled, around, np.inf).astype(float)
    mean = inverse.sum(axis=1) / np.maximum(filled.sum(axis=1), 1)
    spread = inverse.max(axis=1) - np.where(filled, inverse, np.inf).min(axis=1)
    usable = (filled.mean(axis=1) >= _MIN_FILLED_SHARE) & (spread < _MAX_SPREAD * mean)
    return np.where(usable, mean, 0.0)
