"""Gives positions to the landmarks that have none yet."""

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


def locate_new_landmarks(world: Map, keyframe: int, focal_px: float, slack: float) -> Array:
    """Locate a keyframe's landmarks by its depths, or else between it and their first sighting.

    Return those that fit no point.
    """
    seen = world.seen_by(keyframe, located=False)
    seen = seen[~world.located[world.observed[seen]]]
    sounded = seen[has_depth(world.measurements[seen])]
    points = transform(world.poses[keyframe], points_of(world.measurements[sounded]))
    _keep_fitting(world, world.observed[sounded], points, slack)
    landmarks = world.observed[seen]
    landmarks = landmarks[~world.located[landmarks]]
    points, parallax = _triangulate(world, landmarks)
    wide = parallax * focal_px > slack * _MIN_PARALLAX_PX
    return landmarks[wide][~_keep_fitting(world, landmarks[wide], points[wide], slack)]


def guess_landmarks(
    world: Map, keyframe: int, nearness: Array, rejected: Array, slack: float
) -> None:
    """If a keyframe has few landmarks, put those without parallax at the tracker's guesses.

    In a turn on the spot any distance fits. The landmarks tie the keyframes together and can be
    found again, and bundle adjustment gives them their true distances once the camera moves.
    """
    if len(world.seen_by(keyframe)) >= _FEW_LANDMARKS:
        return
    seen = world.seen_by(keyframe, located=False)
    landmarks = world.observed[seen]
    again = np.diff(world.sightings(landmarks)[1]) > 1
    seen = seen[again & ~world.located[landmarks] & ~np.isin(landmarks, rejected)]
    points = rays_of(world.measurements[seen]) / nearness[seen - world.slots(keyframe).start, None]
    _keep_fitting(world, world.observed[seen], transform(world.poses[keyframe], points), slack)


def _triangulate(world: Map, landmarks: Array) -> tuple[Array, Array]:
    seen, starts = world.sightings(landmarks)
    ends = []
    for chosen in (seen[starts[:-1]], seen[starts[1:] - 1]):
        poses = world.poses[world.observers[chosen]]
        ends += [poses[:, :3, 3], rotate(poses[:, :3, :3], rays_of(world.measurements[chosen]))]
    return triangulate(*ends)


def _keep_fitting(world: Map, landmarks: Array, points: Array, slack: float) -> Array:
    """Locate the landmarks whose points fit all their sightings; return which."""
    seen, starts = world.sightings(landmarks)
    world.positions[landmarks] = np.nan_to_num(points)
    errors = pixel_errors(world.in_observer(seen), world.measurements[seen])
    worst = np.maximum.reduceat(errors, starts[:-1]) if len(seen) else errors
    world.located[landmarks] = np.isfinite(points[:, 0]) & (worst < slack * OUTLIER_PX)
    return world.located[landmarks]
