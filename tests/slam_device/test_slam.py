"""The whole SLAM on images, with no link: losses, merges, lags and thin keyframes."""

import subprocess
import sys

import numpy as np
import pytest

from slam_core.errors import MessageError
from slam_core.protocol import payloads
from slam_core.protocol.reference_depths import REFERENCE_DEPTHS
from slam_device.tracking.two_view import TwoViewInitialiser
from testbed.render.built_in import locate
from testbed.sequences import open_sequence
from tests.slam_driver import Driver

SECOND_OF_BLACK = range(250, 270)


def sequence(path, sensor="mono"):
    return open_sequence(locate(str(path), sensor), sensor=sensor)


def assert_loops_are_true(driver, within_m):
    times_s, poses = driver.sequence.ground_truth
    for pair in driver.edge.statistics()["loops"]:
        here, there = poses[np.abs(times_s[:, None] - pair).argmin(axis=0), :3, 3]
        assert np.linalg.norm(here - there) < within_m


@pytest.mark.parametrize("sensor", ["mono", "mono-inertial"])
@pytest.mark.parametrize("name", ["demo", "mh_05"])
def test_a_second_of_black_frames_ends_in_one_map(request, name, sensor):
    path = "demo" if name == "demo" else request.getfixturevalue(name)
    driver = Driver(sequence(path, sensor)).play(range(400), black=SECOND_OF_BLACK)
    assert "tracking" not in driver.states[250:270] and driver.states[-1] == "tracking"
    assert driver.device.statistics()["maps"] == 1
    assert 0.9 < driver.tracked <= 0.95
    assert driver.ate_m < (
        0.004 if name == "demo" else {"mono": 0.1, "mono-inertial": 0.06}[sensor]
    )


def test_a_tenth_of_the_matches_is_enough_to_relocalise(mh_05):
    driver = Driver(sequence(mh_05)).play(range(335), black=range(300, 320))
    assert driver.device.statistics()["relocalisations"] == 1 and driver.ate_m < 0.05


@pytest.mark.parametrize("sensor", ["mono", "mono-inertial"])
def test_a_new_map_is_merged_with_the_old_one_when_they_overlap(sensor):
    driver = Driver(sequence("demo", sensor)).play(black=range(90, 200))
    assert driver.edge.statistics()["maps_merged"] == 1
    assert driver.device.statistics()["maps"] == 1
    assert driver.tracked > 0.7 and driver.ate_m < 0.02


@pytest.mark.parametrize("sensor", ["stereo", "stereo-inertial", "rgbd"])
def test_a_sensor_with_depth_is_in_metres_from_the_first_frame(sensor):
    demo = sequence("demo", sensor)
    second = demo.second
    demo.second = lambda index: None if 30 <= index < 40 else second(index)
    driver = Driver(demo).play(range(70))
    assert set(driver.states) == {"tracking"} and driver.tracked == 1 and driver.ate_m < 0.005
    assert (driver.device.statistics()["imu_initialised_s"] is None) == (demo.imu is None)


def test_a_late_tracker_follows_fewer_corners_and_takes_them_up_again():
    driver = Driver(sequence("demo")).play(late=range(30, 130))
    middle = driver.sizes[len(driver.sizes) // 5 : len(driver.sizes) // 2]
    assert min(middle) < 0.5 * driver.sizes[0] and driver.sizes[-1] > 0.9 * driver.sizes[0]
    assert driver.tracked == 1 and driver.ate_m < 0.005
    assert 0.5 < driver.device.statistics()["effort"] < 0.8


def test_a_late_tracker_tries_to_start_less_often_and_still_starts(monkeypatch):
    tries, attempt = [], TwoViewInitialiser.attempt

    def failing_at_first(self):
        tries.append(len(driver.states))
        return attempt(self) if len(driver.states) > 12 else None

    monkeypatch.setattr(TwoViewInitialiser, "attempt", failing_at_first)
    driver = Driver(sequence("demo"))
    driver.play(range(60), late=range(60))
    assert tries[:2] == [6, 12]
    assert driver.states[-1] == "tracking" and driver.ate_m < 0.005


def test_without_an_edge_the_trajectory_is_that_of_the_larger_map():
    driver = Driver(sequence("demo"), edge=False).play(range(280), black=range(40, 180))
    assert driver.device.statistics()["maps"] == 2
    assert driver.device.trajectories().final[0].min() >= driver.sequence.times_s[180]


def test_a_lost_tracker_finds_a_place_far_from_its_last_local_map():
    demo = sequence("demo")
    image = demo.image
    demo.image = lambda index: image(index if index < 170 else index - 160)
    driver = Driver(demo, edge=False).play(range(180))
    statistics, poses = driver.device.statistics(), driver.device.trajectories().final[1]
    assert (statistics["maps"], statistics["relocalisations"], driver.tracked) == (1, 1, 1)
    assert np.allclose(poses[170:], poses[10:20], atol=0.01)


def test_a_wrong_first_start_is_replaced_before_it_is_mapped(data):
    driver = Driver(sequence(data / "hololens"), edge=False).play(range(25))
    assert driver.tracked == 1 and driver.ate_m < 0.04


def test_thin_keyframes_still_close_the_loop():
    driver = Driver(sequence("demo"), detail=0.25).play()
    assert max(driver.sizes) < 7000
    assert driver.edge.statistics()["loops_closed"] == 1 and driver.ate_m < 0.01
    assert_loops_are_true(driver, 1.5)


@pytest.mark.parametrize("sensor", ["mono", "mono-inertial"])
def test_tracking_goes_on_when_mapping_lags_and_frames_are_dropped(sensor):
    driver = Driver(sequence("demo", sensor)).play(range(0, 400, 2), mapping_every=8)
    assert driver.tracked > 0.97 and driver.ate_m < 0.02


def test_keyframes_at_rest_are_culled_and_never_offered(data):
    driver = Driver(sequence(data / "euroc/MH_01_clip", "mono-inertial")).play(range(200, 500))
    driver.device.insert_next()
    offered = driver.device.export.keyframes_by_map()[0]
    assert driver.device.statistics()["culled_keyframes"] >= 3
    assert sorted(driver.edge.keyframe_ids()) == offered


def test_a_correction_of_an_unknown_keyframe_is_refused():
    device = Driver(sequence("demo"), edge=False).play(range(20)).device
    before, one, reference_depths = (
        device.trajectories().final[1],
        np.zeros(1),
        np.zeros((1, REFERENCE_DEPTHS)),
    )
    correction = payloads.MapCorrection(
        one + 999,
        one,
        one,
        np.eye(4)[None],
        np.zeros((1, 9)),
        reference_depths,
        reference_depths,
        np.zeros((0, 2)),
    )
    with pytest.raises(MessageError, match="never made"):
        device.apply_correction(correction)
    assert np.array_equal(device.trajectories().final[1], before)


COMPILED_LATE = """
import gc, numba
from slam_core import selection
from slam_device.warm_up import warm_up as device
from slam_edge.warm_up import warm_up as edge
from slam_device.tracking.two_view import TwoViewInitialiser
from testbed.render.built_in import locate
from testbed.sequences import open_sequence
from tests.slam_driver import Driver

def signatures():
    kernels = (each for each in gc.get_objects() if type(each) is numba.core.registry.CPUDispatcher)
    return {(each.__name__, str(signature)) for each in kernels for signature in each.signatures}

demo = open_sequence(locate("demo"), sensor="mono-inertial")
device(True), edge(True), selection.warm_up(["adaptslam"])
warm = signatures()
Driver(demo).play(black=range(90, 200))
print(sorted(each for each in signatures() - warm))
"""


def test_no_kernel_is_compiled_after_the_warm_up(request):
    run = subprocess.run(
        [sys.executable, "-c", COMPILED_LATE],
        cwd=request.config.rootpath,
        capture_output=True,
        text=True,
        check=True,
    )
    assert run.stdout.strip() == "[]"
