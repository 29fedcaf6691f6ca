"""Reads the depth of corners off a depth image."""

import numpy as np

from slam_core.arrays import Array, kernel

_RADIUS_PX = 2
_MIN_FILLED = 0.5 * (2 * _RADIUS_PX + 1) ** 2
_MAX_SPREAD = 0.06  # of the depths around a corner, as a share; more is a step between surfaces
_MIN_DEPTH_M = 0.01


def inverse_depths(depth_m: Array, pixels: Array) -> Array:
    """The mean inverse depth around each pixel; zero in a hole and on the outline of an object."""
    depth_m = np.require(depth_m, np.float32, ["C", "W"])
    return _inverse_depths(depth_m, np.rint(pixels).astype(np.int64, order="C"))


@kernel
def _inverse_depths(depth_m: Array, pixels: Array) -> Array:
    height, width = depth_m.shape
    out = np.zeros(len(pixels))
    for point in range(len(pixels)):
        total, filled, least, most = 0.0, 0, np.inf, 0.0
        for y in range(pixels[point, 1] - _RADIUS_PX, pixels[point, 1] + _RADIUS_PX + 1):
            for x in range(pixels[point, 0] - _RADIUS_PX, pixels[point, 0] + _RADIUS_PX + 1):
                depth = depth_m[min(max(y, 0), height - 1), min(max(x, 0), width - 1)]
                if _MIN_DEPTH_M < depth < np.inf:
                    total, filled = total + 1 / depth, filled + 1
                    least, most = min(least, 1 / depth), max(most, 1 / depth)
        if filled >= _MIN_FILLED and most - least < _MAX_SPREAD * total / filled:
            out[point] = total / filled
    return out
