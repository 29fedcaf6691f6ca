"""Points from pairs of rays."""

import numpy as np

from slam_core.arrays import Array


def triangulate(
    centres: Array, rays: Array, other_centres: Array, other_rays: Array
) -> tuple[Array, Array]:
    """The point on each ray nearest to the other ray, and the angle between the two.

    All are in one frame, the rays of length one. The point is NaN if it is behind either centre.
    """
    baseline = other_centres - centres
    cosine = (rays * other_rays).sum(axis=1)
    along, other_along = (rays * baseline).sum(axis=1), (other_rays * baseline).sum(axis=1)
    sine_squared = np.maximum(1 - cosine * cosine, 1e-12)
    distance = (along - cosine * other_along) / sine_squared
    ahead = (distance > 0) & (cosine * along - other_along > 0)
    points = centres + rays * np.where(ahead, distance, np.nan)[:, None]
    return points, np.arccos(np.clip(cosine, -1, 1))
