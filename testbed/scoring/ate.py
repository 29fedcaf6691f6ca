"""Absolute trajectory error (ATE), and the relative pose error (RPE) that goes with it.

They are defined as `evo_ape --align` and `evo_rpe --delta_unit f --all_pairs` define them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from testbed.scoring.trajectory import Trajectory, in_frame_of, make_poses

MAX_TIME_DIFFERENCE_S = 0.01  # evo's default
SAME_FRAME_S = 1e-4  # two files' times of one frame differ by their rounding alone
MIN_PAIRS = 3  # fewer leave the alignment open, and the error zero
_MIN_SPREAD_M = 1e-9  # positions closer than this are one point, to which no scale fits

SPAN_S = 1.0  # of the relative pose error
# Where the frame one span later has no pose, a frame this share of the span beside it stands in.
_SPAN_TOLERANCE = 0.1


class Similarity(NamedTuple):
    """A Sim(3) transform: scale, then rotate, then shift."""

    scale: float
    rotation: Array
    shift: Array

    def of_points(self, points: Array) -> Array:
        """Points (n, 3) in the new world."""
        return self.scale * points @ self.rotation.T + self.shift

    def of_poses(self, poses: Array) -> Array:
        """Poses (n, 4, 4) in the new world."""
        return make_poses(self.rotation @ poses[:, :3, :3], self.of_points(poses[:, :3, 3]))


@dataclass(frozen=True)
class Comparison:
    """An estimate's positions after alignment, beside the true ones at the same times."""

    times_s: Array
    aligned: Array
    true: Array
    alignment: Similarity

    @property
    def scale(self) -> float:
        """Metres for each unit of the estimate."""
        return self.alignment.scale

    @property
    def errors_m(self) -> Array:
        """The distance of each pair."""
        return np.linalg.norm(self.aligned - self.true, axis=1)

    @property
    def rmse_m(self) -> float:
        """The absolute trajectory error."""
        return float(np.sqrt(np.mean(self.errors_m**2)))


def ate(
    estimate: tuple[Array, Array], truth: tuple[Array, Array] | None, with_scale: bool
) -> float | None:
    """RMS position error in metres after one Sim(3) or SE(3) alignment; None if there is none."""
    comparison = compare(estimate, truth, with_scale)
    return comparison.rmse_m if comparison else None


def compare(
    estimate: tuple[Array, Array], truth: tuple[Array, Array] | None, with_scale: bool
) -> Comparison | None:
    """Pair poses by time and align them. None without truth, or with too few pairs to align."""
    if truth is None:
        return None
    estimate, truth = Trajectory(*estimate), Trajectory(*truth)
    ours, theirs = pair_by_time(np.asarray(estimate.times_s), np.asarray(truth.times_s))
    times_s = np.asarray(estimate.times_s)[ours]
    return compare_positions(times_s, estimate.positions[ours], truth.positions[theirs], with_scale)


def compare_positions(
    times_s: Array, source: Array, target: Array, with_scale: bool
) -> Comparison | None:
    """Align paired positions. None if they are too few, or too close together to have a scale."""
    if len(source) < MIN_PAIRS or not np.isfinite(source).all():
        return None
    if with_scale and any(np.ptp(each, axis=0).max() < _MIN_SPREAD_M for each in (source, target)):
        return None
    alignment = align(source, target, with_scale)
    return Comparison(times_s, alignment.of_points(source), target, alignment)


def pair_by_time(first_s: Array, second_s: Array) -> tuple[Array, Array]:
    """Indices into both: each time of the shorter list with the nearest of the longer, if near."""
    if len(first_s) > len(second_s):
        in_second, in_first = pair_by_time(second_s, first_s)
        return in_first, in_second
    return nearest(first_s, second_s)


def nearest(
    times_s: Array, among_s: Array, within_s: float = MAX_TIME_DIFFERENCE_S
) -> tuple[Array, Array]:
    """Indices into both: each time that has one of `among_s` near it, and the nearest of those."""
    if not len(times_s) or not len(among_s):
        return np.zeros(0, int), np.zeros(0, int)
    order = np.argsort(among_s, kind="stable")
    after = np.minimum(np.searchsorted(among_s[order], times_s), len(order) - 1)
    candidates = order[np.stack([np.maximum(after - 1, 0), after])]
    distances = np.abs(among_s[candidates] - times_s)
    near = np.flatnonzero(distances.min(axis=0) <= within_s)
    return near, candidates[distances.argmin(axis=0)[near], near]


def align(
    source: Array, target: Array, with_scale: bool, weights: Array | None = None
) -> Similarity:
    """The least-squares similarity from source to target points (Umeyama, 1991)."""
    weights = np.ones(len(source)) if weights is None else weights
    weights = weights / weights.sum()
    source_mean, target_mean = weights @ source, weights @ target
    centred = source - source_mean
    weighted = weights[:, None] * centred
    left, spread, right = np.linalg.svd((target - target_mean).T @ weighted)
    signs = np.array([1.0, 1.0, np.sign(np.linalg.det(left @ right))])
    rotation = (left * signs) @ right
    variance = np.vdot(weighted, centred)
    scale = float(spread @ signs / variance) if with_scale and variance > _MIN_SPREAD_M**2 else 1.0
    return Similarity(scale, rotation, target_mean - scale * rotation @ source_mean)


def rpe(
    estimate: Trajectory, truth: Trajectory, frame_times_s: Array, scale: float = 1.0
) -> float | None:
    """RMS error in metres of the motion over one span, from every frame; None without a pair."""
    ours, theirs = pair_by_time(estimate.times_s, truth.times_s)
    known, frames = nearest(estimate.times_s[ours], frame_times_s, SAME_FRAME_S)
    if len(frames) < 2 or len(frame_times_s) < 2:
        return None
    span = max(round(SPAN_S / float(np.median(np.diff(frame_times_s)))), 1)  # in frames
    starts, ends = nearest(
        frames[frames + span <= frames[-1]] + span, frames, _SPAN_TOLERANCE * span
    )
    if not len(starts):
        return None
    poses, true = estimate.poses[ours[known]], truth.poses[theirs[known]]
    errors = scale * in_frame_of(poses[starts], poses[ends]) - in_frame_of(true[starts], true[ends])
    return float(np.sqrt(np.mean(np.sum(errors**2, axis=1))))
