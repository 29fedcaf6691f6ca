"""Bundle adjustment by Levenberg-Marquardt, for the local and the global map alike."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from slam_core import work
from slam_core.arrays import Array, kernel
from slam_core.geometry import retract
from slam_core.optimise import schur
from slam_core.optimise.skyline import Skyline

HUBER_PX = 1.2  # about four times the error of an aligned patch on real images
_MAX_REJECTED = 4
_RIDGE = 1e-6  # on the diagonal, so that a state that nothing measures stays where it is


class _Pace(NamedTuple):
    initial_damping: float
    least_damping: float
    depth_damping: float
    uphill_steps: int  # taken on trust, before going back to the best estimate


_CAREFUL = _Pace(1e-7, 1e-10, schur.DEPTH_DAMPING, 0)
# A change of calibration bends and rescales a whole map, at almost no cost in pixels. Any damping
# stops that, and the first step of such a move raises the cost until the next one tidies up.
_BOLD = _Pace(1e-12, 1e-12, 1e-4, 2)


@dataclass
class Bundle:
    """Cameras in time order, landmarks, and the observations grouped by landmark."""

    poses: Array  # (cameras, 4, 4) world_from_camera
    free_cameras: Array  # (cameras,) bool
    points: Array  # (landmarks, 3)
    free_points: Array  # (landmarks,) bool
    starts: Array  # (landmarks + 1,) where each landmark's observations begin
    cameras: Array  # (observations,)
    measurements: Array  # (observations, 7) as `sensors.lens` describes them
    motions: Array | None = None  # (cameras, 9) velocity, gyroscope and accelerometer bias
    order: Array | None = None  # elimination order of the free cameras; None for time order
    terms: Array = field(default_factory=lambda: np.zeros(0))  # of the rigs that are refined

    @property
    def estimate(self) -> schur.Estimate:
        return schur.Estimate(self.poses, self.points, self.free_points)

    @property
    def observations(self) -> schur.Observations:
        return schur.Observations(self.starts, self.cameras, self.measurements)

    def errors_px(self) -> Array:
        """The reprojection error of each observation."""
        return self.all_errors_px()[0]

    def all_errors_px(self) -> Array:
        """Errors (2, observations): reprojection in the first row, depth in the second."""
        out = np.empty((2, len(self.cameras)))
        schur.write_errors(self.estimate, self.observations, HUBER_PX, out)
        return out


class Linearised(NamedTuple):
    """Weighted residuals (n, m) and their derivatives (n, m, 6 or 15) by two cameras' states."""

    residuals: Array
    by_first: Array
    by_second: Array
    by_terms: Array | None = None  # (n, m, all of the bundle's terms), if it depends on any


class Factors(Protocol):
    """A batch of binary factors, each between the cameras `first[i]` and `second[i]`."""

    first: Array
    second: Array

    def linearise(self, bundle: Bundle) -> Linearised: ...


class Calibration(Protocol):
    """The calibration as further unknowns; see `self_calibration`."""

    free: Array  # the indices of the bundle's terms that may move

    def prior_cost(self, bundle: Bundle) -> float: ...

    def derivatives(self, bundle: Bundle) -> Array:
        """Those of the observations' residuals (observations, 3, free terms). The last terms may
        be left out, if no residual depends on them."""

    def solve(self, bundle: Bundle, information: Array, gradient: Array) -> Array:
        """The free terms' step, from their equations with all other unknowns eliminated."""

    def move(self, bundle: Bundle, step: Array) -> None:
        """Replace the bundle's terms, and its measurements with them."""


def adjust(
    bundle: Bundle,
    iterations: int,
    factors: Sequence[Factors] = (),
    tolerance: float = 1e-3,
    huber_px: float = HUBER_PX,
    calibration: Calibration | None = None,
) -> float:
    """Optimise in place until a step gains less than `tolerance` of the cost; return the cost.

    If the `calibration` has no reason to move, the bundle is left as it is.
    """
    pace = _CAREFUL if calibration is None else _BOLD
    system = _ReducedCameraSystem(bundle, factors, huber_px, calibration, pace)
    cost, linearised = system.evaluate()
    best, best_linearised = dict(vars(bundle)), linearised
    damping, rejected, uphill, new_cost = pace.initial_damping, 0, 0, cost
    first_terms = None if calibration is None else bundle.terms
    while iterations > 0 and rejected < _MAX_REJECTED:
        stepped = system.step(linearised, damping)
        if stepped and bundle.terms is first_terms:
            vars(bundle).update(best)
            break
        last_cost = new_cost
        new_cost, linearised = system.evaluate() if stepped else (np.inf, linearised)
        converged = abs(cost - new_cost) <= tolerance * cost
        if new_cost <= cost:
            cost, best, best_linearised = new_cost, dict(vars(bundle)), linearised
            iterations, uphill = iterations - 1, 0
            damping = max(damping / 30, pace.least_damping)
        elif uphill and abs(last_cost - new_cost) <= tolerance * cost:  # it settled higher up
            vars(bundle).update(best)
            break
        elif np.isfinite(new_cost) and uphill < pace.uphill_steps and not rejected:
            uphill, converged = uphill + 1, False
        else:
            vars(bundle).update(best)
            linearised, rejected = best_linearised, rejected + 1
            damping = max(damping * 100, 1e-5)
        if converged:
            break
    return cost


class _ReducedCameraSystem:
    """The normal equations of one bundle, with the landmarks eliminated."""

    def __init__(
        self,
        bundle: Bundle,
        factors: Sequence[Factors],
        huber_px: float,
        calibration: Calibration | None,
        pace: _Pace,
    ) -> None:
        self._calibration, self._pace = calibration, pace
        self._bundle, self._factors, self._huber_px = bundle, factors, huber_px
        self._state_size = 6 if bundle.motions is None else 15
        self._order = np.flatnonzero(bundle.free_cameras) if bundle.order is None else bundle.order
        self._columns = np.full(len(bundle.poses), -1)
        self._columns[self._order] = np.arange(len(self._order)) * self._state_size
        work.count("bundle")
        work.count("bundle_observation", len(bundle.cameras))
        self._errors = np.empty((2, len(bundle.cameras)))
        self._matrix = Skyline(self._envelope())
        self._eliminated = schur.Eliminated(
            camera_columns=self._columns[bundle.cameras],
            couplings=np.empty((len(bundle.cameras) if len(self._order) else 0, 3, 6)),
            inverses=np.ones((len(bundle.points), 3, 3)),
            whitened=np.empty((len(bundle.points), 3)),
        )

    def _envelope(self) -> Array:
        """The column of the first non-zero in each row of the reduced matrix."""
        bundle, columns = self._bundle, self._columns
        linked = columns.copy()
        for factor in self._factors:
            for one, other in ((factor.first, factor.second), (factor.second, factor.first)):
                free = columns[other] >= 0
                np.minimum.at(linked, one[free], columns[other[free]])
        covisible = linked.copy()
        self._pairs = schur.write_envelope(
            bundle.observations, columns, bundle.free_points, covisible
        )
        first = np.where(np.arange(self._state_size) < 6, covisible[:, None], linked[:, None])
        return first[self._order].ravel()

    def _count_step(self) -> None:
        work.count("bundle_step")
        work.count("step_observation", len(self._bundle.cameras))
        work.count("step_factor", sum(len(factor.first) for factor in self._factors))
        work.count("schur_pair", self._pairs)

    def evaluate(self) -> tuple[float, list[Linearised]]:
        bundle = self._bundle
        cost = schur.write_errors(
            bundle.estimate, bundle.observations, self._huber_px, self._errors
        )
        linearised = [factor.linearise(bundle) for factor in self._factors]
        factor_cost = sum(0.5 * np.square(linear.residuals).sum() for linear in linearised)
        if self._calibration is not None:
            factor_cost += self._calibration.prior_cost(self._bundle)
        return float(cost + factor_cost), linearised

    def step(self, linearised: list[Linearised], damping: float) -> bool:
        """Take one damped step, replacing the state arrays; False if Cholesky fails."""
        bundle, matrix = self._bundle, self._matrix
        self._count_step()
        matrix.values.fill(0.0)
        system = schur.CameraSystem(matrix.values, matrix.offsets, np.zeros(len(matrix.first)))
        options = schur.Options(self._huber_px, damping, self._pace.depth_damping)
        schur.eliminate_landmarks(
            bundle.estimate, bundle.observations, options, system, self._eliminated
        )
        for factor, linear in zip(self._factors, linearised, strict=True):
            pairs = np.column_stack([self._columns[factor.first], self._columns[factor.second]])
            jacobian = np.concatenate([linear.by_first, linear.by_second], axis=2)
            jacobian_t = jacobian.transpose(0, 2, 1)
            _add_factors(
                pairs, jacobian_t @ jacobian, jacobian_t @ linear.residuals[:, :, None], system
            )
        matrix.values[matrix.diagonal] = matrix.values[matrix.diagonal] * (1 + damping) + _RIDGE
        steps = matrix.solve(-system.gradient)
        if steps is None:
            return False
        if self._calibration is not None:
            steps = self._step_calibration(self._calibration, linearised, steps)
        bundle.points = bundle.points.copy()
        moves = schur.landmark_steps(bundle.starts, bundle.free_points, self._eliminated, steps)
        all_steps = np.zeros((len(bundle.poses), self._state_size))
        all_steps[self._order] = steps.reshape(-1, self._state_size)
        poses = retract(bundle.poses, all_steps)
        if self._calibration is None:
            schur.move_landmarks(bundle.estimate, bundle.observations, moves)
        else:
            taken = schur.Steps(all_steps, moves, self._eliminated.inverses[:, 2, 2] ** -2)
            schur.carry_landmarks(bundle.estimate, bundle.observations, taken, poses)
        bundle.poses = poses
        if bundle.motions is not None:
            bundle.motions = bundle.motions + all_steps[:, 6:]
        return True

    def _step_calibration(
        self, calibration: Calibration, linearised: list[Linearised], steps: Array
    ) -> Array:
        """Move the calibration, given the cameras' steps if it stayed; return their steps now."""
        border = self._border(calibration, linearised)
        responses = np.array([self._matrix.solve_again(each) for each in border.by_cameras])
        information = border.hessian - responses @ border.by_cameras.T
        gradient = border.gradient + border.by_cameras @ steps
        step = calibration.solve(self._bundle, information, gradient)
        self._eliminated.whitened[:] += np.einsum("nki,k->ni", border.couplings, step)
        if step.any():
            calibration.move(self._bundle, step)
        return steps - step @ responses

    def _border(self, calibration: Calibration, linearised: list[Linearised]) -> schur.Border:
        bundle, terms = self._bundle, len(calibration.free)
        work.count("border_entry", len(bundle.cameras) * terms)
        border = schur.Border(
            by_cameras=np.zeros((terms, len(self._matrix.first))),
            hessian=np.zeros((terms, terms)),
            gradient=np.zeros(terms),
            couplings=np.zeros((len(bundle.points), terms, 3)),
        )
        schur.write_border(
            bundle.estimate,
            bundle.observations,
            calibration.derivatives(bundle),
            self._huber_px,
            self._eliminated,
            border,
        )
        for factor, linear in zip(self._factors, linearised, strict=True):
            if linear.by_terms is None:
                continue
            by_terms = linear.by_terms[:, :, calibration.free]
            border.hessian[:] += np.einsum("nmi,nmj->ij", by_terms, by_terms)
            border.gradient[:] += np.einsum("nmi,nm->i", by_terms, linear.residuals)
            for cameras, by_state in (
                (factor.first, linear.by_first),
                (factor.second, linear.by_second),
            ):
                free = self._columns[cameras] >= 0
                rows = self._columns[cameras[free], None] + np.arange(by_state.shape[2])
                np.add.at(border.by_cameras.T, rows, by_state[free].mT @ by_terms[free])
        return border


@kernel
def _add_factors(
    pairs: Array, hessians: Array, gradients: Array, system: schur.CameraSystem
) -> None:
    """Add each factor's J'J and J'r at the first columns of its pair of cameras."""
    values, offsets, gradient = system
    size = hessians.shape[1] // 2
    for factor in range(len(pairs)):
        for i in range(2 * size):
            if pairs[factor, i // size] < 0:
                continue
            row = pairs[factor, i // size] + i % size
            gradient[row] += gradients[factor, i, 0]
            for side in range(2):
                column = pairs[factor, side]
                if column >= 0:
                    for j in range(min(size, row - column + 1)):
                        values[offsets[row] + column + j] += hessians[factor, i, side * size + j]
