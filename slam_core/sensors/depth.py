"""What a measured depth is worth. A stereo pair and a depth image both give an inverse depth.

Its weight turns an error of that into pixels, so that it counts like an error in the image.
"""

import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.lens import DEPTH_WEIGHT, INVERSE_DEPTH, rays_of
from slam_core.sensors.rig import Rig

_IMAGE_ERROR_PX = 0.3  # of an aligned patch
# A depth image errs by a constant in inverse depth, as a projector's disparity does, and by a
# share of the depth, which stands for its distortion and its registration.
_INVERSE_DEPTH_ERROR = 0.003  # 1/m
_RELATIVE_ERROR = 0.01
_FARTHEST_PX = 0.2  # a point with less disparity is placed as if it had this much


def with_depths(rig: Rig, measurements: Array, inverse_depths: Array) -> Array:
    """The measurements with these inverse depths, of which zero stands for none.

    A far point's may be negative, since leaving those out would bias the rest.
    """
    if rig.right is None:
        variances = _INVERSE_DEPTH_ERROR**2 + np.square(_RELATIVE_ERROR * inverse_depths)
        weights = _IMAGE_ERROR_PX / np.sqrt(variances)
    else:  # the disparity of a point at one metre
        across, down, ahead = rig.right.left_from_right[:3, 3].tolist()
        x, y, a, b, c = measurements[:, :5].T
        x, y = across - ahead * x, down - ahead * y
        weights = np.sqrt(np.square(a * x + b * y) + np.square(c * y))
    out = measurements.copy()
    out[:, INVERSE_DEPTH] = inverse_depths
    out[:, DEPTH_WEIGHT] = np.where(inverse_depths != 0, weights, 0.0)
    return out


def has_depth(measurements: Array) -> Array:
    """Which measurements have a depth."""
    return measurements[:, DEPTH_WEIGHT] > 0


def disparities_px(measurements: Array) -> Array:
    """How clearly each point is nearer than infinity; zero without a depth."""
    return measurements[:, INVERSE_DEPTH] * measurements[:, DEPTH_WEIGHT]


def points_of(measurements: Array) -> Array:
    """The points in the camera's frame; NaN without a depth."""
    rays = rays_of(measurements)
    weights = np.where(has_depth(measurements), measurements[:, DEPTH_WEIGHT], np.nan)
    depths = weights / np.maximum(disparities_px(measurements), _FARTHEST_PX)
    return rays * (depths / rays[:, 2])[:, None]
