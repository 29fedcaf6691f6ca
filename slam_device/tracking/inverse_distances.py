"""The rough inverse distance of each track, from which its next pixel is guessed."""

import math

import numpy as np

from slam_core.arrays import Array, kernel


@kernel
def write_from_landmarks(positions: Array, centre: Array, inverse_distances: Array) -> None:
    """Tracks without a position keep what they have."""
    for i in range(len(positions)):
        x, y = positions[i, 0] - centre[0], positions[i, 1] - centre[1]
        z = positions[i, 2] - centre[2]
        if not math.isnan(x):
            inverse_distances[i] = 1 / math.sqrt(x * x + y * y + z * z)


@kernel
def from_parallax(old: Array, inertia: float, rays: Array, turned: Array, shift: Array) -> Array:
    """The n >= 0 that minimises |ray x (turned + n shift)|^2 + inertia (n - old)^2, for each point.

    `turned` holds the last frame's rays and `shift` its centre, both in this frame's camera.
    """
    new = np.empty(len(old))
    for i in range(len(old)):
        pull, stiffness = inertia * old[i], inertia
        for j in range(3):
            k = (j + 1) % 3
            lever = rays[i, j] * shift[k] - rays[i, k] * shift[j]
            pull -= lever * (rays[i, j] * turned[i, k] - rays[i, k] * turned[i, j])
            stiffness += lever * lever
        new[i] = max(pull / stiffness, 0.0)
    return new
