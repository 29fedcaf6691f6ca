"""Scores of several devices in one world. Their ground truths must share a world too."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from testbed.scoring.ate import (
    MIN_PAIRS,
    Comparison,
    align,
    is_one_point,
    nearest,
    pair_by_time,
)
from testbed.scoring.trajectory import Trajectory


class Paired(NamedTuple):
    """Those poses of a device that have ground truth, beside it, and timed by the run's clock."""

    times_s: Array
    poses: Array
    true: Array


def paired(estimate: Trajectory | None, truth: Trajectory | None, shift_s: float) -> Paired:
    """`shift_s` turns the dataset's clock into the run's."""
    if estimate is None or truth is None:
        return Paired(np.zeros(0), np.zeros((0, 4, 4)), np.zeros((0, 4, 4)))
    ours, theirs = pair_by_time(estimate.times_s, truth.times_s)
    return Paired(estimate.times_s[ours] + shift_s, estimate.poses[ours], truth.poses[theirs])


def compare_jointly(devices: Sequence[Paired], with_scale: bool) -> Comparison | None:
    """The poses of all devices, in order, after one alignment; None if they are too few for it."""
    times_s, poses, true = (np.concatenate(each) for each in zip(*devices, strict=True))
    source, target = poses[:, :3, 3], true[:, :3, 3]
    if len(source) < MIN_PAIRS or not np.isfinite(source).all():
        return None
    if with_scale and (is_one_point(source) or is_one_point(target)):
        return None
    alignment = align(source, target, with_scale)
    return Comparison(times_s, alignment.of_points(source), target, alignment)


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
    believed = _in_frame_of(observer.poses[ours], observed.poses[theirs])
    true = _in_frame_of(observer.true[ours], observed.true[theirs])
    errors_m, distances_m = np.full((2, len(times_s)), np.nan)
    believed *= np.broadcast_to(scales, len(observer.poses))[ours, None]
    errors_m[both] = np.linalg.norm(believed - true, axis=1)
    distances_m[both] = np.linalg.norm(true, axis=1)
    return errors_m, distances_m


def _in_frame_of(observers: Array, observed: Array) -> Array:
    return np.einsum("nji,nj->ni", observers[:, :3, :3], observed[:, :3, 3] - observers[:, :3, 3])
