"""Accuracy over every frame that has ground truth, whether it got a pose or not.

The curve is the share of those frames whose position is within a distance of the truth, and the
score is its mean over the logarithm of the distance. Two choices keep it from being fooled:

- The distances are shares of the path's radius, which is the ATE of an estimate that never moves.
  With fixed distances, any guess on a desk would beat good tracking on a drive.
- The alignment is the one that scores best. Under least squares a few bad poses spoil the good
  ones, so that losing them would pay.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from slam_core.arrays import Array
from testbed.scoring.ate import MIN_PAIRS, SAME_FRAME_S, Similarity, align, nearest
from testbed.scoring.trajectory import Trajectory

# The curve's distances, as shares of the radius: ten for each factor of ten.
DISTANCES = np.logspace(-3, 0, 31)
# A camera that stays within this hardly moved, and no ground truth is a thousand times finer.
_MIN_RADIUS_M = 0.1
# The search starts from the fits of the whole, of its halves, and so on, and refines the best.
_PIECES = (1, 2, 4, 8, 16)
_ROUGH_STEPS, _FINE_STEPS, _REFINED_STARTS = 4, 40, 4
_MOST_SEARCHED = 2000  # poses, evenly spread


@dataclass(frozen=True)
class AllFrames:
    """The error of each frame that has ground truth: infinite if it has no pose."""

    errors_m: Array
    radius_m: float

    @property
    def score(self) -> float:
        """From 0 to 1."""
        return _credit(self.errors_m / self.radius_m)

    @property
    def shares(self) -> Array:
        """The share of the frames within each of `DISTANCES`."""
        limits_m = DISTANCES * self.radius_m
        return np.searchsorted(np.sort(self.errors_m), limits_m, "right") / len(self.errors_m)


def all_frames(
    estimate: Trajectory | None, truth: Trajectory, frame_times_s: Array, with_scale: bool
) -> AllFrames | None:
    """Score the estimate on the given frames. None if none of them has ground truth."""
    frames, rows = nearest(frame_times_s, truth.times_s)
    if not len(frames):
        return None
    true = truth.positions[rows]
    radius_m = max(float(np.sqrt(true.var(axis=0).sum())), _MIN_RADIUS_M)
    errors_m = np.full(len(frames), np.inf)
    if estimate is not None:
        posed, ours = nearest(frame_times_s[frames], estimate.times_s, SAME_FRAME_S)
        if len(posed) >= MIN_PAIRS:
            source, target = estimate.positions[ours], true[posed]
            every = -(-len(posed) // _MOST_SEARCHED)
            best = _Search(source[::every], target[::every], with_scale, radius_m).best()
            errors_m[posed] = np.linalg.norm(best.of_points(source) - target, axis=1)
    return AllFrames(errors_m, radius_m)


def _credit(errors: Array) -> float:
    """For errors in radii: the mean share of the curve's logarithmic range that lies above them."""
    clipped = np.clip(errors, DISTANCES[0], DISTANCES[-1])
    return float(np.mean(np.log(DISTANCES[-1] / clipped)) / np.log(DISTANCES[-1] / DISTANCES[0]))


@dataclass(frozen=True)
class _Search:
    """Finds the alignment with the best score, by iteratively reweighted least squares."""

    source: Array
    target: Array
    with_scale: bool
    radius_m: float

    def best(self) -> Similarity:
        rough = [self._refined(start, _ROUGH_STEPS) for start in self._starts()]
        rough.sort(key=self._score, reverse=True)
        fine = (self._refined(start, _FINE_STEPS) for start in rough[:_REFINED_STARTS])
        return max(fine, key=self._score)

    def _starts(self) -> Iterator[Similarity]:
        for pieces in _PIECES:
            for rows in np.array_split(np.arange(len(self.source)), pieces):
                if len(rows) >= MIN_PAIRS:
                    yield align(self.source[rows], self.target[rows], self.with_scale)

    def _errors(self, alignment: Similarity) -> Array:
        offsets = alignment.of_points(self.source) - self.target
        return np.sqrt(np.einsum("ni,ni->n", offsets, offsets)) / self.radius_m

    def _score(self, alignment: Similarity) -> float:
        return _credit(self._errors(alignment))

    def _refined(self, alignment: Similarity, steps: int) -> Similarity:
        """Least squares with weights 1 / error² lowers the sum of the errors' logarithms."""
        errors = self._errors(alignment)
        best, best_score = alignment, _credit(errors)
        for _ in range(steps):
            weights = (errors < DISTANCES[-1]) / np.maximum(errors, DISTANCES[0]) ** 2
            if not weights.any():
                break
            alignment = align(self.source, self.target, self.with_scale, weights)
            errors = self._errors(alignment)
            if (score := _credit(errors)) > best_score:
                best, best_score = alignment, score
        return best
