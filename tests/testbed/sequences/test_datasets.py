"""The layouts of the public datasets."""

import gzip
import re
import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest

from testbed.render.built_in import locate
from testbed.render.sources import GENERATED
from testbed.sequences import open_sequence
from testbed.text.numeric_table import seconds_per_unit


def test_mh05_starts_at_its_first_image_and_is_scored_in_the_right_frame(data):
    mono, inertial = (
        open_sequence(data / "euroc/MH_05_clip", sensor=x) for x in ("mono", "mono-inertial")
    )
    assert (len(mono), mono.rig.camera.fx, mono.rendered) == (585, 458.654, False)
    assert mono.times_s[0] == pytest.approx(1403638538.577829, abs=1e-6)
    assert mono.imu is None and mono.rig.imu is None
    assert inertial.rig.imu.gyro_noise == 1.6968e-4
    assert inertial.imu[0, 0] < mono.times_s[0] < mono.times_s[-1] < inertial.imu[-1, 0]
    body_from_camera = np.linalg.inv(inertial.ground_truth.poses[0]) @ mono.ground_truth.poses[0]
    np.testing.assert_allclose(body_from_camera[:3, 3], (-0.02164, -0.06468, 0.00981), atol=1e-5)
    assert len(inertial.warnings) == 1 and "lists 2,273 frames" in inertial.warnings[0]


def test_the_spreadsheet_saved_imu_of_mh01_gives_one_warning(data):
    sequence = open_sequence(data / "euroc/MH_01_clip", sensor="mono-inertial")
    (warning,) = (each for each in sequence.warnings if "imu0" in each)
    assert "5 junk rows" in warning and "line 36823" in warning
    np.testing.assert_allclose(np.diff(sequence.imu[:, 0]), 0.005, atol=2e-5)
    assert len(sequence) == 600 and sequence.ground_truth is not None


def test_kitti(data):
    sequence = open_sequence(data / "kitti/sequences/00")
    assert (len(sequence), sequence.image(1699).shape) == (1700, (376, 1241))
    assert (sequence.rig.camera.fx, sequence.rig.camera.cy) == (718.856, 185.2157)
    steps_m = np.linalg.norm(np.diff(sequence.ground_truth.positions[:1700], axis=0), axis=1)
    assert steps_m.sum() == pytest.approx(1263, abs=1)


def test_kitti_colour_camera_sits_beside_the_one_with_ground_truth(data, tmp_path, refused):
    original, folder = data / "kitti/sequences/00", tmp_path / "00"
    folder.mkdir()
    (folder / "image_2").symlink_to(original / "image_0")
    shutil.copy(original / "times.txt", folder)
    refused(folder, "no camera calibration: expected calib.txt")
    shutil.copy(original / "calib.txt", folder)
    assert open_sequence(folder).ground_truth is None
    refused(folder, "no IMU samples", sensor="mono-inertial")
    shutil.copy(data / "kitti/poses/00.txt", folder / "poses.txt")
    first = open_sequence(folder).ground_truth.positions[0]
    assert first[0] == pytest.approx(-0.06, abs=0.002)
    (folder / "times.txt").write_text("0,000000e+00\n1,037359e-01\n2,073381e-01\n")
    refused(folder, "times.txt, line 1: .* decimal comma")


@pytest.mark.parametrize(
    ("number", "fx", "k1"), [(1, 517.3, 0.2624), (2, 520.9, 0.2312), (3, 535.4, 0)]
)
def test_tum_rgbd_gets_its_published_calibration(data, tmp_path, number, fx, k1):
    original = data / "tum-rgbd/rgbd_dataset_freiburg1_xyz"
    for name in ("rgb", "groundtruth.txt"):
        (tmp_path / name).symlink_to(original / name)
    listing = (original / "rgb.txt").read_text().replace("freiburg1", f"freiburg{number}")
    (tmp_path / "rgb.txt").write_text(listing)
    sequence = open_sequence(tmp_path)
    assert (sequence.rig.camera.fx, (*sequence.rig.camera.distortion, 0)[0]) == (fx, k1)
    assert len(sequence) == 798 and sequence.warnings == []


def test_tum_vi_as_downloaded(data, tmp_path):
    """Kalibr files in dso/, 16-bit images, and motion capture for ground truth."""
    folder = shutil.copytree(data / "motion/dataset-room1_512_16", tmp_path / "room1")
    (folder / "dso").mkdir()
    (folder / "camchain-imucam-imucalib.yaml").rename(folder / "dso/camchain.yaml")
    imu_lines = (folder / "imu-imucalib.yaml").read_text().splitlines()
    (folder / "dso/imu_config.yaml").write_text("\n".join(line[2:] for line in imu_lines[1:]))
    (folder / "imu-imucalib.yaml").unlink()
    (folder / "mav0/cam0/data").mkdir()
    ramp = np.tile(np.arange(512, dtype=np.uint16) * 128, (512, 1))
    for line in (folder / "mav0/cam0/data.csv").read_text().splitlines()[1:4]:
        cv2.imwrite(str(folder / "mav0/cam0/data" / line.split(",")[1]), ramp)
    sequence = open_sequence(folder, sensor="mono-inertial")
    assert (sequence.rig.camera.model, sequence.rig.imu.accel_noise) == ("equidistant", 0.0028)
    np.testing.assert_allclose(
        sequence.rig.body_from_camera[:3, 3], (0.0456, -0.0712, -0.0447), atol=1e-4
    )
    assert sequence.image(2).dtype == np.uint8
    np.testing.assert_allclose(sequence.image(2)[0], np.arange(512) / 2, atol=1.5)
    np.testing.assert_allclose(
        sequence.ground_truth.positions[0], (0.84178, -0.21934, 1.24997), atol=1e-5
    )


def test_the_demo_is_rendered_once_and_again_after_a_killed_run(scenario, tmp_path, monkeypatch):
    short = replace(scenario, stamps_ns=scenario.stamps_ns[:10], scored=scenario.scored[:10])
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setitem(GENERATED, "demo", lambda: short)
    first = open_sequence(locate("demo"), sensor="mono-inertial")
    assert (first.name, first.rendered, first.warnings) == ("demo", True, [])
    np.testing.assert_allclose(first.times_s, 1 + np.arange(10) / 20)
    picture = first.images.paths[0]
    picture.write_bytes(b"")
    assert open_sequence(locate("demo")).image(0) is None
    (picture.parent.parent / "data.csv").unlink()
    assert open_sequence(locate("demo")).image(0) is not None


def test_unreadable_images_are_none_and_the_rest_go_on(folder):
    paths = open_sequence(folder).images.paths
    paths[0].write_bytes(b"not an image")
    paths[1].write_bytes(paths[1].read_bytes()[:500])
    paths[2].write_bytes(b"")
    paths[3].unlink()
    cv2.imwrite(str(paths[4]), np.zeros((50, 60), np.uint8))
    sequence = open_sequence(folder, sensor="mono-inertial")
    assert [sequence.image(index) is None for index in range(6)] == [True] * 5 + [False]
    assert len(sequence) == 160
    assert "1 of the images" in sequence.warnings[0] and "size is 60x50" in sequence.warnings[1]


def test_images_of_another_size_than_the_calibration_are_refused(folder, refused):
    path = folder / "mav0/cam0/sensor.yaml"
    path.write_text(path.read_text().replace("[160, 120]", "[752, 480]"))
    refused(folder, r"image size is 160x120, but the calibration \(.*sensor.yaml\) is for 752x480")


def test_missing_parts_are_named(folder, refused):
    refused(folder / "absent", "no such folder")
    refused(folder.parent, f"is not a sequence.*Did you mean {re.escape(str(folder))}")
    shutil.rmtree(folder / "mav0/state_groundtruth_estimate0")
    assert open_sequence(folder / "mav0", sensor="mono-inertial").ground_truth is None
    (folder / "mav0/imu0/sensor.yaml").unlink()
    refused(folder, "IMU's noise is not given", sensor="mono-inertial")
    (folder / "mav0/cam0/sensor.yaml").unlink()
    refused(folder, "no camera calibration")
    shutil.rmtree(folder / "mav0/cam0/data")
    refused(folder, "folder of images is missing")


def test_ground_truth_on_another_clock_shows_both_ranges(folder):
    path = folder / "mav0/state_groundtruth_estimate0/data.csv"
    path.write_text(re.sub(r"(?m)^(?=\d)", "10", path.read_text()))
    sequence = open_sequence(folder)
    assert sequence.ground_truth is None
    assert "from 101.000 to 108.950 s, the frames from 1.000 to 8.950 s" in sequence.warnings[0]


@pytest.mark.parametrize(
    ("listing", "cause"),
    [
        ("#time,name\nn/a,a.png\n2,b.png\n3,c.png", "a.png|line 2"),
        ("time\n1\n2", "names no image"),
        ("1.40364E+18,a.png\n1.40364E+18,b.png", "line 2: .* a spreadsheet may have rounded"),
        ("#time,name\n", "holds no data"),
    ],
)
def test_a_damaged_list_of_frames_is_refused(folder, refused, listing, cause):
    (folder / "mav0/cam0/data.csv").write_text(listing)
    refused(folder, cause)


SAVED = {
    "bom and crlf": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "decimal commas": lambda text: re.sub(r"\.(?=\d)", ",", text.replace(",", ";")).encode(),
    "title and blank lines": lambda text: ("My flight\n\n" + text.replace("\n", "\n\n")).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("way", SAVED)
def test_tables_as_people_save_them(folder, way):
    plain = open_sequence(folder, sensor="mono-inertial")
    for path in folder.glob("mav0/*/data.csv"):
        path.write_bytes(SAVED[way](path.read_text()))
    saved = open_sequence(folder, sensor="mono-inertial")
    np.testing.assert_array_equal(saved.times_s, plain.times_s)
    np.testing.assert_array_equal(saved.imu, plain.imu)
    np.testing.assert_array_equal(saved.ground_truth.poses, plain.ground_truth.poses)
    assert saved.warnings == []


@pytest.mark.parametrize("unit_s", [1, 1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("start_s", [0, 1, 1500, 3e5, 1.4e9])
@pytest.mark.parametrize("rate_hz", [5, 20, 200, 1000])
def test_the_unit_of_timestamps_is_found_from_any_origin(unit_s, start_s, rate_hz):
    stamps = (start_s + np.arange(50) / rate_hz) / unit_s
    assert seconds_per_unit(stamps if unit_s == 1 else stamps.round()) == unit_s


def test_ground_truth_in_another_place_is_named(folder):
    (folder / "mav0/state_groundtruth_estimate0").rename(folder / "mav0/vicon0")
    (folder / "gt_poses.csv").touch()
    beside, within = open_sequence(folder).warnings
    assert "not used: gt_poses.csv" in beside and "not used: vicon0" in within
