"""The rough inverse distance of each track, from which its next pixel is guessed."""

import math

import numpy as np

from slam_core.arrays import Array, kernel


@kernel
def write_from_landmarks(positions: Array, centre: Array, inverse_distances: Array) -> None:
    """Write each position's inverse distance from `centre`, skipping those that are NaN."""
    for i in range(len(positions)):
        x, y = positions[i, 0] - centre[0], positions[i, 1] - centre[1]
        z = positions[i, 2] - centre[2]
        if not math.isnan(x):
            inverse_distances[i] = 1 / math.sqrt(x * x + y * y + z * z)


@kernel
def from_parallax(
    old: Array, prior_weight: float, rays: Array, rotated: Array, translation: Array
) -> Array:
    """Each n >= 0 that minimises |ray x (rotated + n translation)|^2 + prior_weight (n - old)^2.

    `rotated` holds the previous frame's rays and `translation` its centre, in this camera's frame.
    """
    new = np.empty(len(old))
    for i in range(len(old)):
        numerator, denominator = prior_weight * old[i], prior_weight
        for j in range(3):
            k = (j + 1) % 3
            lever = rays[i, j] * translation[k] - rays[i, k] * translation[j]
            numerator -= lever * (rays[i, j] * rotated[i, k] - rays[i, k] * rotated[i, j])
            denominator += lever * lever
        new[i] = max(numerator / denominator, 0.0)
    return new
