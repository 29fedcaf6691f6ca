import numpy as np

from slam_core.geometry import exp_rotation, make_pose
from slam_core.sensors.rig import GRAVITY_MPS2
from slam_device.offloading.extrapolation import STEADY_S, Fix, extrapolate_pose


def on_circle(time_s):
    """Level, once round the unit circle in 2 pi seconds, with x pointing outwards."""
    position = np.array([np.cos(time_s), np.sin(time_s), 0.0])
    return make_pose(exp_rotation(np.array([0.0, 0.0, time_s])), position)


BIASES = np.array([0.01, 0.02, 0.03, 0.1, 0.2, 0.3])
TIMES_S = np.arange(-1, 3, 0.005)
IMU = np.column_stack([TIMES_S, np.tile([0, 0, 1, -1, 0, GRAVITY_MPS2], (len(TIMES_S), 1))])
EARLIER, NEWEST = (Fix(time_s, on_circle(time_s), 0, 0.0, None) for time_s in (-0.05, 0.0))


def test_the_last_motion_goes_on_for_a_while_and_then_stops():
    assert np.allclose(extrapolate_pose(EARLIER, NEWEST, 0.1, None), on_circle(0.1), atol=0.01)
    held = extrapolate_pose(EARLIER, NEWEST, STEADY_S, None)
    assert np.array_equal(extrapolate_pose(EARLIER, NEWEST, 60.0, None), held)


def test_a_jump_or_a_change_of_world_is_not_taken_for_motion():
    for earlier, newest in [
        (None, NEWEST),
        (EARLIER, NEWEST._replace(world=1)),
        (EARLIER, NEWEST._replace(jump=0.05)),
    ]:
        assert np.allclose(extrapolate_pose(earlier, newest, 0.3, None), NEWEST.pose)


def test_the_gyroscope_turns_the_pose_before_the_imu_is_initialised():
    assert np.allclose(extrapolate_pose(EARLIER, NEWEST, 2.0, IMU)[:3, :3], on_circle(2.0)[:3, :3])


def test_an_initialised_imu_follows_the_path_until_its_samples_end():
    newest = NEWEST._replace(motion=np.array([0.0, 1.0, 0.0, *BIASES]))
    biased = IMU + np.array([0.0, *BIASES])
    assert np.allclose(extrapolate_pose(EARLIER, newest, 2.0, biased), on_circle(2.0), atol=1e-3)
    beyond = extrapolate_pose(EARLIER, newest, 5.0, biased)
    assert np.array_equal(beyond, extrapolate_pose(EARLIER, newest, 5.0, None))
