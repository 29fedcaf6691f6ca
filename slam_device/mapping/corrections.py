"""Applies the edge's corrections to the device's map."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from slam_core.arrays import Array
from slam_core.errors import MessageError
from slam_core.geometry import blend_changes, similarity_between
from slam_core.protocol.payloads import MapCorrection
from slam_core.protocol.reference_depths import REFERENCE_DEPTHS, relative_scale
from slam_core.sensors.rig import Rig
from slam_device.mapping.device_map import DeviceMap
from slam_device.mapping.local_mapper import LocalMapper

_SHORT_STEP = 0.01  # of the scene's distance; a step much shorter says nothing of the scale


class Neighbours(NamedTuple):
    """For each keyframe, the returned keyframes to either side of it in time."""

    nearer: Array
    farther: Array
    share: Array  # of the time from the nearer to the farther, at which it lies


def apply_correction(mapper: LocalMapper, correction: MapCorrection, rig: Rig) -> list[int]:
    """Take over the edge's poses, and the calibration that they fit; return the keyframes that it
    corrected.

    Every other keyframe moves with the returned ones before and after it, scale included.
    Landmarks go with their keyframes, and are refitted when the tracker next gets them.
    """
    slam_map = mapper.slam_map
    if (np.append(correction.keyframe_ids, correction.loops) >= slam_map.keyframe_count).any():
        raise MessageError("correction: it names a keyframe that this device never made")
    mapper.note_loops(correction.loops)
    # Poses that the edge worked out before it learnt of IMU initialisation are in the old frame.
    maps = slam_map.map_ids[correction.keyframe_ids]
    is_aligned = np.array([each in slam_map.gravity_aligned_maps for each in maps.tolist()], bool)
    valid = np.flatnonzero(is_aligned == (correction.gravity_aligned > 0))
    keyframes = correction.keyframe_ids[valid]
    if not len(keyframes):
        return []
    slam_map.returned[keyframes] = True
    scales = 1.0 if mapper.rig.measures_depth else _scales(slam_map, correction, valid)
    changes = similarity_between(slam_map.poses[keyframes], correction.poses[valid], scales)
    changes = np.concatenate([changes, np.eye(4)[None]])  # the last is for those that stay

    change_of = np.full(slam_map.keyframe_count, -1)
    change_of[keyframes] = np.arange(len(keyframes))
    neighbours = returned_neighbours(slam_map)
    nearer, farther = change_of[neighbours.nearer], change_of[neighbours.farther]
    moved = np.flatnonzero((nearer >= 0) | (farther >= 0))
    ends = changes[nearer[moved]], changes[farther[moved]]
    blended = blend_changes(*ends, neighbours.share[moved], slam_map.poses[moved])
    mapper.correct(moved, blended)
    if rig is not mapper.rig:
        slam_map.recalibrate(mapper.rig, rig)
        mapper.rig = rig

    following = np.flatnonzero(nearer >= 0)
    slam_map.map_ids[following] = correction.map_ids[valid][nearer[following]]
    slam_map.motions[following, 3:] = correction.motions[valid][nearer[following], 3:]
    slam_map.motions[keyframes] = correction.motions[valid]
    slam_map.round_motions(slice(slam_map.keyframe_count))
    slam_map.gravity_aligned_maps.update(correction.map_ids[valid][is_aligned[valid]].tolist())
    return list(keyframes.tolist())


def returned_neighbours(slam_map: DeviceMap) -> Neighbours:
    """Each keyframe's returned neighbours within its map.

    Beyond the first or the last returned one, both are that one. With none, both are itself.
    """
    count = slam_map.keyframe_count
    neighbours = Neighbours(np.arange(count), np.arange(count), np.zeros(count))
    for map_id in slam_map.separate_maps():
        keyframes = slam_map.keyframes_of(map_id, resident_only=False)
        returned = keyframes[slam_map.returned[keyframes]]
        if len(returned):
            times_s = slam_map.times_s[keyframes]
            ranks = np.interp(times_s, slam_map.times_s[returned], np.arange(len(returned)))
            before, after = np.floor(ranks).astype(int), np.ceil(ranks).astype(int)
            nearer = np.rint(ranks).astype(int)
            neighbours.nearer[keyframes] = returned[nearer]
            neighbours.farther[keyframes] = returned[before + after - nearer]
            neighbours.share[keyframes] = np.abs(ranks - nearer)
    return neighbours


def _scales(slam_map: DeviceMap, correction: MapCorrection, valid: Array) -> Array:
    """How much larger the edge's map is around each of the correction's `valid` keyframes."""
    keyframes = correction.keyframe_ids[valid]
    resident, scales = slam_map.resident[keyframes], np.ones(len(valid))
    if not resident.all():
        scales = scales_from_steps(slam_map, keyframes, correction.poses[valid])
    landmarks = slam_map.rows_of_edge_ids(correction.reference_landmarks[valid[resident]])
    distances = correction.reference_distances[valid[resident]]
    references = zip(keyframes[resident], landmarks, distances, strict=True)
    scales[resident] = [relative_scale(slam_map, *each) for each in references]
    return scales


def scales_from_steps(slam_map: DeviceMap, keyframes: Array, poses: Array) -> Array:
    """How much larger the map is around returned keyframes once they have these poses.

    An evicted keyframe has no landmarks left to compare, so this takes the median over the four
    nearest steps between returned keyframes. A step too short to tell counts as the whole map does.
    """
    before = slam_map.poses[: slam_map.keyframe_count, :3, 3]
    after, scales = before.copy(), np.ones(len(before))
    after[keyframes] = poses[:, :3, 3]
    for map_id in np.unique(slam_map.map_ids[keyframes]).tolist():
        chain = slam_map.keyframes_of(map_id, resident_only=False)
        chain = chain[slam_map.returned[chain]]
        if len(chain) < 2:
            continue
        old, new = (
            np.linalg.norm(np.diff(each[chain], axis=0), axis=1) for each in (before, after)
        )
        scene_distances = slam_map.evicted_distances[chain[:-1], REFERENCE_DEPTHS // 2]
        evicted = scene_distances > 0
        scene_distances[evicted] *= slam_map.growth_since_eviction(chain[:-1][evicted])
        short = np.maximum(_SHORT_STEP * scene_distances, 1e-9)
        overall = np.median(new[long] / old[long]) if (long := old > short).any() else 1.0
        ratios = np.pad(np.hypot(new, overall * short) / np.hypot(old, short), 2, mode="symmetric")
        scales[chain] = np.median(sliding_window_view(ratios, 4), axis=1)
    return scales[keyframes]
