"""A depth sensor that triangulates a projected pattern, registered to the first camera."""

import cv2
import numpy as np

from slam_core.arrays import Array

UNITS_PER_M = 1000
RANGE_M = (0.3, 6.0)
# It measures disparity, so its noise and its steps are even in inverse depth: in metres they grow
# with the square of the depth.
_NOISE_PER_M, _STEP_PER_M = 0.001, 0.002
_WINDOW_PX = 8  # it matches patches, so neighbours share their noise
_DARKEST_GREY = 20  # a darker surface returns too little of the pattern
_MAX_SLANT = np.tan(np.radians(80))  # as does one seen at a flatter angle


class DepthSensor:
    """`rays` (h, w, 4) are each pixel's direction and angle; `valid` marks those that have one."""

    def __init__(self, rays: Array, valid: Array, seed: int) -> None:
        self._generator = np.random.default_rng([seed, 3])
        self._forwards = rays[..., 2] * valid
        self._max_step = 2 * _MAX_SLANT * rays[..., 3]

    def read_out(self, grey: Array, distances_m: Array) -> Array:
        """16-bit depths along the optical axis, with 0 for a hole."""
        depths_m = distances_m * self._forwards
        # The distance changes fast across a slanted surface, and jumps at an outline.
        cross = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))
        steps_m = cv2.morphologyEx(distances_m, cv2.MORPH_GRADIENT, cross)
        measured = (steps_m < self._max_step * distances_m) & (grey >= _DARKEST_GREY)

        height, width = depths_m.shape
        windows = (height // _WINDOW_PX + 1, width // _WINDOW_PX + 1)
        noise = cv2.resize(
            self._generator.standard_normal(windows, np.float32),
            (width, height),
            interpolation=cv2.INTER_CUBIC,
        )
        inverse = 1 / np.maximum(depths_m, RANGE_M[0] / 2) + _NOISE_PER_M * noise
        depths_m = 1 / (np.maximum(np.rint(inverse / _STEP_PER_M), 1) * _STEP_PER_M)
        measured &= (depths_m >= RANGE_M[0]) & (depths_m <= RANGE_M[1])
        return np.rint(depths_m * measured * UNITS_PER_M).astype(np.uint16)
