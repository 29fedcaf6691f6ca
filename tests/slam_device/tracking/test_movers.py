"""People who walk through the view capture neither the pose nor the map."""

from dataclasses import replace

import numpy as np
import pytest

from slam_core.protocol.payloads import pixel_step_px
from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import SENSORS
from testbed.render import DEPTH, LEFT, RIGHT
from testbed.render.generated import generated_scenario, swaying
from testbed.render.scenario import Effects
from testbed.render.textures import paint
from testbed.render.writer import write_sequence
from testbed.sequences import open_sequence
from tests.slam_driver import Driver

CAMERA = Camera(400, 300, 290.0, 290.0, 199.5, 149.5)


def looking_ahead(times_s):
    sway = swaying(times_s)
    angles = np.column_stack([sway(0.25, 6.1), 0.1 + sway(0.08, 3.1, 0.5), sway(0.05, 2.6, 2.5)])
    return angles, np.column_stack([sway(0.2, 4.3, 1.0), sway(0.35, 3.7), 1.3 + sway(0.15, 2.9)])


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("crowded")
    scenario = generated_scenario(looking_ahead, 6.0, CAMERA, 15)
    scenario = replace(scenario, effects=Effects(movers=2), image_suffix=".jpg")
    write_sequence(scenario, folder, seed=1, streams=(LEFT, RIGHT, DEPTH))
    return folder


@pytest.mark.parametrize("sensor", SENSORS)
def test_every_sensor_keeps_its_accuracy_among_people(crowded, sensor):
    driver = Driver(open_sequence(crowded, sensor=sensor), edge=False).play()
    assert set(driver.states[15:]) == {"tracking"}
    assert driver.ate_m < (0.005 if driver.sequence.rig.measures_depth else 0.02)


def with_passer_by(sequence, width_px, frames):
    """A textured board, 0.7 m away, crosses the view in these frames. Returns its columns."""
    image, depth, camera = sequence.image, sequence.second, sequence.rig.camera
    coat = paint(camera.width + width_px, camera.height, np.random.default_rng(0))

    def left_px(index):
        return (index - frames.start) * (camera.width + width_px) // len(frames) - width_px

    def columns(index):
        return np.arange(max(left_px(index), 0), min(left_px(index) + width_px, camera.width))

    def covered(index):
        frame = image(index).copy()
        frame[:, columns(index)] = coat[:, columns(index) - left_px(index)]
        return frame

    def nearer(index):
        frame = depth(index).copy()
        frame[:, columns(index)] = 0.7
        return frame

    sequence.image, sequence.second = covered, nearer
    return columns


def test_a_passer_by_stays_out_of_the_pose_and_the_uploads(data):
    desk = open_sequence(data / "tum-rgbd/rgbd_dataset_freiburg1_xyz", sensor="rgbd")
    columns = with_passer_by(desk, 300, range(30, 130))
    driver = Driver(desk, edge=False).play(range(140))
    assert driver.tracked == 1 and driver.ate_m < 0.015  # 0.01 without the passer-by
    export, on_it = driver.device.export, []
    for keyframe in export.keyframes_by_map()[0]:
        message = export.features(keyframe)
        x = message.pixels[:, 0] * pixel_step_px(desk.rig.camera)
        on_it += np.isin(np.rint(x), columns(desk.times_s.searchsorted(message.time_s))).tolist()
    assert np.mean(on_it) < 0.01


def test_no_map_is_begun_on_someone_who_fills_the_view(data):
    desk = open_sequence(data / "tum-rgbd/rgbd_dataset_freiburg1_xyz", sensor="rgbd")
    with_passer_by(desk, 800, range(50, 110))
    driver = Driver(desk, edge=False).play(range(120))
    assert "lost" in driver.states and driver.device.statistics()["maps"] == 1
    assert set(driver.states[110:]) == {"tracking"} and driver.ate_m < 0.02
