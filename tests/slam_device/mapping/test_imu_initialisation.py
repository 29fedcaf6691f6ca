"""The first scale, from an accelerometer that vibrates and has gaps."""

import numpy as np
import pytest

from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import Rig
from slam_device.mapping.imu_initialisation import certain_estimate, estimate
from tests.scenes import NOISE, body_poses, imu_samples

RIG = Rig(Camera(640, 480, 400, 400, 320, 240), imu=NOISE)


@pytest.mark.parametrize("gap_s", [0.0, 0.2, 0.6])
def test_the_scale_is_unbiased(gap_s):
    times_s, exact = np.arange(0.5, 9.5, 0.3), imu_samples(10)
    poses = body_poses(times_s)
    poses[:, :3, 3] /= 4
    errors = []
    for seed in range(20):
        samples = exact + np.random.default_rng(seed).normal(0, [0] * 4 + [2.0] * 3, exact.shape)
        samples = samples[(samples[:, 0] + seed / 7) % 3 >= gap_s]
        errors.append(estimate(poses, times_s, samples, RIG, 1e-4).metres_per_unit / 4 - 1)
    assert abs(np.mean(errors)) < 0.025 and np.std(errors) < 0.06


def test_misplaced_first_keyframes_do_not_hold_the_scale_back():
    times_s, samples = np.arange(0.5, 6.5, 0.4), imu_samples(7)
    poses = body_poses(times_s)
    poses[:, :3, 3] /= 4
    assert len(certain_estimate(poses, times_s, samples, RIG, 1e-4).velocities) == len(poses)
    poses[:3, :3, 3] += np.random.default_rng(0).normal(0, 0.1, (3, 3))
    found = certain_estimate(poses, times_s, samples, RIG, 1e-4)
    assert found.metres_per_unit == pytest.approx(4, rel=0.01)
