"""Points from pairs of rays."""

import math

import numpy as np

from slam_core.arrays import Array, kernel


def triangulate(
    centres: Array, rays: Array, other_centres: Array, other_rays: Array
) -> tuple[Array, Array]:
    """The point on each ray nearest to the other ray, and the angle between the two.

    All are in one frame, the rays of length one. The point is NaN if it is behind either centre.
    """
    given = np.empty((4, *rays.shape))
    given[0], given[1], given[2], given[3] = centres, rays, other_centres, other_rays
    return _triangulate(*given)


@kernel
def _triangulate(
    centres: Array, rays: Array, other_centres: Array, other_rays: Array
) -> tuple[Array, Array]:
    points, angles = np.empty((len(rays), 3)), np.empty(len(rays))
    for i in range(len(rays)):
        cosine = along = other_along = 0.0
        for axis in range(3):
            baseline = other_centres[i, axis] - centres[i, axis]
            cosine += rays[i, axis] * other_rays[i, axis]
            along += rays[i, axis] * baseline
            other_along += other_rays[i, axis] * baseline
        distance = (along - cosine * other_along) / max(1 - cosine * cosine, 1e-12)
        is_ahead = distance > 0 and cosine * along - other_along > 0
        for axis in range(3):
            points[i, axis] = centres[i, axis] + rays[i, axis] * distance if is_ahead else np.nan
        angles[i] = math.acos(max(min(cosine, 1.0), -1.0))
    return points, angles
