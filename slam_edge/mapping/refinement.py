"""Bundle adjustment on the edge: around new keyframes, or over a whole map."""

import numpy as np

from slam_core.arrays import Array
from slam_core.optimise.bundle import Factors
from slam_core.optimise.factors import InertialFactors, OdometryFactors, whole_map_factors
from slam_core.optimise.map_bundle import Adjustment
from slam_core.sensors.rig import Rig
from slam_edge.mapping.global_map import GlobalMap

_WINDOW_KEYFRAMES = 20  # free, besides the new ones
_WINDOW_FIXED = 25
_WEAK_SHARED = 40  # neighbours in time with fewer landmarks in common lean on the device's poses


def adjust_whole(
    world: GlobalMap, map_id: int, samples: Array, rig: Rig, iterations: int, tolerance: float
) -> Array:
    """Optimise every keyframe of a map; return them."""
    rows = world.keyframes_of(map_id)
    if map_id in world.upright_maps:
        adjustment = Adjustment(world, rows, rows[:0], inertial=True)
        factors = whole_map_factors(adjustment.bundle, adjustment.times_s, samples, rig)
    else:
        adjustment, factors = Adjustment(world, rows[1:], rows[:1]), []
    adjustment.run(iterations, factors + _odometry(world, adjustment), tolerance)
    adjustment.remove_outliers()
    return rows


def adjust_around(world: GlobalMap, new: Array, samples: Array, rig: Rig) -> Array:
    """Optimise keyframes of one map and those most tied to them; return all that moved."""
    rows = world.keyframes_of(int(world.map_ids[new[0]]))
    free = np.union1d(new, _most_tied(world, new, _WINDOW_KEYFRAMES))
    free = free[free != rows[0]]
    is_free = np.isin(rows, free)
    beside = rows[~is_free & (np.convolve(is_free, [1, 1, 1])[1:-1] > 0)]
    fixed = np.union1d(beside, _most_tied(world, free, _WINDOW_FIXED))
    adjustment = Adjustment(world, free, fixed, world.is_upright(rows[0]))
    factors = _odometry(world, adjustment)
    if adjustment.bundle.motions is not None:
        factors.append(InertialFactors(adjustment.bundle, adjustment.times_s, samples, rig))
    adjustment.run(4, factors, tolerance=3e-3)
    adjustment.remove_outliers()
    return np.union1d(free, new)


def _most_tied(world: GlobalMap, keyframes: Array, count: int) -> Array:
    """The other keyframes that see the most of these keyframes' landmarks."""
    seen, _ = world.sightings(world.landmarks_of(keyframes))
    shared = np.bincount(world.observers[seen], minlength=world.keyframe_count)
    shared[keyframes] = 0
    best = np.argsort(-shared, kind="stable")[:count]
    return best[shared[best] > 0]


def _odometry(world: GlobalMap, adjustment: Adjustment) -> list[Factors]:
    bundle = adjustment.bundle
    # Landmarks that each camera shares with the one before it.
    keys = np.repeat(np.arange(len(bundle.points)), np.diff(bundle.starts)) * (
        len(bundle.poses) + 1
    )
    keys = np.sort(keys + bundle.cameras)
    following = keys[1:][np.diff(keys) == 1] % (len(bundle.poses) + 1)
    weak = np.bincount(following, minlength=len(bundle.poses))[1:] < _WEAK_SHARED
    first = np.flatnonzero(weak & (bundle.free_cameras[1:] | bundle.free_cameras[:-1]))
    if not len(first):
        return []
    min_distance = 0.05 * world.scene_distance(int(adjustment.keyframes[-1]))
    return [OdometryFactors(bundle.poses, first, first + 1, min_distance)]
