"""Batch smoothing of IMU samples and ground truth that jitters and has gaps.

Images rendered along raw motion capture would shake in ways that the IMU never measured. Here the
IMU gives the fast part of the motion and the ground truth the slow part, and the IMU bridges gaps.
There is one state an IMU sample. Rotations are fitted first, which leaves a linear problem in the
positions.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation, Slerp

from slam_core.arrays import Array
from slam_core.sensors.rig import GRAVITY_MPS2, ImuNoise
from testbed.render.scenario import Motion
from testbed.scoring.trajectory import Trajectory
from testbed.text.numeric_table import interpolate

# How far ground truth may be off, as a mean over one second. Its errors last longer than a sample.
_TRUTH_SIGMA_M = 0.001
_TRUTH_SIGMA_RAD = 0.002
# A pose further from the fit than this loses weight: markers get confused around gaps.
_OUTLIER_M = 0.03
_OUTLIER_RAD = 0.03
_BIAS_SIGMA = 1.0  # a weak prior, for motions that never tell bias from gravity
_TILT_SIGMA_MPS2 = 0.1  # the ground truth's z axis is vertical to about half a degree
_ITERATIONS = 3

_Equations = tuple[sparse.csr_array, Array]
_IDENTITY = np.eye(3)


def smooth_motion(imu: Array, noise: ImuNoise, truth: Trajectory) -> Motion:
    """The motion at the times of the IMU samples (n, 7). The truth's z axis must point up."""
    truth = truth.between(imu[0, 0], imu[-1, 0])
    rotations, gyro_biases = _fit_rotations(imu, noise, truth)
    states = _fit_positions(imu, noise, truth, rotations)
    rates = np.column_stack([states[:, 3:6], gyro_biases, states[:, 6:9]])
    return Motion(imu[:, 0], rotations, states[:, :3], rates)


class _LinearSystem:
    """Linear equations in 3-vectors: `size` of them for each time, and one shared by all times."""

    def __init__(self, times_s: Array, size: int, truth_s: Array) -> None:
        self.size = size
        self.steps_s = np.diff(times_s)[:, None]
        self.now = np.arange(len(times_s) - 1) * size  # each step's first unknown
        self.next = self.now + size
        self.shared = len(times_s) * size
        before = np.clip(np.searchsorted(times_s, truth_s) - 1, 0, len(times_s) - 2)
        share = ((truth_s - times_s[before]) / self.steps_s[before, 0])[:, None, None]
        self._at_truth = [
            (before * size, (1 - share) * _IDENTITY),
            ((before + 1) * size, share * _IDENTITY),
        ]
        self._truth_step_s = float(np.median(np.diff(truth_s)))

    def equations(
        self, terms: list[tuple[Array, Array]], target: Array, sigma: Array | float
    ) -> _Equations:
        """For each row of `target`: the sum of 3x3 blocks times unknowns equals it."""
        count = len(target)
        weights = np.broadcast_to(1 / sigma, (count, 1))
        shape = (3 * count, 3 * self.shared + 3)
        matrix = sparse.csr_array(shape)
        for unknowns, blocks in terms:
            layout = (blocks * weights[:, :, None], unknowns, np.arange(count + 1))
            matrix += sparse.bsr_array(layout, shape=shape).tocsr()
        return matrix, (target * weights).ravel()

    def drift(self, offset: int, target: Array, density: float) -> _Equations:
        """Random-walk factors: an unknown changes by `target` in each step."""
        terms = [(self.next + offset, _IDENTITY), (self.now + offset, -_IDENTITY)]
        return self.equations(terms, target, density * np.sqrt(self.steps_s))

    def prior(self, unknown: int, value: Array, sigma: float) -> _Equations:
        """A Gaussian prior on one unknown."""
        return self.equations([(np.array([unknown]), _IDENTITY)], value[None], sigma)

    def truth(self, target: Array, sigma: float, outlyingness: Array) -> _Equations:
        """Ground-truth factors on each time's first unknown, interpolated, with a Cauchy loss."""
        sigmas = sigma * np.sqrt((1 + outlyingness**2) / self._truth_step_s)
        return self.equations(self._at_truth, target, sigmas[:, None])

    def solve(self, *equations: _Equations) -> Array:
        """The least-squares unknowns, one row a time."""
        matrix = sparse.vstack([matrix for matrix, _ in equations], format="csr")
        target = np.concatenate([target for _, target in equations])
        # In this order the normal matrix is a band with a border, and needs no pivoting.
        factors = splu((matrix.T @ matrix).tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0)
        solution = factors.solve(matrix.T @ target)
        solution += factors.solve(matrix.T @ (target - matrix @ solution))  # undoes rounding
        return solution[:-3].reshape(-1, 3 * self.size)


def _fit_rotations(imu: Array, noise: ImuNoise, truth: Trajectory) -> tuple[Rotation, Array]:
    """Rotations and gyroscope biases, by Gauss-Newton with world-frame perturbations."""
    system = _LinearSystem(imu[:, 0], 2, truth.times_s)
    measured = Rotation.from_matrix(truth.poses[:, :3, :3])
    increments = (imu[:-1, 1:4] + imu[1:, 1:4]) / 2 * system.steps_s
    rotations = _first_rotations(imu[:, 0], increments, truth.times_s, measured)
    biases = np.zeros((len(imu), 3))
    for _ in range(_ITERATIONS + 1):
        predicted = rotations[:-1] * Rotation.from_rotvec(increments - biases[:-1] * system.steps_s)
        terms = [
            (system.next, _IDENTITY),
            (system.now, -_IDENTITY),
            (system.now + 1, predicted.as_matrix() * system.steps_s[:, :, None]),
        ]
        gyro_residuals = (predicted * rotations[1:].inv()).as_rotvec()
        errors = (measured * Slerp(imu[:, 0], rotations)(truth.times_s).inv()).as_rotvec()
        step = system.solve(
            system.equations(terms, gyro_residuals, noise.gyro_noise * np.sqrt(system.steps_s)),
            system.drift(1, -np.diff(biases, axis=0), noise.gyro_walk),
            system.truth(errors, _TRUTH_SIGMA_RAD, np.linalg.norm(errors, axis=1) / _OUTLIER_RAD),
            system.prior(system.shared, np.zeros(3), 1.0),  # not used here
        )
        rotations = Rotation.from_rotvec(step[:, :3]) * rotations
        biases += step[:, 3:]
    return rotations, biases


def _first_rotations(
    times_s: Array, increments: Array, truth_s: Array, measured: Rotation
) -> Rotation:
    """The integrated gyroscope, corrected to pass through every measured rotation."""
    matrices = np.concatenate([_IDENTITY[None], Rotation.from_rotvec(increments).as_matrix()])
    for index in range(1, len(matrices)):
        matrices[index] = matrices[index - 1] @ matrices[index]
    integrated = Rotation.from_matrix(matrices)
    correction = Slerp(truth_s, measured * Slerp(times_s, integrated)(truth_s).inv())
    return correction(np.clip(times_s, truth_s[0], truth_s[-1])) * integrated


def _fit_positions(imu: Array, noise: ImuNoise, truth: Trajectory, rotations: Rotation) -> Array:
    """Position, velocity and accelerometer bias; gravity is the shared unknown."""
    system = _LinearSystem(imu[:, 0], 3, truth.times_s)
    steps = system.steps_s[:, :, None]
    matrices, forces = rotations.as_matrix(), rotations.apply(imu[:, 4:7].copy())
    zeros = np.zeros((len(imu) - 1, 3))
    sigma_mps = noise.accel_noise * np.sqrt(system.steps_s)
    position_terms = [
        (system.next, _IDENTITY),
        (system.now, -_IDENTITY),
        (system.now + 1, -steps / 2 * _IDENTITY),
        (system.next + 1, -steps / 2 * _IDENTITY),
    ]
    velocity_terms = [
        (system.next + 1, _IDENTITY),
        (system.now + 1, -_IDENTITY),
        (system.now + 2, (matrices[:-1] + matrices[1:]) / 2 * steps),
        (np.full(len(zeros), system.shared), -steps * _IDENTITY),
    ]
    physics = (
        system.equations(position_terms, zeros, sigma_mps * system.steps_s),
        system.equations(
            velocity_terms, (forces[:-1] + forces[1:]) / 2 * system.steps_s, sigma_mps
        ),
        system.drift(2, zeros, noise.accel_walk),
        system.prior(2, np.zeros(3), _BIAS_SIGMA),
        system.prior(system.shared, np.array([0, 0, -GRAVITY_MPS2]), _TILT_SIGMA_MPS2),
    )
    errors_m = np.zeros(len(truth.times_s))
    for _ in range(_ITERATIONS):
        states = system.solve(
            *physics, system.truth(truth.positions, _TRUTH_SIGMA_M, errors_m / _OUTLIER_M)
        )
        fitted = interpolate(truth.times_s, imu[:, 0], states[:, :3])
        errors_m = np.linalg.norm(fitted - truth.positions, axis=1)
    return states
