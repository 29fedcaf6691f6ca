"""Pose extrapolation, for a frame whose own pose is late or never comes."""

from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import exp_rotation, log_rotation, make_pose
from slam_core.sensors.imu import preintegrate
from slam_core.sensors.rig import ImuNoise

# A velocity seen in two poses says little after this long, and the pose stands still from then on.
STEADY_S = 0.5
# The IMU's error grows with the square of the time, and passes that of standing still.
INERTIAL_S = 10.0

_ANY_NOISE = ImuNoise(1.0, 1.0, 1.0, 1.0)  # it sets only the covariance, which is not used


class Fix(NamedTuple):
    """A pose from the tracker: of the body if there is an IMU, else of the camera."""

    time_s: float
    pose: Array
    world: int
    jump: float
    motion: Array | None  # velocity and biases, once the IMU is initialised


def extrapolate_pose(earlier: Fix | None, newest: Fix, time_s: float, imu: Array | None) -> Array:
    """The pose at `time_s`, from the last two fixes and the IMU samples up to then.

    An initialised IMU gives all of it. Otherwise the velocity between the two fixes is kept, with
    the gyroscope's rotation if there is one.
    """
    ahead_s = time_s - newest.time_s
    if ahead_s <= 0:
        return newest.pose
    rotation, position = newest.pose[:3, :3], newest.pose[:3, 3]
    turn = np.eye(3)
    if earlier is not None and earlier.world == newest.world and not newest.jump:
        steps = min(ahead_s, STEADY_S) / max(newest.time_s - earlier.time_s, 1e-6)
        position = position + steps * (position - earlier.pose[:3, 3])
        turn = exp_rotation(steps * log_rotation(earlier.pose[:3, :3].T @ rotation))
    if imu is not None and len(imu):
        biases = np.zeros(6) if newest.motion is None else newest.motion[3:]
        begin_s = np.array([newest.time_s])
        end_s = begin_s + min(ahead_s, INERTIAL_S)
        moved = preintegrate(imu, begin_s, end_s, biases[None], _ANY_NOISE)
        if moved.covered[0] and newest.motion is not None:
            return moved.predict(newest.pose, newest.motion[:3])[0][0]
        if moved.covered[0]:
            turn = moved.rotations[0]
    return make_pose(rotation @ turn, position)


def warm_up(inertial: bool) -> None:
    """Compile or load the kernels of extrapolation, which are all that a thin client runs."""
    fix = Fix(0.0, np.eye(4), 0, 0.0, None)
    extrapolate_pose(fix, fix._replace(time_s=1.0), 2.0, np.zeros((2, 7)) if inertial else None)
