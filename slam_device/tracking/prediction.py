"""The motion model, which predicts a frame's pose before its image is used."""

from dataclasses import dataclass

import numpy as np

from slam_core import work
from slam_core.arrays import Array
from slam_core.geometry import exp_rotation, invert, make_pose
from slam_core.optimise.factors import body_step_from_camera_step, inflated_noise
from slam_core.optimise.pose import step_between, twist_between
from slam_core.sensors.imu import ImuLog, preintegrate
from slam_core.sensors.rig import Rig
from slam_device.handover import LocalMap

# How well the newest keyframe's own state is known; it widens the IMU's prior on a frame.
_POSITION_SIGMA_M = 0.005
_VELOCITY_SIGMA_MPS = 0.05
_ROTATION_SIGMA = 0.002
_GYRO_BIAS_SIGMA = 0.002
SHORTEST_STEP_S = 1e-6
_MAX_EXTRAPOLATION = 5.0  # frame steps; after a longer gap the last motion says little
_AT_REST = np.eye(4)


@dataclass(frozen=True)
class Prediction:
    """The motion since the previous frame. Once the IMU is initialised, also a pose prior (pose and
    information matrix), and the velocity and biases."""

    before_from_after: Array
    prior: tuple[Array, Array] | None = None
    motion: Array | None = None


def twist_of(step: Array) -> Array:
    """A small motion as a translation and a rotation vector."""
    return twist_between(_AT_REST, step)


class MotionModel:
    """Constant velocity, with the gyroscope's rotation if any, until the IMU is initialised."""

    def __init__(self, rig: Rig, imu: ImuLog) -> None:
        self._imu = imu
        self.set_rig(rig)
        self._step = np.zeros(6)
        self._step_s = 1.0

    def set_rig(self, rig: Rig) -> None:
        self._rig = rig
        self._camera_from_body = invert(rig.body_from_camera)
        self._body_step = body_step_from_camera_step(rig)

    def observe(self, before_from_after: Array, duration_s: float) -> None:
        """Note the motion between the last two frames."""
        self._step = twist_of(before_from_after)
        self._step_s = max(duration_s, SHORTEST_STEP_S)

    def rescale(self, scale: float) -> None:
        self._step[:3] *= scale

    def predict(self, before_s: float, after_s: float, local: LocalMap | None) -> Prediction:
        if self._rig.imu is None:
            return Prediction(self._extrapolate(after_s - before_s))
        work.count("imu_prediction")
        before_s, after_s = before_s + self._rig.imu_offset_s, after_s + self._rig.imu_offset_s
        if local is not None and local.motion is not None:
            inertial = self._from_keyframe(before_s, after_s, local, local.motion)
            if inertial is not None:
                return inertial
        extrapolated = self._extrapolate(after_s - before_s)
        gyro = preintegrate(
            self._imu.samples, np.array([before_s]), np.array([after_s]), np.zeros((1, 6)),
            self._rig.imu,
        )  # fmt: skip
        if gyro.covered[0]:
            mounting = self._rig.body_from_camera[:3, :3]
            extrapolated[:3, :3] = mounting.T @ gyro.rotations[0] @ mounting
        return Prediction(extrapolated)

    def _extrapolate(self, duration_s: float) -> Array:
        step = self._step * min(duration_s / self._step_s, _MAX_EXTRAPOLATION)
        return make_pose(exp_rotation(step[3:]), step[:3])

    def _from_keyframe(
        self, before_s: float, after_s: float, local: LocalMap, motion: Array
    ) -> Prediction | None:
        assert self._rig.imu is not None
        keyframe_s = local.time_s + self._rig.imu_offset_s
        integral = preintegrate(
            self._imu.samples, np.array([keyframe_s, keyframe_s]), np.array([before_s, after_s]),
            np.array([motion[3:], motion[3:]]), inflated_noise(self._rig.imu),
        )  # fmt: skip
        if not integral.covered[1]:
            return None
        bodies, velocities = integral.predict(local.pose @ self._camera_from_body, motion[:3])
        before, after = bodies @ self._rig.body_from_camera
        elapsed_s = after_s - keyframe_s
        position = _POSITION_SIGMA_M**2 + (_VELOCITY_SIGMA_MPS * elapsed_s) ** 2
        rotation = _ROTATION_SIGMA**2 + (_GYRO_BIAS_SIGMA * elapsed_s) ** 2
        covariance = integral.covariances[1, :6, :6].copy()
        covariance.flat[::7] += 3 * [position] + 3 * [rotation]
        step = self._body_step.copy()
        step[:3] = integral.rotations[1] @ step[:3]  # position errors are in the keyframe's frame
        information = step.T @ np.linalg.solve(covariance, step)
        state = np.concatenate([velocities[1], motion[3:]])
        return Prediction(step_between(before, after), (after, information), state)
