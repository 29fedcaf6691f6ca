"""Scripts of motions that are given by formulas, with the IMU samples that follow from them."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.transform import Rotation

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import GRAVITY_MPS2, ImuNoise, Rig
from testbed.render.motion import Motion
from testbed.render.script import Script

START_S = 1.0  # the IMU begins earlier than the camera, and no stamp is negative
_IMU_HZ = 200
_NOISE = ImuNoise(gyro_noise=1.7e-4, gyro_walk=2e-5, accel_noise=2e-3, accel_walk=1e-3)
_FIRST_BIASES = (0.003, -0.005, 0.004, 0.04, -0.06, 0.05)  # gyroscope, accelerometer
# The body's x points where the camera looks, y to the left and z up.
_BODY_FROM_CAMERA = np.array(
    [[0, 0, 1, 0.05], [-1, 0, 0, 0.02], [0, -1, 0, 0.01], [0, 0, 0, 1]], dtype=float
)
_DIFFERENCE_S = 1e-3  # step of the central differences that give velocities

# From the times since the first frame to the body's yaw, pitch and roll (n, 3) and its positions.
Walk = Callable[[Array], tuple[Array, Array]]


def generated_script(
    walk: Walk, duration_s: float, camera: Camera, frame_hz: int, imu_seed: int = 0
) -> Script:
    """A smooth walk, and its IMU samples with noise and drifting biases."""

    def states(times_s: Array) -> tuple[Rotation, Array]:
        angles, positions = walk(times_s - START_S)
        return Rotation.from_euler("ZYX", angles), positions

    times_s = np.arange(round((duration_s + 2 * START_S) * _IMU_HZ)) / _IMU_HZ
    rotations, positions = states(times_s)
    earlier, later = states(times_s - _DIFFERENCE_S), states(times_s + _DIFFERENCE_S)
    turn_rates = (earlier[0].inv() * later[0]).as_rotvec() / (2 * _DIFFERENCE_S)
    velocities = (later[1] - earlier[1]) / (2 * _DIFFERENCE_S)
    accelerations = (later[1] - 2 * positions + earlier[1]) / _DIFFERENCE_S**2
    forces = rotations.inv().apply(accelerations + np.array([0, 0, GRAVITY_MPS2]))

    white, drift = np.random.default_rng(imu_seed).standard_normal((2, len(times_s), 6))
    white *= np.repeat([_NOISE.gyro_noise, _NOISE.accel_noise], 3) * np.sqrt(_IMU_HZ)
    drift *= np.repeat([_NOISE.gyro_walk, _NOISE.accel_walk], 3) / np.sqrt(_IMU_HZ)
    biases = _FIRST_BIASES + drift.cumsum(axis=0)
    imu = np.column_stack([times_s, np.hstack([turn_rates, forces]) + biases + white])

    frames = round(duration_s * frame_hz)
    return Script(
        Rig(camera, _BODY_FROM_CAMERA, _NOISE),
        Motion(times_s, rotations, positions, np.hstack([velocities, biases])),
        [round(1e9 * (START_S + frame / frame_hz)) for frame in range(frames)],
        np.ones(frames, bool),
        imu,
        0.0,
        {"motion": "generated", "imu": "generated"},
    )


def swaying(times_s: Array) -> Callable[..., Array]:
    """Makes sine waves over these times, from their size, period and phase."""

    def sway(size: float, period_s: float, phase: float = 0.0) -> Array:
        return size * np.sin(2 * np.pi * times_s / period_s + phase)

    return sway
