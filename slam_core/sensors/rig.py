"""The calibrated sensors of a device."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera

GRAVITY_MPS2 = 9.81


class Sensor(NamedTuple):
    """What a sensor uses besides the first camera."""

    imu: bool = False
    right: bool = False
    depth: bool = False

    @property
    def in_metres(self) -> bool:
        """Whether it can tell the scale, so that its trajectories are aligned without one."""
        return any(self)


SENSORS = {
    "mono": Sensor(),
    "mono-inertial": Sensor(imu=True),
    "stereo": Sensor(right=True),
    "stereo-inertial": Sensor(imu=True, right=True),
    "rgbd": Sensor(depth=True),
}


@dataclass(frozen=True)
class ImuNoise:
    """Continuous-time noise densities in SI units, as in Kalibr and EuRoC files."""

    gyro_noise: float
    gyro_walk: float
    accel_noise: float
    accel_walk: float


@dataclass(frozen=True, eq=False)
class RightCamera:
    """The second camera of a stereo pair. The two need not be rectified, nor alike."""

    camera: Camera
    left_from_right: Array


@dataclass(frozen=True, eq=False)
class Rig:
    """A camera, its place on the body (the IMU's frame), and whatever else is to be used."""

    camera: Camera
    body_from_camera: Array = field(default_factory=lambda: np.eye(4))
    imu: ImuNoise | None = None
    right: RightCamera | None = None
    depth: bool = False  # whether depth images come, registered to `camera`
    imu_offset_s: float = 0.0  # the IMU's clock minus the camera's; only a refined rig has one

    @property
    def sensor(self) -> Sensor:
        return Sensor(self.imu is not None, self.right is not None, self.depth)

    @property
    def camera_from_scored(self) -> Array:
        """The frame whose poses are reported: the body's with an IMU, else the camera's."""
        return np.linalg.inv(self.body_from_camera) if self.imu else np.eye(4)

    @property
    def measures_depth(self) -> bool:
        """Whether one frame tells distances, so that every map is in metres from its start."""
        return self.right is not None or self.depth
