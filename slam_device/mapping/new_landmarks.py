"""Triangulates the landmarks that have no position yet, or places them by their depth."""

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import rotate, transform
from slam_core.map import Map
from slam_core.optimise.map_bundle import OUTLIER_PX
from slam_core.sensors.depth import has_depth, points_of
from slam_core.sensors.lens import pixel_errors, rays_of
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
    with_depth = seen[has_depth(slam_map.measurements[seen])]
    points = transform(slam_map.poses[keyframe], points_of(slam_map.measurements[with_depth]))
    _keep_fitting(slam_map, slam_map.observed[with_depth], points, threshold_scale)
    landmarks = slam_map.observed[seen]
    landmarks = landmarks[~slam_map.located[landmarks]]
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
    again = np.diff(slam_map.observations_of(landmarks)[1]) > 1
    seen = seen[again & ~slam_map.located[landmarks] & ~np.isin(landmarks, rejected)]
    guesses = inverse_distances[seen - slam_map.observation_range(keyframe).start, None]
    points = transform(slam_map.poses[keyframe], rays_of(slam_map.measurements[seen]) / guesses)
    _keep_fitting(slam_map, slam_map.observed[seen], points, threshold_scale)


def _triangulate(slam_map: Map, landmarks: Array) -> tuple[Array, Array]:
    seen, starts = slam_map.observations_of(landmarks)
    ends = []
    for chosen in (seen[starts[:-1]], seen[starts[1:] - 1]):
        poses = slam_map.poses[slam_map.observers[chosen]]
        ends += [poses[:, :3, 3], rotate(poses[:, :3, :3], rays_of(slam_map.measurements[chosen]))]
    return triangulate(*ends)


def _keep_fitting(slam_map: Map, landmarks: Array, points: Array, threshold_scale: float) -> Array:
    """Locate the landmarks whose points fit all their observations; return which."""
    seen, starts = slam_map.observations_of(landmarks)
    slam_map.positions[landmarks] = np.nan_to_num(points)
    errors = pixel_errors(slam_map.in_observer(seen), slam_map.measurements[seen])
    worst = np.maximum.reduceat(errors, starts[:-1]) if len(seen) else errors
    slam_map.located[landmarks] = np.isfinite(points[:, 0]) & (worst < threshold_scale * OUTLIER_PX)
    return slam_map.located[landmarks]
