"""Self-calibration: the terms of each rig's `Refinement` as further unknowns of a bundle.

Most calibrations are right, and a few are clearly wrong in one respect. So the prior is a spike
and slab: a group of terms is exactly zero unless freeing it lowers the cost by more than a fixed
penalty, and once free it has a wide Gaussian prior. A group that the motion does not observe cannot
lower the cost, so it stays as given.

The errors of real images are correlated: a rolling shutter, blur and template drift act on many
corners alike. The evidence therefore grows more slowly than the normal equations claim, and the
whole prior is weighted in proportion to the cost that the images leave.
"""

from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from slam_core import work
from slam_core.arrays import Array
from slam_core.optimise import schur
from slam_core.optimise.bundle import HUBER_PX, Bundle
from slam_core.sensors import refinement as terms_of
from slam_core.sensors.refinement import TERMS, Refinement, remeasure, residual_derivatives
from slam_core.sensors.rig import Rig

# Each group of terms, with its standard deviation once it is free.
_GROUPS = (
    (terms_of.FOCAL, 0.05),
    (terms_of.DISTORTION, 0.06),
    (terms_of.RIGHT_ROTATION, 0.01),  # radians
    (terms_of.IMU_ROTATION, 0.3),
    (terms_of.IMU_OFFSET, 0.02),  # seconds
)
_PENALTY = 8.0  # for one term, that is four standard errors if the images err by a pixel
_PENALTY_SHARE = 0.0016  # of the cost, if that is more
# Measured depths leave a wrong focal length little drift to cause, and their own faults, which
# can come to 2 % of the cost, pull on it. It would then set the map's scale wrongly.
_FOCAL_SHARE_WITH_DEPTH = 0.03
_KEPT_FOCAL_SHARE_WITH_DEPTH = 0.025  # or those faults would keep what a small map let in
_KEPT_SHARE = 0.5  # of the penalty, for a group that is free already, so that it does not flicker
_LEAST_GAIN = 1e-4  # of the cost. For less, it is not worth remeasuring the maps of both sides


class CalibratedRig(NamedTuple):
    """A rig whose calibration is to be refined. If it has an IMU, the bundle needs its factors."""

    refinement: Refinement
    cameras: Array  # the mask of its own among the bundle's cameras


class SelfCalibration:
    """Gives a bundle the terms of these rigs, one rig after the other. Adjust it first."""

    def __init__(self, bundle: Bundle, rigs: list[CalibratedRig]) -> None:
        self._rigs = rigs
        self._measurements = bundle.measurements
        self._rows: list[Array | slice] = [
            slice(None) if each.cameras.all() else np.flatnonzero(each.cameras[bundle.cameras])
            for each in rigs
        ]
        bundle.terms = np.concatenate([each.refinement.terms for each in rigs])
        indices = np.arange(len(bundle.terms)).reshape(-1, TERMS)
        # Outliers are capped, since a wrong loop or a lost tracker says nothing against the lens.
        cost = 0.5 * float(np.square(np.minimum(bundle.all_errors_px(), HUBER_PX)).sum())
        weight = max(cost * _PENALTY_SHARE / _PENALTY, 1.0)
        self._first_terms, self._least_gain = bundle.terms, _LEAST_GAIN * cost
        groups = [
            (own[group], weight / sigma**2, _penalty(rig.refinement, group, cost))
            for own, rig in zip(indices, rigs, strict=True)
            for group, sigma in _GROUPS
            if _has_group(rig.refinement.given, group)
        ]
        members, precisions, penalties = zip(*groups, strict=True)
        self.free = np.concatenate(members)
        self._group_of = np.repeat(np.arange(len(groups)), [len(each) for each in members])
        self._precisions = np.array(precisions)[self._group_of]
        self._penalties = np.array(penalties)

    def refinements(self, bundle: Bundle) -> list[Refinement]:
        """Each rig's refinement, as the bundle has it now."""
        pairs = zip(self._rigs, bundle.terms.reshape(-1, TERMS), strict=True)
        return [
            old if np.array_equal(old.terms, terms) else Refinement(old.given, terms.copy())
            for (old, _), terms in pairs
        ]

    def prior_cost(self, bundle: Bundle) -> float:
        terms = bundle.terms[self.free]
        return self._prior_cost(terms) if terms_of.is_plausible(bundle.terms) else np.inf

    def derivatives(self, bundle: Bundle) -> Array:
        points = np.empty((len(bundle.cameras), 3))
        schur.write_points_in_cameras(bundle.estimate, bundle.observations, points)
        parts = [
            residual_derivatives(each.rig, bundle.measurements[rows], points[rows])
            for each, rows in zip(self.refinements(bundle), self._rows, strict=True)
        ]
        if len(parts) == 1 and len(parts[0]) == len(points):
            return parts[0]
        out = np.zeros((len(points), 3, len(self.free)))
        for index, (rows, own) in enumerate(zip(self._rows, parts, strict=True)):
            first = int(np.searchsorted(self.free, index * TERMS))
            out[rows, :, first : first + own.shape[2]] = own
        return out

    def solve(self, bundle: Bundle, information: Array, gradient: Array) -> Array:
        """The step to the best choice of free groups. Each rig's are tried in every combination."""
        terms = bundle.terms[self.free]
        pull = information @ terms - gradient
        posterior = information + np.diag(self._precisions)

        @cache
        def fit(groups: frozenset[int]) -> tuple[float, Array]:
            work.count("calibration_fit")
            used = [i for i, group in enumerate(self._group_of.tolist()) if group in groups]
            new = np.zeros(len(terms))
            new[used] = np.linalg.solve(posterior[used][:, used], pull[used])
            return float(new @ (0.5 * information @ new - pull)) + self._prior_cost(new), new

        def cost(groups: frozenset[int]) -> float:
            return fit(groups)[0]

        def improved(groups: frozenset[int], first_rig: int) -> frozenset[int]:
            for rig in np.roll(range(len(self._rigs)), -first_rig).tolist():
                own = sorted(set(self._group_of[self.free // TERMS == rig].tolist()))
                subsets = (each for size in range(len(own) + 1) for each in combinations(own, size))
                groups = min((groups.difference(own).union(each) for each in subsets), key=cost)
            return groups

        # Shared landmarks show that two lenses differ far better than which of them is wrong, so
        # every rig gets its turn at explaining the errors first.
        choices = [improved(frozenset(np.flatnonzero(self._in_use(terms)).tolist()), 0)]
        choices += [improved(frozenset(), rig) for rig in range(len(self._rigs))]
        best, new = fit(min(choices, key=cost))
        now = float(terms @ (0.5 * information @ terms - pull)) + self._prior_cost(terms)
        stays = bundle.terms is self._first_terms and now - best < self._least_gain
        return np.zeros(len(terms)) if stays else new - terms

    def move(self, bundle: Bundle, step: Array) -> None:
        bundle.terms = bundle.terms.copy()
        bundle.terms[self.free] += step
        bundle.measurements = self._measurements.copy()
        for rig, rows, new in zip(self._rigs, self._rows, self.refinements(bundle), strict=True):
            old = rig.refinement.rig
            bundle.measurements[rows] = remeasure(self._measurements[rows], old, new.rig)

    def _in_use(self, terms: Array) -> Array:
        return np.bincount(self._group_of, terms != 0) > 0

    def _prior_cost(self, terms: Array) -> float:
        return float(0.5 * self._precisions @ terms**2 + self._penalties @ self._in_use(terms))


def _has_group(rig: Rig, group: slice) -> bool:
    if group == terms_of.RIGHT_ROTATION:
        return rig.right is not None
    return rig.imu is not None or group not in (terms_of.IMU_ROTATION, terms_of.IMU_OFFSET)


def _penalty(refinement: Refinement, group: slice, cost: float) -> float:
    is_free = refinement.terms[group].any()
    penalty = max(_PENALTY, cost * _PENALTY_SHARE) * (_KEPT_SHARE if is_free else 1.0)
    if group == terms_of.FOCAL and refinement.given.measures_depth:
        share = _KEPT_FOCAL_SHARE_WITH_DEPTH if is_free else _FOCAL_SHARE_WITH_DEPTH
        return max(penalty, cost * share)
    return penalty
