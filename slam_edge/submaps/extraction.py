"""Which part of the map a device is looking at, and which landmarks will serve it there."""

import numpy as np

from slam_core.arrays import Array
from slam_edge.loops.places import PlaceIndex
from slam_edge.mapping.global_map import GlobalMap

_RECENT = 3  # of the device's keyframes, which show where it is
_MIN_SHARED = 10  # landmarks that tie two keyframes
_SAME_PASS_S = 10.0  # a keyframe that has been in view without a break is no revisit until then
_MIN_VOTES = 6
_SEEDS = 3
# A submap is used from about half a second after its keyframes until the next one comes.
_AHEAD_S = 1.2
_VIEW_WEIGHT = 0.5  # of a difference in direction, against a distance over the scene's
_MAX_KEYFRAMES, _MAX_LANDMARKS = 30, 2000
_MIN_SIGHTINGS = 3  # with fewer, a position is too rough to hold a device to


def revisited(slam_map: GlobalMap, own: Array, lacking: Array) -> Array:
    """The lacking keyframes of an earlier pass that share most with the device's newest ones.

    `own` are the device's keyframes in one map, oldest first, and `lacking` marks rows.
    """
    shared = _shared_with(slam_map, own[-_RECENT:])
    tied = shared >= _MIN_SHARED
    since_a_break = own[np.flatnonzero(np.concatenate([[True], ~tied[own]]))[-1] :]
    tied[since_a_break] &= (
        slam_map.times_s[since_a_break] < slam_map.times_s[own[-1]] - _SAME_PASS_S
    )
    return _best(shared * (tied & lacking))


def recognised(
    places: PlaceIndex, descriptors: Array, eligible: Array, slam_map: GlobalMap
) -> Array:
    """The eligible keyframe that a lost device's descriptors most resemble, if any does."""
    votes = places.votes(descriptors.copy(), eligible)
    candidates = _best(votes)
    # A place's votes spread over the keyframes that see it.
    pooled = [votes[_shared_with(slam_map, [each]) >= _MIN_SHARED].sum() for each in candidates]
    return candidates[[np.argmax(pooled)]] if max(pooled, default=0) >= _MIN_VOTES else votes[:0]


def expected_pose(slam_map: GlobalMap, own: Array) -> Array:
    """Where the device will be while it uses the submap, if it keeps its velocity."""
    first, last = own[-_RECENT:][[0, -1]]
    pose, elapsed_s = slam_map.poses[last].copy(), slam_map.times_s[last] - slam_map.times_s[first]
    pose[:3, 3] += (pose[:3, 3] - slam_map.poses[first, :3, 3]) * _AHEAD_S / max(elapsed_s, 0.1)
    return pose


def observations_around(slam_map: GlobalMap, seeds: Array, eligible: Array, pose: Array) -> Array:
    """One observation each of the landmarks around the seeds, from keyframes near the pose."""
    near = np.flatnonzero(eligible & (_shared_with(slam_map, seeds) >= _MIN_SHARED))
    poses, distance = slam_map.poses[near], slam_map.scene_distance(int(seeds[0]))
    unlike = np.linalg.norm(poses[:, :3, 3] - pose[:3, 3], axis=1) / distance
    unlike += _VIEW_WEIGHT * np.linalg.norm(poses[:, :3, 2] - pose[:3, 2], axis=1)
    seen = slam_map.described_in(np.append(near[np.argsort(unlike)[:_MAX_KEYFRAMES]], seeds))
    seen = seen[np.sort(np.unique(slam_map.observed[seen], return_index=True)[1])]
    sightings = np.diff(slam_map.sightings(slam_map.observed[seen])[1])
    # Where few keyframes were uploaded, few landmarks have more than two.
    enough = min(_MIN_SIGHTINGS, np.median(sightings)) if len(seen) else 0
    return seen[sightings >= enough][:_MAX_LANDMARKS]


def _shared_with(slam_map: GlobalMap, keyframes: Array | list[int]) -> Array:
    """For each row, how many of these keyframes' landmarks it sees."""
    seen, _ = slam_map.sightings(slam_map.landmarks_of(np.array(keyframes)))
    return np.bincount(slam_map.observers[seen], minlength=slam_map.keyframe_count)


def _best(scores: Array) -> Array:
    scored = np.flatnonzero(scores)
    return scored[np.argsort(-scores[scored], kind="stable")[:_SEEDS]]
