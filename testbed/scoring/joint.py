"""Several devices in one world: their joint scores, and poses moved with a merged map.

Their ground truths must share a world too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from testbed.scoring.ate import SAME_FRAME_S, Comparison, compare_positions, nearest, pair_by_time
from testbed.scoring.trajectory import Trajectory, in_frame_of, make_poses

_SCALE_STEPS = 4  # a keyframe's change of scale comes from this many steps on either side
_LEAST_STEPS = 0.1  # and from this much of a mean step, which decides where the path rests


class Paired(NamedTuple):
    """A device's poses that have ground truth, and the true ones, on the run's clock."""

    times_s: Array
    poses: Array
    true: Array


def paired(estimate: Trajectory | None, truth: Trajectory | None, shift_s: float) -> Paired:
    """Associate poses by time. `shift_s` is added to the dataset's clock to give the run's."""
    if estimate is None or truth is None:
        return Paired(np.zeros(0), np.zeros((0, 4, 4)), np.zeros((0, 4, 4)))
    ours, theirs = pair_by_time(estimate.times_s, truth.times_s)
    return Paired(estimate.times_s[ours] + shift_s, estimate.poses[ours], truth.poses[theirs])


def compare_jointly(devices: Sequence[Paired], with_scale: bool) -> Comparison | None:
    """The poses of all devices, in order, after one alignment; None if they are too few for it."""
    times_s, poses, true = (np.concatenate(each) for each in zip(*devices, strict=True))
    return compare_positions(times_s, poses[:, :3, 3], true[:, :3, 3], with_scale)


def seen_from(
    observer: Paired, observed: Paired, times_s: Array, within_s: float, scales: Array | float
) -> tuple[Array, Array]:
    """The error of where one device is in the other's frame, and their true distance.

    At each time both are taken at their nearest pose; the result is NaN if either has none near.
    No alignment enters but `scales`: at each of the observer's poses, the metres in a unit.
    """
    rows = np.full((2, len(times_s)), -1)
    for own, device in zip(rows, (observer, observed), strict=True):
        near, poses = nearest(times_s, device.times_s, within_s)
        own[near] = poses
    both = (rows >= 0).all(axis=0)
    ours, theirs = rows[:, both]
    believed = in_frame_of(observer.poses[ours], observed.poses[theirs])
    true = in_frame_of(observer.true[ours], observed.true[theirs])
    errors_m, distances_m = np.full((2, len(times_s)), np.nan)
    believed *= np.broadcast_to(scales, len(observer.poses))[ours, None]
    errors_m[both] = np.linalg.norm(believed - true, axis=1)
    distances_m[both] = np.linalg.norm(true, axis=1)
    return errors_m, distances_m


def moved_with(frames: Trajectory, keyframes: Trajectory, with_scale: bool) -> Trajectory:
    """Correct each frame by interpolating the corrections of the keyframes around it.

    Keyframes are matched to frames by time. If none matches, they are of another map.
    """
    known, rows = nearest(keyframes.times_s, frames.times_s, SAME_FRAME_S)
    if not len(known):
        return frames
    old, new = frames.poses[rows], keyframes.poses[known]
    corrections = new[:, :3, :3] @ old[:, :3, :3].mT
    scales = _scales(old[:, :3, 3], new[:, :3, 3]) if with_scale else np.ones(len(rows))

    def placed_by(references: Array) -> Array:
        offsets = scales[references, None] * (frames.positions - old[references, :3, 3])
        return new[references, :3, 3] + np.einsum("nij,nj->ni", corrections[references], offsets)

    between = np.interp(frames.times_s, frames.times_s[rows], np.arange(len(rows)))
    before, after = np.floor(between).astype(int), np.ceil(between).astype(int)
    share = (between - before)[:, None]
    positions = (1 - share) * placed_by(before) + share * placed_by(after)
    rotations = corrections[between.round().astype(int)] @ frames.poses[:, :3, :3]
    return Trajectory(frames.times_s, make_poses(rotations, positions))


def _scales(old: Array, new: Array) -> Array:
    """The local scale change of the path at each position."""
    rows = np.arange(len(old))
    first, last = (np.clip(rows + way * _SCALE_STEPS, 0, len(old) - 1) for way in (-1, 1))
    lengths = []
    for positions in (old, new):
        along = np.append(0, np.linalg.norm(np.diff(positions, axis=0), axis=1).cumsum())
        lengths.append(along[last] - along[first] + _LEAST_STEPS * along[-1] / len(along))
    return np.divide(lengths[1], lengths[0], out=np.ones(len(old)), where=lengths[0] > 0)
