"""The built-in sequences: their scenes, their walks and their cache."""

import json
import subprocess
import sys
from dataclasses import replace

import cv2
import numpy as np
import pytest

from slam_core.sensors.camera import Camera
from testbed.render import sources, writer
from testbed.render.built_in import locate
from testbed.render.generated import WALKS, building_scenario
from testbed.render.raycaster import Raycaster
from testbed.render.room import textured_room
from testbed.render.sensors import render_stream
from testbed.render.sources import in_one_scene
from testbed.sequences.calibration import read_calibration
from testbed.settings.built_in import BUILT_IN_SEQUENCES
from tests.testbed.render.test_motion import dead_reckoning_errors

TINY = Camera(32, 24, 20.0, 20.0, 15.5, 11.5)


def camera_poses(scenario):
    return scenario.motion.poses_at(scenario.times_s) @ scenario.rig.body_from_camera


@pytest.fixture(scope="module")
def building():
    scenario = building_scenario()
    return scenario, scenario.build_scene(seed=0)


def test_every_built_in_name_has_a_script():
    assert set(BUILT_IN_SEQUENCES) <= set(sources.GENERATED)


@pytest.mark.parametrize("name", ["building", "spin"])
def test_the_imu_follows_from_the_motion(name):
    scenario = sources.GENERATED[name]()
    starts = range(0, len(scenario.imu) - 101, len(scenario.imu) // 20)
    metres, radians = dead_reckoning_errors(scenario.motion, scenario.imu, starts)
    assert metres.max() < 0.004 and radians.max() < 0.0006


def test_walks_keep_clear_of_walls_and_furniture(building):
    _, room = building
    path = np.vstack([camera_poses(building_scenario(each))[:, :3, 3] for each in WALKS.values()])
    for low, high in room.boxes[1:]:
        assert np.linalg.norm(path - np.clip(path, low, high), axis=1).min() > 0.4


def test_the_walk_takes_two_minutes_and_comes_back_three_times(building):
    scenario, _ = building
    poses, times_s = camera_poses(scenario)[::15], scenario.times_s[::15]
    near = np.linalg.norm(poses[:, None, :3, 3] - poses[:, :3, 3], axis=2) < 1
    alike = poses[:, :3, 2] @ poses[:, :3, 2].T > 0.8
    again = (near & alike & (times_s[:, None] - times_s > 20)).any(axis=1)
    assert 110 < times_s[-1] < 125
    assert np.count_nonzero(np.diff(again.astype(int)) == 1) == 3


@pytest.mark.parametrize(
    ("name", "least", "most"),
    [("building-2", 0.9, 1), ("building-3", 0.4, 0.7), ("building-4", 0.1, 0.4)],
)
def test_other_walks_share_more_or_less_of_its_views_and_none_exactly(building, name, least, most):
    first, other = camera_poses(building[0]), camera_poses(sources.GENERATED[name]())[::15]
    apart_m = np.linalg.norm(other[:, None, :3, 3] - first[:, :3, 3], axis=2)
    alike = other[:, :3, 2] @ first[:, :3, 2].T > 0.8
    assert least <= ((apart_m < 1) & alike).any(axis=1).mean() <= most
    assert np.median(apart_m.min(axis=1)) > 0.05


def test_motions_in_one_room_keep_clear_of_its_furniture_in_any_order():
    scenarios = {name: sources.GENERATED[name]() for name in ("demo", "spin")}
    shared, turned = in_one_scene(scenarios), in_one_scene(dict(reversed(scenarios.items())))
    room, again = shared["demo"].build_scene(0), turned["spin"].build_scene(0)
    assert np.array_equal(room.boxes, again.boxes) and np.array_equal(room.texels, again.texels)
    path = np.vstack([camera_poses(each)[:, :3, 3] for each in shared.values()])
    for low, high in room.boxes[1:]:
        assert np.linalg.norm(path - np.clip(path, low, high), axis=1).min() > 0.7


def test_culling_hides_no_box_and_the_building_has_no_gap(building):
    scenario, room = building
    camera = Camera(96, 72, 60.0, 60.0, 47.5, 35.5)
    view = Raycaster(camera, room)
    for start_s in scenario.times_s[::140]:
        rows_s = start_s + np.linspace(0, 0.1, 72)
        poses = scenario.motion.poses_at(rows_s) @ scenario.rig.body_from_camera
        rays = np.einsum("rij,rcj->rci", poses[:, :3, :3], view.rays[..., :3])
        planes = (room.boxes[1:, :, None, None] - poses[:, None, :3, 3]) / rays
        enter, leave = planes.min(axis=1).max(axis=-1), planes.max(axis=1).min(axis=-1)
        nearest = np.where((enter > 0) & (enter < leave), enter, np.inf).min(axis=0)
        np.testing.assert_allclose(view.sharp(poses)[1], nearest, rtol=1e-5)


def test_the_scenes_are_the_ones_that_caches_hold(building):
    """Published figures rest on them. A change needs a new version of the cache."""
    demo = sources.GENERATED["demo"]()
    for (scenario, room), greys in (
        (building, [[127, 145, 142, 96], [127, 123, 133, 96], [94, 108, 109, 93]]),
        (
            (demo, demo.build_scene(0)),
            [[95, 86, 122, 130], [100, 106, 105, 108], [87, 97, 113, 96]],
        ),
    ):
        frame = next(render_stream(scenario, room, "cam0", seed=0))
        np.testing.assert_allclose(
            cv2.resize(frame, (4, 3), interpolation=cv2.INTER_AREA), greys, atol=1
        )


def test_spin_turns_fast_all_around_and_hardly_moves():
    scenario = sources.GENERATED["spin"]()
    poses = camera_poses(scenario)
    assert np.ptp(poses[:, :3, 3], axis=0).max() < 0.6
    assert np.degrees(np.linalg.norm(scenario.imu[:, 1:4], axis=1).max()) > 180
    assert np.degrees(np.ptp(np.unwrap(np.arctan2(poses[:, 1, 2], poses[:, 0, 2])))) > 300


@pytest.fixture
def rendered(tmp_path, monkeypatch):
    """Gives `building` an empty cache and next to nothing to render; lists the streams rendered."""
    scenario = sources.GENERATED["demo"]()
    room = textured_room(np.array([[[-9.0] * 3, [9.0] * 3]]), [np.full((64, 64), 99, np.uint8)] * 6)
    scenario = replace(
        scenario,
        rig=replace(scenario.rig, camera=TINY),
        stamps_ns=scenario.stamps_ns[:160],
        scene=lambda *_: room,
    )
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setitem(sources.GENERATED, "building", lambda: scenario)
    streams, render = [], writer.render_stream
    monkeypatch.setattr(writer, "render_stream", lambda *a: streams.append(a[2]) or render(*a))
    return streams


def test_each_stream_is_rendered_once_and_only_when_a_sensor_needs_it(rendered):
    folder = locate("building", "mono-inertial")
    assert rendered == ["cam0"]
    for sensor in ("rgbd", "stereo", "stereo-inertial", "rgbd", "mono"):
        assert locate("building", sensor) == folder
    assert rendered == ["cam0", "depth0", "cam1"]
    assert len(list(folder.glob("mav0/*/data/*"))) == 3 * 160


def test_a_short_run_gets_only_a_beginning_until_the_whole_is_there(rendered):
    short = locate("building", frames=20)
    assert short.name == "building" and locate("building", frames=150) == short
    beginning = [path.read_bytes() for path in sorted(short.glob("mav0/cam0/data/*"))]
    whole = locate("building")
    assert locate("building", frames=20) == whole != short
    frames = [path.read_bytes() for path in sorted(whole.glob("mav0/cam0/data/*"))]
    assert beginning == frames[:150] and len(frames) == 160


def test_an_interrupted_stream_leaves_the_others_and_is_rendered_again(rendered, monkeypatch):
    def interrupt(scenario, stream, *rest):
        if stream == "cam1":
            raise KeyboardInterrupt
        describe(scenario, stream, *rest)

    describe = writer.describe_stream
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(writer, "describe_stream", interrupt)
        locate("building", "stereo")
    assert not list(locate("building").glob("mav0/*cam1"))
    assert (locate("building", "stereo") / "mav0/cam1/data.csv").is_file()
    assert rendered == ["cam0", "cam1", "cam1"]


def test_a_folder_of_the_same_name_is_pointed_out(rendered, tmp_path, monkeypatch, capsys):
    (tmp_path / "building").mkdir()
    monkeypatch.chdir(tmp_path)
    assert locate("./building").resolve() == tmp_path / "building" and not rendered
    assert locate("building", frames=1) != tmp_path / "building"
    assert "write ./building" in capsys.readouterr().err


def render(*arguments):
    command = [sys.executable, "-m", "testbed", "render", *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def test_the_command_renders_a_generated_motion_with_other_effects(tmp_path):
    lens, out = tmp_path / "lens.yaml", tmp_path / "out"
    lens.write_text("intrinsics: [50, 50, 31, 24]\nresolution: [64, 48]\ndistortion_model: none")
    options = ["--frames", "2", "--sensor", "rgbd", "--calibration-error", "2", "--json"]
    done = render("--motion", "spin", "--out", out, "--calibration", lens, *options)
    effects = json.loads(done.stdout)["effects"]
    assert (effects["calibration_error"], effects["rolling_shutter_ms"]) == (2, 25)
    assert sorted(path.parent.name for path in out.glob("mav0/*/data")) == ["cam0", "depth0"]
    assert read_calibration(out / "mav0/cam0/sensor.yaml").camera.fx == 51


def test_the_command_renders_several_motions_into_a_folder_each(tmp_path):
    options = ["--frames", "1", "--sensor", "mono", "--out", tmp_path, "--json"]
    marks = json.loads(render("--motion", "spin", "--motion", "demo", *options).stdout)["sequences"]
    assert [each["out"] for each in marks] == [str(tmp_path / "spin"), str(tmp_path / "demo")]
    assert [each["room"] for each in marks] == [["demo", "spin"]] * 2
    assert len(list(tmp_path.glob("*/mav0/cam0/data/*.png"))) == 2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--motion", "spinn"], "generated motions are demo, building, building-2"),
        (["--motion", "spin", "--motion", "spin"], "two motions are called spin"),
        (["--motion", "spin", "--room", "building"], "building has its own scene"),
        (["--motion", "spin", "--repeated-patterns", "0.8"], "add up to over 1"),
        (["--motion", "spin", "--exposure-ms", "nan"], "--exposure-ms"),
        (["--motion", "spin", "--sensor", "lidar"], "choose from mono"),
    ],
)
def test_the_command_refuses_what_it_cannot_render(tmp_path, options, cause):
    done = render(*options, "--out", tmp_path / "out")
    assert done.returncode == 2 and cause in done.stderr
    assert not (tmp_path / "out").exists()
