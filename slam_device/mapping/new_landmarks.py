"""Triangulates the landmarks that have no position yet, or places them by their depth."""

import math

import numpy as np

from slam_core.arrays import Array, kernel
from slam_core.geometry import rotate, transform
from slam_core.map import Map
from slam_core.optimise.map_bundle import OUTLIER_PX
from slam_core.optimise.reprojection import in_camera, residual
from slam_core.sensors.depth import points_of
from slam_core.sensors.lens import DEPTH_WEIGHT, rays_of
from slam_core.triangulation import triangulate

_MIN_PARALLAX_PX = 4.0  # to triangulate
_FEW_LANDMARKS = 100


def locate_new_landmarks(
    slam_map: Map, keyframe: int, focal_px: float, threshold_scale: float
) -> Array:
    """Locate a keyframe's landmarks by its depths, or else by triangulation with their first view.

    Return those that fit no point.
    """
    seen = slam_map.seen_by(keyframe, located=False)
    seen = seen[~slam_map.located[slam_map.observed[seen]]]
    if len(with_depth := seen[slam_map.measurements[seen, DEPTH_WEIGHT] > 0]):
        points = points_of(slam_map.measurements.take(with_depth, axis=0))
        points = transform(slam_map.poses[keyframe], points)
        _keep_fitting(slam_map, slam_map.observed[with_depth], points, threshold_scale)
    landmarks = slam_map.observed[seen]
    landmarks = landmarks[~slam_map.located[landmarks] & (slam_map.view_counts(landmarks) > 1)]
    points, parallax = _triangulate(slam_map, landmarks)
    wide = parallax * focal_px > threshold_scale * _MIN_PARALLAX_PX
    return landmarks[wide][~_keep_fitting(slam_map, landmarks[wide], points[wide], threshold_scale)]


def guess_landmarks(
    slam_map: Map, keyframe: int, inverse_distances: Array, rejected: Array, threshold_scale: float
) -> None:
    """If a keyframe has few landmarks, put those without parallax at the tracker's guesses.

    In a turn on the spot any distance fits. The landmarks connect the keyframes and can be
    found again, and bundle adjustment gives them their true distances once the camera moves.
    """
    if len(slam_map.seen_by(keyframe)) >= _FEW_LANDMARKS:
        return
    seen = slam_map.seen_by(keyframe, located=False)
    landmarks = slam_map.observed[seen]
    again = slam_map.view_counts(landmarks) > 1
    seen = seen[again & ~slam_map.located[landmarks] & ~np.isin(landmarks, rejected)]
    guesses = inverse_distances[seen - slam_map.observation_range(keyframe).start, None]
    points = transform(slam_map.poses[keyframe], rays_of(slam_map.measurements[seen]) / guesses)
    _keep_fitting(slam_map, slam_map.observed[seen], points, threshold_scale)


def _triangulate(slam_map: Map, landmarks: Array) -> tuple[Array, Array]:
    seen, starts = slam_map.observations_of(landmarks)
    ends = seen[np.concatenate([starts[:-1], starts[1:] - 1])]
    poses = slam_map.poses.take(slam_map.observers[ends], axis=0)
    rays = rotate(poses[:, :3, :3], rays_of(slam_map.measurements.take(ends, axis=0)))
    centres, count = poses[:, :3, 3], len(landmarks)
    return triangulate(centres[:count], rays[:count], centres[count:], rays[count:])


def _keep_fitting(slam_map: Map, landmarks: Array, points: Array, threshold_scale: float) -> Array:
    """Locate the landmarks whose points fit all their observations; return which."""
    seen, starts = slam_map.observations_of(landmarks)
    measurements = slam_map.measurements.take(seen, axis=0).astype(float)
    worst_px = _worst_errors(points, slam_map.poses, slam_map.observers[seen], measurements, starts)
    fits = worst_px < threshold_scale * OUTLIER_PX
    slam_map.located[landmarks], slam_map.positions[landmarks[fits]] = fits, points[fits]
    return fits


@kernel
def _worst_errors(
    points: Array, poses: Array, observers: Array, measurements: Array, starts: Array
) -> Array:
    """Each point's largest reprojection error; infinite if it is NaN or behind an observer."""
    worst = np.zeros(len(points))
    for point in range(len(points)):
        for seen in range(starts[point], starts[point + 1]):
            local = in_camera(poses, observers[seen], points, point)
            u, v = residual(local, measurements, seen, 0)
            error = math.sqrt(u * u + v * v)
            worst[point] = max(worst[point], error if local[2] > 1e-9 and error >= 0 else np.inf)
    return worst
