"""The built-in sequence: a generated walk once around a rendered room, and a little further."""

import numpy as np
from scipy.spatial.transform import Rotation

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import GRAVITY_MPS2, ImuNoise, Rig
from testbed.render.motion import Motion
from testbed.render.writer import Script

DURATION_S = 20.0
_LAP_S = 16.0  # the last four seconds see the start again
_RADIUS_M = 1.4
_START_S = 1.0  # the IMU begins earlier than the camera, and no stamp is negative
_FRAME_HZ, _IMU_HZ = 20, 200
_CAMERA = Camera(640, 480, 420.0, 420.0, 322.0, 238.0, "radtan", (-0.12, 0.03, 0.0004, -0.0003))
_NOISE = ImuNoise(gyro_noise=1.7e-4, gyro_walk=2e-5, accel_noise=2e-3, accel_walk=1e-3)
_FIRST_BIASES = (0.003, -0.005, 0.004, 0.04, -0.06, 0.05)  # gyroscope, accelerometer
# The body's x points where the camera looks, y to the left and z up.
_BODY_FROM_CAMERA = np.array(
    [[0, 0, 1, 0.05], [-1, 0, 0, 0.02], [0, -1, 0, 0.01], [0, 0, 0, 1]], dtype=float
)
_DIFFERENCE_S = 1e-3  # step of the central differences that give velocities


def demo_script() -> Script:
    """The walk, and the IMU samples that follow from it with noise and drifting biases."""
    times_s = np.arange(round((DURATION_S + 2 * _START_S) * _IMU_HZ)) / _IMU_HZ
    rotations, positions = _walk(times_s)
    earlier, later = _walk(times_s - _DIFFERENCE_S), _walk(times_s + _DIFFERENCE_S)
    turn_rates = (earlier[0].inv() * later[0]).as_rotvec() / (2 * _DIFFERENCE_S)
    velocities = (later[1] - earlier[1]) / (2 * _DIFFERENCE_S)
    accelerations = (later[1] - 2 * positions + earlier[1]) / _DIFFERENCE_S**2
    forces = rotations.inv().apply(accelerations + np.array([0, 0, GRAVITY_MPS2]))

    white, walk = np.random.default_rng(0).standard_normal((2, len(times_s), 6))
    white *= np.repeat([_NOISE.gyro_noise, _NOISE.accel_noise], 3) * np.sqrt(_IMU_HZ)
    walk *= np.repeat([_NOISE.gyro_walk, _NOISE.accel_walk], 3) / np.sqrt(_IMU_HZ)
    biases = _FIRST_BIASES + walk.cumsum(axis=0)
    imu = np.column_stack([times_s, np.hstack([turn_rates, forces]) + biases + white])

    frames = round(DURATION_S * _FRAME_HZ)
    return Script(
        Rig(_CAMERA, _BODY_FROM_CAMERA, _NOISE),
        Motion(times_s, rotations, positions, np.hstack([velocities, biases])),
        [round(1e9 * (_START_S + frame / _FRAME_HZ)) for frame in range(frames)],
        np.ones(frames, bool),
        imu,
        0.0,
        {"motion": "generated", "imu": "generated"},
    )


def _walk(times_s: Array) -> tuple[Rotation, Array]:
    """Sideways around a circle, facing out. The swaying lets an IMU observe scale and biases."""

    def sway(size: float, period_s: float, phase: float = 0.0) -> Array:
        return size * np.sin(2 * np.pi * (times_s - _START_S) / period_s + phase)

    angle = 2 * np.pi * (times_s - _START_S) / _LAP_S + sway(0.07, 2.9)
    radius = _RADIUS_M + sway(0.18, 3.7, 1.0)
    height = 1.3 + sway(0.14, 2.3) + sway(0.1, 7.0, 2.0)
    yaw = angle + 0.3 + sway(0.12, 4.3, np.pi)
    pitch = 0.1 + sway(0.1, 3.1, 0.5)
    rotations = Rotation.from_euler("ZYX", np.column_stack([yaw, pitch, sway(0.08, 2.6, 2.5)]))
    return rotations, np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])
