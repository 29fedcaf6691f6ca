"""Bundle adjustment's other factors: IMU preintegration, the gauge prior, and odometry."""

import numpy as np

from slam_core import work
from slam_core.arrays import Array
from slam_core.geometry import (
    exp_rotation,
    inverse_right_jacobian,
    invert,
    log_rotation,
    make_pose,
    rotate,
    skew,
    transposed,
)
from slam_core.optimise.bundle import Bundle, Factors, Linearised
from slam_core.sensors.imu import GRAVITY, preintegrate
from slam_core.sensors.refinement import IMU_OFFSET, IMU_ROTATION, TERMS
from slam_core.sensors.rig import ImuNoise, Rig

MAX_LINK_S = 6.0  # over longer times the linearised integral is no longer to be trusted
# Calibration files give the noise at rest. Vibration, scale errors and misalignment add to it in
# motion, most of all on the accelerometer.
_GYRO_INFLATION = 3.0
_ACCEL_INFLATION = 25.0
_OFFSET_STEP_S = 0.01  # of differences over time; a few samples, so that vibration averages out


def inflated_noise(noise: ImuNoise) -> ImuNoise:
    """The IMU noise that the optimisers assume, relative to an image error of one pixel."""
    return ImuNoise(
        _GYRO_INFLATION * noise.gyro_noise,
        _GYRO_INFLATION * noise.gyro_walk,
        _ACCEL_INFLATION * noise.accel_noise,
        noise.accel_walk,
    )


def body_step_from_camera_step(rig: Rig) -> Array:
    """The 6x6 adjoint that maps a perturbation of the camera's pose to one of the body's."""
    camera_from_body = invert(rig.body_from_camera)
    rotation = rig.body_from_camera[:3, :3]
    out = np.zeros((6, 6))
    out[:3, :3] = out[3:, 3:] = rotation
    out[:3, 3:] = -rotation @ skew(camera_from_body[:3, 3])
    return out


class InertialFactors:
    """IMU preintegration and bias random walk between cameras that follow each other in time.

    The cameras need not be consecutive keyframes. Where the samples do not cover an interval,
    only the bias drift is kept. For bodies (R, p, v) at the two ends of t seconds, and the
    integral (dp, dR, dv) corrected for the first one's biases b, the residuals are

        R1' (p2 - p1 - t v1 - t^2 g / 2) - dp     log(dR' R1' R2)
        R1' (v2 - v1 - t g) - dv                  b2 - b1

    In a bundle of several devices, `camera_mask` marks the cameras of the one that has this IMU.

    If the bundle refines this rig, its terms begin at `first_term` and are at first the rig's own.
    A change of the IMU's clock then moves the integrals linearly.
    """

    def __init__(
        self,
        bundle: Bundle,
        times_s: Array,
        samples: Array,
        rig: Rig,
        camera_mask: Array | None = None,
        first_term: int | None = None,
    ) -> None:
        assert bundle.motions is not None and rig.imu is not None
        noise = inflated_noise(rig.imu)
        linked = bundle.free_cameras[:-1] | bundle.free_cameras[1:]
        self.first = np.flatnonzero(
            linked if camera_mask is None else linked & camera_mask[:-1] & camera_mask[1:]
        )
        self.second = self.first + 1
        begins, ends = (times_s[each] + rig.imu_offset_s for each in (self.first, self.second))
        work.count("preintegration", len(begins))
        short = ends - begins <= MAX_LINK_S
        stops, biases = np.where(short, ends, begins), bundle.motions[self.first, 3:]
        self._integral = preintegrate(samples, begins, stops, biases, noise)
        self._terms = None if first_term is None else slice(first_term, first_term + TERMS)
        if self._terms is not None:
            self._first_terms = bundle.terms[self._terms]
            self._by_offset = _offset_derivatives(samples, begins, stops, biases, noise)
        self._camera_from_body = invert(rig.body_from_camera)
        self._body_step = body_step_from_camera_step(rig)
        covariances = self._integral.covariances + 1e-12 * np.eye(9)
        self._weights = np.zeros((len(begins), 15, 15))
        self._weights[:, :9, :9] = np.linalg.inv(np.linalg.cholesky(covariances))
        self._weights[~(short & self._integral.covered)] = 0.0
        walk = np.repeat([noise.gyro_walk, noise.accel_walk], 3)
        drift = np.sqrt(np.maximum(ends - begins, 1e-3))[:, None] * np.maximum(walk, 1e-7)
        self._weights[:, range(9, 15), range(9, 15)] = 1 / drift

    def linearise(self, bundle: Bundle) -> Linearised:
        assert bundle.motions is not None
        work.count("inertial_linearisation")
        camera_from_body, body_step, shift = self._camera_from_body, self._body_step, None
        if self._terms is not None:
            old, new = self._first_terms, bundle.terms[self._terms]
            turn = exp_rotation(new[IMU_ROTATION]).T @ exp_rotation(old[IMU_ROTATION])
            camera_from_body = make_pose(turn, np.zeros(3)) @ camera_from_body
            body_step = body_step @ np.kron(np.eye(2), turn.T)
            shift = self._by_offset * (new - old)[IMU_OFFSET]
        bodies = bundle.poses @ camera_from_body
        begin, end = bodies[self.first], bodies[self.second]
        motion_begin, motion_end = bundle.motions[self.first], bundle.motions[self.second]
        rotation_t = transposed(begin[:, :3, :3])
        duration = self._integral.durations_s[:, None]
        free_fall = duration * (motion_begin[:, :3] + 0.5 * duration * GRAVITY)
        delta_position = rotate(rotation_t, end[:, :3, 3] - begin[:, :3, 3] - free_fall)
        delta_velocity = rotate(
            rotation_t, motion_end[:, :3] - motion_begin[:, :3] - duration * GRAVITY
        )
        delta_rotation = rotation_t @ end[:, :3, :3]
        position, rotation, velocity = self._integral.corrected(motion_begin[:, 3:])
        if shift is not None:
            position, velocity = position + shift[:, :3], velocity + shift[:, 6:]
            rotation = rotation @ exp_rotation(shift[:, 3:6])
        rotation_error = transposed(rotation) @ delta_rotation
        angle = log_rotation(rotation_error)
        drift = motion_end[:, 3:] - motion_begin[:, 3:]
        residuals = np.hstack([delta_position - position, angle, delta_velocity - velocity, drift])

        log_jacobian = inverse_right_jacobian(angle)
        first, second = np.zeros((2, len(angle), 15, 15))
        first[:, :3, :3], second[:, :3, :3] = -np.eye(3), delta_rotation
        first[:, :3, 3:6] = skew(delta_position)
        first[:, :3, 6:9] = -rotation_t * duration[:, :, None]
        first[:, 3:6, 3:6] = -log_jacobian @ transposed(delta_rotation)
        second[:, 3:6, 3:6] = log_jacobian
        first[:, 6:9, 3:6] = skew(delta_velocity)
        first[:, 6:9, 6:9] = -rotation_t
        second[:, 6:9, 6:9] = rotation_t
        first[:, :9, 9:] = -self._integral.by_bias
        bias_rotation = rotate(
            self._integral.by_bias[:, 3:6], motion_begin[:, 3:] - self._integral.biases
        )
        by_bias_rotation = (
            log_jacobian @ transposed(rotation_error) @ (np.eye(3) - 0.5 * skew(bias_rotation))
        )
        first[:, 3:6, 9:] = by_bias_rotation @ first[:, 3:6, 9:]
        first[:, 9:, 9:], second[:, 9:, 9:] = -np.eye(6), np.eye(6)
        first[:, :, :6] = first[:, :, :6] @ body_step
        second[:, :, :6] = second[:, :, :6] @ body_step
        weights = self._weights
        linear = Linearised(rotate(weights, residuals), weights @ first, weights @ second)
        if self._terms is None:
            return linear
        by_terms = np.zeros((len(angle), 15, len(bundle.terms)))
        own, terms = by_terms[:, :, self._terms], bundle.terms[self._terms]
        # To turn the camera on the body is to turn the body the other way, at both ends.
        own[:, :, IMU_ROTATION] = -(first + second)[:, :, 3:6] @ _right_jacobian(terms)
        own[:, :9, IMU_OFFSET] = -self._by_offset[:, :, None]
        own[:, 3:6, IMU_OFFSET] = (
            log_jacobian @ transposed(rotation_error) @ own[:, 3:6, IMU_OFFSET]
        )
        return linear._replace(by_terms=weights @ by_terms)


class GyroscopeFactors:
    """Compares the cameras' rotations with the gyroscope's, for a map that is not yet inertial.

    IMU initialisation needs the IMU's rotation and clock, so these factors refine those alone: they
    take the rotations as they are now, and eliminate one gyroscope bias for the whole map.
    """

    _SIGMA = 0.003  # radians, of a visual rotation between two keyframes,
    _SIGMA_SHARE = 0.02  # and this share of its angle
    _MAX_STEP_S = 1.0

    def __init__(
        self, poses: Array, times_s: Array, samples: Array, given: Rig, first_term: int
    ) -> None:
        self.first = self.second = np.zeros(1, dtype=np.int64)
        self._samples, self._given = samples, given
        self._terms = slice(first_term, first_term + TERMS)
        short = np.flatnonzero(np.diff(times_s) <= self._MAX_STEP_S)
        self._begins_s, self._ends_s = times_s[short], times_s[short + 1]
        self._angles = log_rotation(transposed(poses[short, :3, :3]) @ poses[short + 1, :3, :3])
        self._weights = 1 / (self._SIGMA + self._SIGMA_SHARE * np.linalg.norm(self._angles, axis=1))

    def linearise(self, bundle: Bundle) -> Linearised:
        terms, noise = bundle.terms[self._terms], self._given.imu
        assert noise is not None
        work.count("preintegration", len(self._angles))
        begins, ends = self._begins_s + terms[IMU_OFFSET], self._ends_s + terms[IMU_OFFSET]
        intervals = self._samples, begins, ends, np.zeros((len(begins), 6)), noise
        integral = preintegrate(*intervals)
        mounting = self._given.body_from_camera[:3, :3] @ exp_rotation(terms[IMU_ROTATION])
        measured = log_rotation(integral.rotations)
        slopes = inverse_right_jacobian(measured)
        # Each row is a residual, its derivatives by the bias, and those by the terms.
        rows = np.zeros((len(begins), 3, 4 + len(bundle.terms)))
        rows[:, :, 0] = rotate(mounting, self._angles) - measured
        rows[:, :, 1:4] = slopes @ integral.by_bias[:, 3:6, :3]
        own = rows[:, :, 4:][:, :, self._terms]
        own[:, :, IMU_ROTATION] = -mounting @ skew(self._angles) @ _right_jacobian(terms)
        own[:, :, IMU_OFFSET] = -slopes @ _offset_derivatives(*intervals)[:, 3:6, None]
        rows *= (self._weights * integral.covered)[:, None, None]
        flat = rows.reshape(-1, rows.shape[2])
        flat -= flat[:, 1:4] @ np.linalg.lstsq(flat[:, 1:4], flat)[0]
        by_cameras = np.zeros((1, len(flat), 6))
        return Linearised(flat[None, :, 0], by_cameras, by_cameras, flat[None, :, 4:])


def _right_jacobian(terms: Array) -> Array:
    """How the camera turns on the body, in its own frame, with the terms of that rotation."""
    return np.linalg.inv(inverse_right_jacobian(terms[IMU_ROTATION]))


def _offset_derivatives(
    samples: Array, begins_s: Array, ends_s: Array, biases: Array, noise: ImuNoise
) -> Array:
    """How the integrals (n, 9) change as their intervals move later."""
    work.count("preintegration", 2 * len(begins_s))
    early, late = (
        preintegrate(samples, begins_s + each, ends_s + each, biases, noise)
        for each in (-_OFFSET_STEP_S, _OFFSET_STEP_S)
    )
    angles = log_rotation(transposed(early.rotations) @ late.rotations)
    changes = late.positions - early.positions, angles, late.velocities - early.velocities
    return np.hstack(changes) / (2 * _OFFSET_STEP_S)


class OriginPrior:
    """Fixes the unobservable position and yaw of the first camera, with a weak prior on its biases.
    Roll, pitch and velocity stay free.

    With no `pose`, as for the first `camera` of a further device, only the bias prior applies.
    """

    _SIGMAS = np.array([1e-3] * 4 + [0.1] * 3 + [0.15] * 3)  # metres, radians, rad/s, m/s2

    def __init__(self, pose: Array | None, camera: int = 0) -> None:
        self.first = self.second = np.array([camera])
        self._pose = np.eye(4) if pose is None else pose.copy()
        self._sigmas = self._SIGMAS.copy()
        if pose is None:
            self._sigmas[:4] = np.inf

    def linearise(self, bundle: Bundle) -> Linearised:
        assert bundle.motions is not None
        pose, biases = bundle.poses[self.first[0]], bundle.motions[self.first[0], 3:]
        rotation, position = pose[:3, :3], pose[:3, 3]
        angle = log_rotation(self._pose[:3, :3].T @ rotation)
        heading = self._pose[2, :3] @ angle
        residuals = np.concatenate([position - self._pose[:3, 3], [heading], biases])
        jacobian = np.zeros((1, 10, 15))
        jacobian[0, :3, :3], jacobian[0, 4:, 9:] = rotation, np.eye(6)
        jacobian[0, 3, 3:6] = self._pose[2, :3] @ inverse_right_jacobian(angle)
        jacobian /= self._sigmas[:, None]
        return Linearised((residuals / self._sigmas)[None], jacobian, np.zeros_like(jacobian))


def full_inertial_factors(
    bundle: Bundle, times_s: Array, samples: Array, rig: Rig
) -> list[Factors]:
    """The factors of a full inertial bundle adjustment, in which every camera is free."""
    return [InertialFactors(bundle, times_s, samples, rig), OriginPrior(bundle.poses[0])]


class OdometryFactors:
    """Between factors that keep pairs of cameras near their current relative poses.

    It holds a map together, scale included, where keyframes share few landmarks.
    """

    _ROTATION_SIGMA = 0.005  # radians
    _TRANSLATION_SIGMA = 0.02  # as a share of the distance between the two

    def __init__(self, poses: Array, first: Array, second: Array, min_distance: float) -> None:
        self.first, self.second = first, second
        self._relative = invert(poses[first]) @ poses[second]
        distances = np.maximum(np.linalg.norm(self._relative[:, :3, 3], axis=1), min_distance)
        self._weights = np.full((len(first), 6, 1), 1 / self._ROTATION_SIGMA)
        self._weights[:, :3] = 1 / (self._TRANSLATION_SIGMA * distances)[:, None, None]

    def linearise(self, bundle: Bundle) -> Linearised:
        relative = invert(bundle.poses[self.first]) @ bundle.poses[self.second]
        delta_rotation, delta_position = relative[:, :3, :3], relative[:, :3, 3]
        angle = log_rotation(transposed(self._relative[:, :3, :3]) @ delta_rotation)
        residuals = np.hstack([delta_position - self._relative[:, :3, 3], angle])
        log_jacobian = inverse_right_jacobian(angle)
        first, second = np.zeros((2, len(angle), 6, 6))
        first[:, :3, :3] = -np.eye(3)
        first[:, :3, 3:] = skew(delta_position)
        second[:, :3, :3] = delta_rotation
        first[:, 3:, 3:] = -log_jacobian @ transposed(delta_rotation)
        second[:, 3:, 3:] = log_jacobian
        weights = self._weights
        return Linearised(weights[:, :, 0] * residuals, weights * first, weights * second)
