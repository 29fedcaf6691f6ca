"""IMU samples and their preintegration between two times.

A sample is (time, gyroscope, accelerometer). A bias is (gyroscope, accelerometer). Errors of a
preintegrated motion are ordered (position, rotation, velocity), like a camera's state.

Each step of length t takes the rate w and the force f at its middle, less the biases:

    M = R exp(w t / 2)     p += t v + t^2 M f / 2     v += t M f     R = M exp(w t / 2)

With A the step's derivative by the errors so far and G that by the biases, the derivative J by
the biases becomes A J + G, and the covariance P becomes A P A' + Q, for white noise Q.

A gap in the samples is bridged by a straight line. What that misses counts as more noise: the
Allan variance of the readings around the gap, at the gap's length.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array, kernel
from slam_core.geometry import exp_rotation, make_pose, rotate, write_rotation
from slam_core.sensors.rig import GRAVITY_MPS2, ImuNoise

GRAVITY = np.array([0.0, 0.0, -GRAVITY_MPS2])
_IDENTITY = np.eye(3)
GAP_S = 0.03  # samples further apart than this have a gap between them
MAX_GAP_S = 1.0  # and beyond this they say nothing of the motion there
_MAX_EXTRAPOLATION_S = 0.25  # beyond the first or the last sample
_END_S = 0.05  # of readings at each end of a gap, whose means the bridge joins
_ALLAN_BLOCKS = 6  # on either side of a gap
_UNKNOWN_MOTION = 1.0  # rad/s and m/s2, where there are too few samples for the Allan variance
_GAP_INFLATION = 1.5  # on recorded IMUs, the bridge errs by 0.4 to 1.3 Allan deviations


class ImuLog:
    """Samples in time order. One thread may append while another reads, or lets some go."""

    def __init__(self) -> None:
        self._rows = np.empty((1024, 7))
        self.samples = self._rows[:0]
        self.needed_from_s = -np.inf  # earlier samples go when room is needed

    def extend(self, samples: Array) -> None:
        """Append the samples that are newer than all before them."""
        count = len(self.samples)
        times = np.concatenate([self.samples[-1:, 0] if count else [-np.inf], samples[:, 0]])
        samples = samples[times[1:] > np.maximum.accumulate(times)[:-1]]
        if count + len(samples) > len(self._rows):
            first = max(int(np.searchsorted(self.samples[:, 0], self.needed_from_s)) - 1, 0)
            count -= first
            self._rows = np.empty((max(3 * (count + len(samples)) // 2, 1024), 7))
            self._rows[:count] = self.samples[first:]
        self._rows[count : count + len(samples)] = samples
        self.samples = self._rows[: count + len(samples)]


@dataclass(frozen=True)
class Preintegrated:
    """The motion of the body over n intervals, each in the body's frame at its start."""

    durations_s: Array
    biases: Array  # (n, 6) that were taken off the samples
    rotations: Array
    positions: Array
    velocities: Array
    by_bias: Array  # (n, 9, 6)
    covariances: Array  # (n, 9, 9)
    covered: Array  # (n,) whether samples span the interval with no gap too long to bridge

    def corrected(self, biases: Array) -> tuple[Array, Array, Array]:
        """Positions, rotations and velocities for other biases, to first order."""
        change = rotate(self.by_bias, biases - self.biases)
        rotations = self.rotations @ exp_rotation(change[:, 3:6])
        return self.positions + change[:, :3], rotations, self.velocities + change[:, 6:]

    def predict(self, world_from_body: Array, velocity: Array) -> tuple[Array, Array]:
        """The poses and velocities at the ends of intervals that all begin in one state."""
        rotation, duration = world_from_body[:3, :3], self.durations_s[:, None]
        coasted = world_from_body[:3, 3] + duration * (velocity + 0.5 * duration * GRAVITY)
        poses = make_pose(rotation @ self.rotations, coasted + rotate(rotation, self.positions))
        return poses, velocity + duration * GRAVITY + rotate(rotation, self.velocities)


class _Interval(NamedTuple):
    begin_s: float
    end_s: float
    bias: Array


class _Variances(NamedTuple):
    gyro: float
    accel: float


class _Integral(NamedTuple):
    """One row of `Preintegrated`."""

    rotation: Array
    position: Array
    velocity: Array
    by_bias: Array
    covariance: Array


class _Step(NamedTuple):
    half: Array  # exp(w t / 2)
    middle: Array  # M
    turn: Array  # exp(w t)
    force: Array
    crossed: Array  # room for -M [f]x
    tilt: Array  # and for that times exp(-w t / 2)


def preintegrate(
    samples: Array, begins_s: Array, ends_s: Array, biases: Array, noise: ImuNoise
) -> Preintegrated:
    """Integrate the samples, linearly interpolated, over each interval."""
    count = len(begins_s)
    biases = np.array(biases, dtype=float, order="C")
    rotations = np.empty((count, 3, 3))
    rotations[:] = _IDENTITY
    positions, velocities = np.zeros((count, 3)), np.zeros((count, 3))
    by_bias, covariances = np.zeros((count, 9, 6)), np.zeros((count, 9, 9))
    covered = np.zeros(count, dtype=bool)
    variances = _Variances(noise.gyro_noise**2, noise.accel_noise**2)
    for i in range(count if len(samples) else 0):
        interval = _Interval(float(begins_s[i]), float(ends_s[i]), biases[i])
        integral = _Integral(rotations[i], positions[i], velocities[i], by_bias[i], covariances[i])
        covered[i] = _integrate(samples, interval, variances, integral)
    return Preintegrated(
        ends_s - begins_s, biases, rotations, positions, velocities, by_bias, covariances, covered
    )


@kernel
def _multiply(left: Array, right: Array, out: Array) -> None:
    for i in range(3):
        x, y, z = left[i, 0], left[i, 1], left[i, 2]
        for j in range(3):
            out[i, j] = x * right[0, j] + y * right[1, j] + z * right[2, j]


@kernel
def _last_before(samples: Array, time_s: float) -> int:
    """The last sample at or before a time; -1 if there is none."""
    low, high = -1, len(samples)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if samples[middle, 0] <= time_s else (low, middle)
    return low


@kernel
def _write_mean(samples: Array, begin_s: float, end_s: float, out: Array) -> bool:
    """Write the mean readings after `begin_s` and up to `end_s`, if there are any."""
    first, last = _last_before(samples, begin_s) + 1, _last_before(samples, end_s)
    for i in range(6):
        out[i] = 0.0
        for row in range(first, last + 1):
            out[i] += samples[row, 1 + i] / (last + 1 - first)
    return last >= first


@kernel
def _gap_variances(samples: Array, begin_s: float, length_s: float) -> tuple[float, float]:
    """The squared noise densities of the gyroscope and the accelerometer within a gap."""
    earlier, later = np.zeros(6), np.zeros(6)
    gyro, accel, pairs, has_earlier = 0.0, 0.0, 0, False
    for block in range(-_ALLAN_BLOCKS, _ALLAN_BLOCKS + 1):
        start_s = begin_s + block * length_s
        has_later = block != 0 and _write_mean(samples, start_s, start_s + length_s, later)
        if has_earlier and has_later:
            pairs += 1
            for i in range(3):
                gyro += (later[i] - earlier[i]) ** 2 / 6
                accel += (later[3 + i] - earlier[3 + i]) ** 2 / 6
        earlier, later, has_earlier = later, earlier, has_later
    if pairs < 2:
        gyro, accel, pairs = _UNKNOWN_MOTION**2, _UNKNOWN_MOTION**2, 1
    factor = _GAP_INFLATION**2 * length_s / pairs
    return factor * gyro, factor * accel


@kernel
def _carry(errors: Array, tilt: Array, turn: Array, step_s: float) -> None:
    """Multiply by A from the left. A rotation's error reaches the velocity through `tilt`."""
    for j in range(errors.shape[1]):
        x, y, z = errors[3, j], errors[4, j], errors[5, j]
        for i in range(3):
            gain = step_s * (tilt[i, 0] * x + tilt[i, 1] * y + tilt[i, 2] * z)
            errors[i, j] += step_s * (errors[6 + i, j] + 0.5 * gain)
            errors[3 + i, j] = turn[0, i] * x + turn[1, i] * y + turn[2, i] * z
            errors[6 + i, j] += gain


@kernel
def _propagate(step: _Step, step_s: float, by_bias: Array, covariance: Array) -> None:
    """Make J into A J + G, and P into A P A'."""
    half, middle, turn, force, crossed, tilt = step
    for i in range(3):
        for j in range(3):
            after, before = (j + 1) % 3, (j + 2) % 3
            crossed[i, j] = middle[i, before] * force[after] - middle[i, after] * force[before]
        for j in range(3):  # of the world acceleration, by a rotation at the start of the step
            tilt[i, j] = (
                crossed[i, 0] * half[j, 0] + crossed[i, 1] * half[j, 1] + crossed[i, 2] * half[j, 2]
            )
    _carry(by_bias, tilt, turn, step_s)
    for i in range(3):
        for j in range(3):
            by_gyro, by_accel = -0.5 * step_s**2 * crossed[i, j], -step_s * middle[i, j]
            by_bias[i, j] += 0.5 * step_s * by_gyro
            by_bias[i, 3 + j] += 0.5 * step_s * by_accel
            by_bias[3 + i, j] -= step_s * half[j, i]
            by_bias[6 + i, j] += by_gyro
            by_bias[6 + i, 3 + j] += by_accel
    _carry(covariance, tilt, turn, step_s)
    for i in range(9):
        for j in range(i):
            covariance[i, j], covariance[j, i] = covariance[j, i], covariance[i, j]
    _carry(covariance, tilt, turn, step_s)


@kernel
def _integrate(samples: Array, interval: _Interval, variances: _Variances, out: _Integral) -> bool:
    """Carry `out` over the interval; return whether the samples cover it."""
    begin_s, end_s, bias = interval
    rotation, position, velocity, by_bias, covariance = out
    half, middle, turn = np.zeros((3, 3)), np.zeros((3, 3)), np.zeros((3, 3))
    rate, force, before, after = np.zeros(3), np.zeros(3), np.zeros(6), np.zeros(6)
    step = _Step(half, middle, turn, force, np.zeros((3, 3)), np.zeros((3, 3)))
    index, now, covered = _last_before(samples, begin_s), begin_s, True
    while now < end_s:
        low, high = max(index, 0), min(index + 1, len(samples) - 1)
        until = min(end_s, samples[high, 0]) if index + 1 < len(samples) else end_s
        step_s, span = until - now, samples[high, 0] - samples[low, 0]
        share = (now - samples[low, 0] + 0.5 * step_s) / span if span > 0 else 0.0
        gap_s = span if span > 0 else max(until - samples[low, 0], samples[low, 0] - now)
        covered = covered and gap_s <= (MAX_GAP_S if span > 0 else _MAX_EXTRAPOLATION_S)
        gyro_variance, accel_variance = variances
        for i in range(6):
            before[i], after[i] = samples[low, 1 + i], samples[high, 1 + i]
        if gap_s > GAP_S:
            # A single reading is mostly vibration, so the line joins the means at the two ends.
            _write_mean(samples, samples[low, 0] - _END_S, samples[low, 0], before)
            _write_mean(samples, samples[high, 0] - 1e-6, samples[high, 0] + _END_S, after)
            more_gyro, more_accel = _gap_variances(samples, samples[low, 0], gap_s)
            gyro_variance, accel_variance = gyro_variance + more_gyro, accel_variance + more_accel
        for i in range(3):
            rate[i] = (1 - share) * before[i] + share * after[i] - bias[i]
            force[i] = (1 - share) * before[3 + i] + share * after[3 + i] - bias[3 + i]
        write_rotation(0.5 * step_s * rate[0], 0.5 * step_s * rate[1], 0.5 * step_s * rate[2], half)
        _multiply(half, half, turn)
        _multiply(rotation, half, middle)
        _multiply(middle, half, rotation)
        for i in range(3):
            push = middle[i, 0] * force[0] + middle[i, 1] * force[1] + middle[i, 2] * force[2]
            position[i] += step_s * (velocity[i] + 0.5 * step_s * push)
            velocity[i] += step_s * push
        _propagate(step, step_s, by_bias, covariance)
        for i in range(3):
            covariance[i, i] += accel_variance * step_s**3 / 3
            covariance[i, 6 + i] += accel_variance * step_s**2 / 2
            covariance[6 + i, i] += accel_variance * step_s**2 / 2
            covariance[3 + i, 3 + i] += gyro_variance * step_s
            covariance[6 + i, 6 + i] += accel_variance * step_s
        index, now = index + 1, until
    return covered
