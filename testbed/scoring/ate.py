"""Absolute trajectory error, defined as `evo_ape --align` defines it."""

from dataclasses import dataclass

import numpy as np

from slam_core.arrays import Array
from testbed.scoring.trajectory import Trajectory

MAX_TIME_DIFFERENCE_S = 0.01  # evo's default
_MIN_PAIRS = 3  # fewer leave the alignment open, and the error zero
_MIN_SPREAD_M = 1e-9  # positions closer than this are one point, to which no scale fits


@dataclass(frozen=True)
class Comparison:
    """An estimate's positions after alignment, beside the true ones at the same times."""

    times_s: Array
    aligned: Array
    true: Array
    scale: float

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
    source, target = estimate.positions[ours], truth.positions[theirs]
    if len(ours) < _MIN_PAIRS or not np.isfinite(source).all():
        return None
    if (
        with_scale
        and min(np.ptp(source, axis=0).max(), np.ptp(target, axis=0).max()) < _MIN_SPREAD_M
    ):
        return None
    scale, rotation, shift = align(source, target, with_scale)
    aligned = scale * source @ rotation.T + shift
    return Comparison(np.asarray(estimate.times_s)[ours], aligned, target, scale)


def pair_by_time(first_s: Array, second_s: Array) -> tuple[Array, Array]:
    """Indices into both: each time of the shorter list with the nearest of the longer, if near."""
    if len(first_s) > len(second_s):
        in_second, in_first = pair_by_time(second_s, first_s)
        return in_first, in_second
    if not len(first_s):
        return np.zeros(0, int), np.zeros(0, int)
    order = np.argsort(second_s, kind="stable")
    after = np.minimum(np.searchsorted(second_s[order], first_s), len(order) - 1)
    candidates = order[np.stack([np.maximum(after - 1, 0), after])]
    distances = np.abs(second_s[candidates] - first_s)
    near = np.flatnonzero(distances.min(axis=0) <= MAX_TIME_DIFFERENCE_S)
    return near, candidates[distances.argmin(axis=0)[near], near]


def align(source: Array, target: Array, with_scale: bool) -> tuple[float, Array, Array]:
    """Scale, rotation and shift that bring points nearest to their targets (Umeyama, 1991)."""
    source_mean, target_mean = source.mean(axis=0), target.mean(axis=0)
    centred = source - source_mean
    left, spread, right = np.linalg.svd((target - target_mean).T @ centred)
    signs = np.array([1.0, 1.0, np.sign(np.linalg.det(left @ right))])
    rotation = (left * signs) @ right
    scale = float(spread @ signs / np.sum(centred**2)) if with_scale else 1.0
    return scale, rotation, target_mean - scale * rotation @ source_mean
