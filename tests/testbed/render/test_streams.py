"""The right camera, depth and the effects, against geometry worked out here."""

from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest

from slam_core.sensors.camera import Camera
from testbed.render.generated import demo_scenario, generated_scenario
from testbed.render.movers import add_movers
from testbed.render.room import textured_room
from testbed.render.scenario import Effects
from testbed.render.sensors import render_stream
from testbed.render.textures import cover, paint
from testbed.render.writer import write_sequence
from testbed.sequences.calibration import read_calibration, stereo_pair

CAMERA = Camera(160, 120, 200.0, 200.0, 79.5, 59.5)
LEVER = np.array([0.05, 0.02, 0.01])  # of the generated motions' camera on the body


def passing(speed_mps=0.0, duration_s=0.1, **effects):
    """A camera that looks along x and moves along y, through the origin at its first frame."""

    def walk(times_s):
        return np.zeros((len(times_s), 3)), np.outer(times_s, [0, speed_mps, 0]) - LEVER

    return replace(generated_scenario(walk, duration_s, CAMERA, 20), effects=Effects(**effects))


def post(wall_m=4.0, wall=50, distance_m=2.0):
    """A bright upright strip, 0.2 m wide and straight ahead, in front of a wall."""
    boxes = [[[-1, -9, -9], [wall_m, 9, 9]], [[distance_m, -0.1, -9], [distance_m + 1e-4, 0.1, 9]]]
    shades = [np.full((64, 64), shade, np.uint8) for shade in [wall] * 6 + [200] * 6]
    return textured_room(np.array(boxes, float), shades)


def first(scenario, stream, room):
    return next(render_stream(scenario, room, stream, seed=0))


def column_of_post(rows):
    weights = np.maximum(rows.mean(axis=0) - 5, 0)
    return weights @ np.arange(len(weights)) / weights.sum()


def test_the_right_camera_sees_the_disparity_of_its_baseline():
    left, right = (first(passing(), stream, post(wall=0)) for stream in ("cam0", "cam1"))
    assert column_of_post(left) == pytest.approx(79.5, abs=0.05)
    assert column_of_post(right) == pytest.approx(79.5 - 200 * 0.11 / 2, abs=0.1)
    assert np.any(left[:, :20] != right[:, :20])  # each has its own noise


@pytest.mark.parametrize("readout_ms", [0, 30])
def test_a_rolling_shutter_takes_each_row_at_its_own_time(readout_ms):
    scenario = passing(5.0, rolling_shutter_ms=readout_ms, exposure_ms=0)
    image, depth = first(scenario, "cam0", post(wall=0)), first(scenario, "depth0", post())
    for row in (5, 60, 114):
        late_s = (row / 119 - 0.5) * readout_ms / 1000
        expected = 79.5 + 200 * 5.0 * late_s / 2
        assert column_of_post(image[row - 2 : row + 3]) == pytest.approx(expected, abs=0.15)
        on_post = np.flatnonzero(np.abs(depth[row] - 2000.0) < 100)
        assert on_post.mean() == pytest.approx(expected, abs=0.6)


@pytest.mark.parametrize("exposure_ms", [10, 20])
def test_the_exposure_sets_the_length_of_the_blur(exposure_ms):
    room = post(wall_m=2.001, wall=0)
    profile = first(passing(5.0, exposure_ms=exposure_ms), "cam0", room)[40:80].mean(axis=0)
    on_the_ramps = np.count_nonzero((profile > 10) & (profile < 180))
    assert on_the_ramps / 2 == pytest.approx(0.85 * 200 * 5.0 * exposure_ms / 1000 / 2, abs=1)


def test_depth_is_along_the_axis_in_millimetres_and_noisier_far_away():
    depth = first(passing(), "depth0", post())
    assert depth.dtype == np.uint16
    near, far = depth[:, 72:88], depth[:, :60]
    assert near.mean() == pytest.approx(2000, abs=3) and far.mean() == pytest.approx(4000, abs=6)
    assert near.std() == pytest.approx(4, rel=0.3) and far.std() == pytest.approx(16, rel=0.3)
    assert not depth[:, [69, 70, 89, 90]].any()  # the outlines
    assert np.count_nonzero(depth == 0) == 4 * 120


@pytest.mark.parametrize("scene", [{"wall_m": 6.5}, {"wall": 10}, {"distance_m": 0.2}], ids=str)
def test_what_is_too_far_too_dark_or_too_near_is_a_hole(scene):
    depth = first(passing(), "depth0", post(**scene))
    assert not (depth[:, 72:88] if "distance_m" in scene else depth[:, :60]).any()


def test_a_calibration_error_is_in_the_files_and_not_in_the_images(tmp_path):
    for name, error in (("exact", 0), ("off", 1)):
        scenario = replace(passing(calibration_error=error), scene=lambda *_: post())
        write_sequence(scenario, tmp_path / name, seed=0, streams=["cam0", "cam1"])
    exact, off = (
        stereo_pair(*map(read_calibration, sorted(tmp_path.glob(f"{name}/mav0/cam?/sensor.yaml"))))
        for name in ("exact", "off")
    )
    assert (exact.camera.fx, off.camera.fx, off.right.camera.fx) == pytest.approx((200, 202, 202))
    assert np.hypot(off.camera.cx - 79.5, off.camera.cy - 59.5) == pytest.approx(2)
    assert exact.right.left_from_right[:3, 3] == pytest.approx([0.11, 0, 0])
    assert off.right.left_from_right[:3, 3] == pytest.approx([0.1111, 0, 0])
    change = np.linalg.inv(exact.body_from_camera) @ off.body_from_camera
    assert np.linalg.norm(cv2.Rodrigues(change[:3, :3])[0]) == pytest.approx(0.01)
    assert change[:3, 3] == pytest.approx([0, 0, 0])
    same = [*tmp_path.glob("exact/mav0/*/data/*"), *tmp_path.glob("exact/mav0/*/data.csv")]
    assert len(same) == 8
    for path in same:
        other = tmp_path / "off" / path.relative_to(tmp_path / "exact")
        assert path.read_bytes() == other.read_bytes()


def test_walls_get_their_shares_of_plaster_and_of_one_repeated_tile():
    generator = np.random.default_rng(0)
    before = paint(3000, 400, generator)
    wall = before.copy()
    cover(wall, 0.4, 0.2, generator)
    strips = list(zip(np.hsplit(wall, 10), np.hsplit(before, 10), strict=True))
    changed = [strip.copy() for strip, old in strips if (strip != old).any()]
    tiled = [strip for strip in changed if cv2.FastFeatureDetector_create(10).detect(strip)]
    assert (len(changed), len(tiled)) == (6, 2)
    likeness = cv2.matchTemplate(tiled[1], tiled[0][:60, :60], cv2.TM_CCOEFF_NORMED)
    assert np.count_nonzero(likeness > 0.99) >= 2


def test_the_first_camera_is_the_same_whatever_else_is_rendered(tmp_path):
    demo = demo_scenario()
    scenario = replace(demo, rig=replace(demo.rig, camera=CAMERA), scene=lambda *_: post())
    write_sequence(scenario, tmp_path / "alone", seed=0, frames=3)
    write_sequence(scenario, tmp_path / "all", seed=0, frames=5, streams=["depth0", "cam1", "cam0"])
    alone, among = (
        [path.read_bytes() for path in sorted(tmp_path.glob(f"{name}/mav0/cam0/data/*"))]
        for name in ("alone", "all")
    )
    assert len(alone) == 3 and alone == among[:3]


@pytest.mark.parametrize("name", ["rendered.json", "sensor.yaml", "data.csv", "1000000000.png"])
def test_a_full_disk_names_the_file_and_leaves_nothing(tmp_path, monkeypatch, name):
    real_open = Path.open

    def open_full(path, *arguments, **options):
        return real_open(Path("/dev/full") if path.name == name else path, *arguments, **options)

    scenario = replace(passing(), scene=lambda seed, effects: post())
    monkeypatch.setattr(Path, "open", open_full)
    with pytest.raises(OSError, match=f"No space left.*{tmp_path}.*{name}"):
        write_sequence(scenario, tmp_path, seed=0)
    assert not list(tmp_path.iterdir())


def test_movers_are_people_who_walk_in_view_and_keep_clear_of_the_camera():
    times_s = np.arange(0, 60, 0.05)
    poses = np.tile(passing().rig.body_from_camera, (len(times_s), 1, 1))
    room = textured_room(np.array([[[-3, -3, -1.3], [4, 3, 1.5]]]), [np.zeros((64, 64), "u1")] * 6)
    movers = add_movers(room, 2, times_s, poses, seed=0)
    people = np.array([movers.room_at(time_s).boxes[1:] for time_s in times_s])
    people = people.reshape(len(times_s), 2, -1, 3)
    assert people[..., 2].min(axis=2) == pytest.approx(-1.3)
    assert np.ptp(people[..., 2], axis=2) == pytest.approx(1.75, abs=0.18)
    places = people[:, :, :2, :2].mean(axis=2) - LEVER[:2]
    speeds_mps = np.linalg.norm(np.diff(places, axis=0), axis=2) / 0.05
    assert speeds_mps.min() < 0.01 and 1 < speeds_mps.max() < 1.5
    assert np.linalg.norm(places, axis=2).min() > 0.7
    assert (np.abs(places[..., 1]) < 0.6 * places[..., 0]).mean() > 0.5


def test_a_mover_is_in_the_same_place_in_the_image_and_the_depth():
    scenario = passing(duration_s=3.0, movers=1)
    room = textured_room(np.array([[[-3, -3, -1.3], [5, 3, 9]]]), [np.full((64, 64), 22, "u1")] * 6)
    images, depths = (
        np.array(list(render_stream(scenario, room, stream, seed=0)))
        for stream in ("cam0", "depth0")
    )
    is_near, is_wall = (depths > 0) & (depths < 2600), depths > 4500
    assert np.ptp(is_near.mean(axis=(1, 2))) > 0.1
    assert (images[is_near] > 60).mean() > 0.6 and (images[is_wall] > 60).mean() < 0.002
