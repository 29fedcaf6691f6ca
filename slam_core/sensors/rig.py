"""The calibrated sensors of a device."""

from dataclasses import dataclass, field

import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera

GRAVITY_MPS2 = 9.81


@dataclass(frozen=True)
class ImuNoise:
    """Continuous-time noise densities in SI units, as in Kalibr and EuRoC files."""

    gyro_noise: float
    gyro_walk: float
    accel_noise: float
    accel_walk: float


@dataclass(frozen=True, eq=False)
class Rig:
    """A camera, its place on the body (the IMU's frame), and the IMU if it is to be used."""

    camera: Camera
    body_from_camera: Array = field(default_factory=lambda: np.eye(4))
    imu: ImuNoise | None = None
