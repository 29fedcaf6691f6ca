"""Bundle adjustment by Levenberg-Marquardt, for the local and the global map alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from slam_core import work
from slam_core.arrays import Array, kernel
from slam_core.geometry import retract
from slam_core.optimise import schur
from slam_core.optimise.skyline import Skyline

HUBER_PX = 1.2  # about four times the error of an aligned patch on real images
_INITIAL_DAMPING = 1e-7
_MAX_REJECTED = 4
_RIDGE = 1e-6  # on the diagonal, so that a state that nothing measures stays where it is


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
        schur.write_errors(self.estimate, self.observations, out)
        return out


class Linearised(NamedTuple):
    """Weighted residuals (n, m) and their derivatives (n, m, 6 or 15) by two cameras' states."""

    residuals: Array
    by_first: Array
    by_second: Array


class Factors(Protocol):
    """A batch of binary factors, each between the cameras `first[i]` and `second[i]`."""

    first: Array
    second: Array

    def linearise(self, bundle: Bundle) -> Linearised: ...


def adjust(
    bundle: Bundle,
    iterations: int,
    factors: Sequence[Factors] = (),
    tolerance: float = 1e-3,
    huber_px: float = HUBER_PX,
) -> float:
    """Optimise in place until a step gains less than `tolerance` of the cost; return the cost."""
    system = _ReducedCameraSystem(bundle, factors, huber_px)
    cost, linearised = system.evaluate()
    damping, rejected = _INITIAL_DAMPING, 0
    while iterations > 0 and rejected < _MAX_REJECTED:
        before = bundle.poses, bundle.points, bundle.motions
        stepped = system.step(linearised, damping)
        new_cost, new_linearised = system.evaluate() if stepped else (np.inf, linearised)
        converged = abs(cost - new_cost) <= tolerance * cost
        if new_cost <= cost:
            cost, linearised, iterations = new_cost, new_linearised, iterations - 1
            damping = max(damping / 30, 1e-10)
        else:
            bundle.poses, bundle.points, bundle.motions = before
            damping, rejected = max(damping * 100, 1e-5), rejected + 1
        if converged:
            break
    return cost


class _ReducedCameraSystem:
    """The normal equations of one bundle, with the landmarks eliminated."""

    def __init__(self, bundle: Bundle, factors: Sequence[Factors], huber_px: float) -> None:
        self._bundle, self._factors, self._huber_px = bundle, factors, huber_px
        self._state_size = 6 if bundle.motions is None else 15
        self._order = np.flatnonzero(bundle.free_cameras) if bundle.order is None else bundle.order
        self._columns = np.full(len(bundle.poses), -1)
        self._columns[self._order] = np.arange(len(self._order)) * self._state_size
        work.count("bundle")
        work.count("bundle_observation", len(bundle.cameras))
        self._matrix = Skyline(self._envelope())
        self._eliminated = schur.Eliminated(
            camera_columns=self._columns[bundle.cameras],
            couplings=np.empty((len(bundle.cameras) if len(self._order) else 0, 3, 6)),
            cholesky=np.empty((len(bundle.points), 3, 3)),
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
        schur.write_envelope(bundle.observations, columns, bundle.free_points, covisible)
        first = np.where(np.arange(self._state_size) < 6, covisible[:, None], linked[:, None])
        return first[self._order].ravel()

    def _count_step(self) -> None:
        work.count("bundle_step")
        work.count("step_observation", len(self._bundle.cameras))
        work.count("step_factor", sum(len(factor.first) for factor in self._factors))
        if columns := len(self._matrix.first):
            work.count("schur_pair", int(np.square(np.diff(self._bundle.starts)).sum()))
            work.count("cholesky_product", len(self._matrix.values) ** 2 / columns)

    def evaluate(self) -> tuple[float, list[Linearised]]:
        errors = self._bundle.all_errors_px().ravel()
        clipped = np.minimum(errors, self._huber_px)
        linearised = [factor.linearise(self._bundle) for factor in self._factors]
        cost = clipped @ (errors - 0.5 * clipped)
        factor_cost = sum(0.5 * np.square(linear.residuals).sum() for linear in linearised)
        return float(cost + factor_cost), linearised

    def step(self, linearised: list[Linearised], damping: float) -> bool:
        """Take one damped step, replacing the state arrays; False if Cholesky fails."""
        bundle, matrix = self._bundle, self._matrix
        self._count_step()
        matrix.values.fill(0.0)
        system = schur.CameraSystem(matrix.values, matrix.offsets, np.zeros(len(matrix.first)))
        options = schur.Options(self._huber_px, damping)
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
        bundle.points = bundle.points.copy()
        schur.step_landmarks(bundle.estimate, bundle.observations, self._eliminated, steps)
        all_steps = np.zeros((len(bundle.poses), self._state_size))
        all_steps[self._order] = steps.reshape(-1, self._state_size)
        bundle.poses = retract(bundle.poses, all_steps)
        if bundle.motions is not None:
            bundle.motions = bundle.motions + all_steps[:, 6:]
        return True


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
