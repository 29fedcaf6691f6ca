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
# A region is used from about half a second after its keyframes until the next one comes.
_AHEAD_S = 1.2
_VIEW_WEIGHT = 0.5  # of a difference in direction, against a distance over the scene's
_MAX_KEYFRAMES, _MAX_LANDMARKS = 30, 2000
_MIN_SIGHTINGS = 3  # with fewer, a position is too rough to hold a device to


def revisited(world: GlobalMap, own: Array, lacking: Array) -> Array:
    """The lacking keyframes of an earlier pass that share most with the device's newest ones.

    `own` are the device's keyframes in one map, oldest first, and `lacking` marks rows.
    """
    shared = _shared_with(world, own[-_RECENT:])
    tied = shared >= _MIN_SHARED
    since_a_break = own[np.flatnonzero(np.concatenate([[True], ~tied[own]]))[-1] :]
    tied[since_a_break] &= world.times_s[since_a_break] < world.times_s[own[-1]] - _SAME_PASS_S
    return _best(shared * (tied & lacking))


def recognised(places: PlaceIndex, descriptors: Array, eligible: Array, world: GlobalMap) -> Array:
    """The eligible keyframe that a lost device's descriptors most resemble, if any does."""
    votes = places.votes(descriptors.copy(), eligible)
    candidates = _best(votes)
    # A place's votes spread over the keyframes that see it.
    pooled = [votes[_shared_with(world, [each]) >= _MIN_SHARED].sum() for each in candidates]
    return candidates[[np.argmax(pooled)]] if max(pooled, default=0) >= _MIN_VOTES else votes[:0]


def expected_pose(world: GlobalMap, own: Array) -> Array:
    """Where the device will be while it uses the region, if it keeps its velocity."""
    first, last = own[-_RECENT:][[0, -1]]
    pose, elapsed_s = world.poses[last].copy(), world.times_s[last] - world.times_s[first]
    pose[:3, 3] += (pose[:3, 3] - world.poses[first, :3, 3]) * _AHEAD_S / max(elapsed_s, 0.1)
    return pose


def observations_around(world: GlobalMap, seeds: Array, eligible: Array, pose: Array) -> Array:
    """One observation each of the landmarks around the seeds, from keyframes near the pose."""
    near = np.flatnonzero(eligible & (_shared_with(world, seeds) >= _MIN_SHARED))
    poses, distance = world.poses[near], world.scene_distance(int(seeds[0]))
    unlike = np.linalg.norm(poses[:, :3, 3] - pose[:3, 3], axis=1) / distance
    unlike += _VIEW_WEIGHT * np.linalg.norm(poses[:, :3, 2] - pose[:3, 2], axis=1)
    seen = world.described_in(np.append(near[np.argsort(unlike)[:_MAX_KEYFRAMES]], seeds))
    seen = seen[np.sort(np.unique(world.observed[seen], return_index=True)[1])]
    sightings = np.diff(world.sightings(world.observed[seen])[1])
    # Where few keyframes were uploaded, few landmarks have more than two.
    enough = min(_MIN_SIGHTINGS, np.median(sightings)) if len(seen) else 0
    return seen[sightings >= enough][:_MAX_LANDMARKS]


def _shared_with(world: GlobalMap, keyframes: Array | list[int]) -> Array:
    """For each row, how many of these keyframes' landmarks it sees."""
    seen, _ = world.sightings(world.landmarks_of(np.array(keyframes)))
    return np.bincount(world.observers[seen], minlength=world.keyframe_count)


def _best(scores: Array) -> Array:
    scored = np.flatnonzero(scores)
    return scored[np.argsort(-scores[scored], kind="stable")[:_SEEDS]]
