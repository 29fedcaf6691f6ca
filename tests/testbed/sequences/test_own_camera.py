"""Folders of images, videos, and the calibration files that go with them."""

import shutil

import cv2
import numpy as np
import pytest

from slam_core.sensors.camera import Camera
from testbed.errors import InputError
from testbed.sequences import open_sequence
from testbed.sequences.calibration import read_calibration

MATRIX = np.array([[105.0, 0, 80.5], [0, 104.0, 59.0], [0, 0, 1]])
TERMS = (-0.12, 0.03, 0.0004, -3e-05, 0.01)
KALIBR = """cam0:
  T_cam_imu:
  - [0, -1, 0, 0.02]
  - [0, 0, -1, 0.01]
  - [1, 0, 0, -0.05]
  - [0, 0, 0, 1]
  camera_model: pinhole
  distortion_coeffs: [-0.12, 0.03, 4e-4, -0.0003]
  distortion_model: radtan
  intrinsics: [105, 104, 80.5, 59]
  resolution: [160, 120]
  timeshift_cam_imu: 0.004
"""


def opencv_file(path, terms=TERMS, **more):
    storage = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)
    entries = {"camera_matrix": MATRIX, "distortion_coefficients": np.array([terms]), **more}
    for key, value in entries.items():
        storage.write(key, value)
    storage.release()
    return path


def write_images(folder, names, size=(120, 160)):
    for shade, name in enumerate(names):
        cv2.imwrite(str(folder / name), np.full((*size, 3), 10 * shade, np.uint8))
    opencv_file(folder / "calibration.yaml")


@pytest.mark.parametrize("suffix", ["yaml", "xml", "json"])
def test_files_that_opencv_writes(tmp_path, suffix):
    path = opencv_file(tmp_path / f"a.{suffix}", image_width=160, image_height=120)
    assert read_calibration(path).camera == Camera(160, 120, 105, 104, 80.5, 59, "radtan", TERMS)


def test_four_terms_need_their_model_named(tmp_path):
    with pytest.raises(InputError, match="distortion_model: equidistant"):
        read_calibration(opencv_file(tmp_path / "a.yaml", TERMS[:4]))
    fisheye = opencv_file(tmp_path / "a.yaml", TERMS[:4], fisheye_model=1)
    assert read_calibration(fisheye).camera.model == "equidistant"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_kalibr_chain(tmp_path, scenario, encoding):
    (tmp_path / "a.yaml").write_text(KALIBR, encoding, newline="\r\n")
    calibration = read_calibration(tmp_path / "a.yaml")
    assert (calibration.camera, calibration.time_shift_s) == (scenario.rig.camera, 0.004)
    np.testing.assert_allclose(
        calibration.body_from_camera, scenario.rig.body_from_camera, atol=1e-12
    )


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("pinhole", "omni", "cam0.camera_model is 'omni'"),
        ("radtan", "fov", "distortion_model is 'fov'"),
        ("80.5", "80,5", "intrinsics"),
        ("0.004", "0,004", "use decimal points"),
        ("0.03,", ".nan,", "not a number"),
        ("[1, 0, 0,", "[-1, 0, 0,", "not a rotation"),
        ("-0.05", "-50", "must be in metres"),
        ("[160, 120]", "[160, 120", r"line \d+: is not valid YAML"),
        ("  resolution", "  camera_model: x\n  resolution", "line 11: .* given twice"),
        ("intrinsics", "focal", "is not a camera calibration"),
    ],
)
def test_a_bad_calibration_is_refused_with_its_cause(tmp_path, old, new, cause):
    (tmp_path / "a.yaml").write_text(KALIBR.replace(old, new))
    with pytest.raises(InputError, match=cause):
        read_calibration(tmp_path / "a.yaml")


@pytest.mark.parametrize(
    ("names", "times_s"),
    [
        (["f8.png", "f9.png", "f10.png"], None),
        (["000000001.jpg", "000000002.jpg", "000000003.jpg"], None),
        (["9.95.png", "10.png", "10.05.png"], [9.95, 10, 10.05]),
        (["0.25.png", "0.3.png", "0.35.png"], [0.25, 0.3, 0.35]),
        ([f"{1700000000000 + 40 * i}.JPG" for i in range(3)], 1.7e9 + np.arange(3) * 0.04),
    ],
)
def test_images_go_in_numeric_order_with_times_from_their_names(tmp_path, names, times_s):
    write_images(tmp_path, names)
    (tmp_path / f"._{names[0]}").write_bytes(b"what macOS leaves")
    sequence = open_sequence(tmp_path)
    assert [sequence.image(index)[0, 0] for index in range(3)] == [0, 10, 20]
    assert len(sequence.warnings) == (times_s is None)
    expected_s = np.arange(3) / 30 if times_s is None else times_s
    np.testing.assert_allclose(sequence.times_s, expected_s, rtol=0, atol=1e-6)


def test_a_table_gives_the_times(tmp_path, refused):
    write_images(tmp_path, ["a.png", "b.png", "c.png"])
    (tmp_path / "times.txt").write_text("0.1\n0.2\n0.35\n")
    assert open_sequence(tmp_path).times_s.tolist() == [0.1, 0.2, 0.35]
    (tmp_path / "times.txt").write_text("time,file\n0.1,c.png\n0.2,a.png\n")
    assert open_sequence(tmp_path).image(0)[0, 0] == 20
    (tmp_path / "times.txt").write_text("0.1\n0.2\n")
    refused(tmp_path, "2 times for 3 frames")


def test_a_calibration_without_a_size_is_checked_by_its_principal_point(tmp_path, refused):
    write_images(tmp_path, ["a.jpg", "b.jpg"], size=(240, 320))
    refused(tmp_path, "size is 320x240.* for another size")


def test_twelve_bits_in_sixteen_use_the_whole_range(tmp_path):
    opencv_file(tmp_path / "calibration.yaml")
    for name, value in (("a.png", 4095), ("b.png", 1024)):
        cv2.imwrite(str(tmp_path / name), np.full((120, 160), value, np.uint16))
    sequence = open_sequence(tmp_path)
    assert [sequence.image(index)[0, 0] for index in (0, 1)] == [255, 64]


@pytest.mark.parametrize(("name", "codec"), [("walk.mp4", "mp4v"), ("walk.avi", "MJPG")])
def test_a_video_gives_each_frame_in_any_order(tmp_path, refused, name, codec):
    writer = cv2.VideoWriter(str(tmp_path / name), cv2.VideoWriter.fourcc(*codec), 25, (160, 120))
    for index in range(12):
        writer.write(np.full((120, 160, 3), 20 * index, np.uint8))
    writer.release()
    refused(tmp_path / name, "no camera calibration")
    calibration = opencv_file(tmp_path / "lens.xml")
    for source in (tmp_path / name, tmp_path):
        sequence = open_sequence(source, calibration=calibration)
        np.testing.assert_allclose(sequence.times_s, np.arange(12) / 25, atol=1e-6)
        for index in (0, 1, 7, 3, 11):
            assert sequence.image(index).mean() == pytest.approx(20 * index, abs=6)
    (tmp_path / name).write_bytes(b"not a video")
    refused(tmp_path / name, "not a video", calibration=calibration)


def test_own_images_with_an_imu_and_kalibr_files(folder, tmp_path, refused):
    reference, own = open_sequence(folder, sensor="mono-inertial"), tmp_path / "own"
    shutil.copytree(folder / "mav0/cam0/data", own / "images")
    shutil.copy(folder / "mav0/imu0/data.csv", own / "imu.csv")
    shutil.copy(folder / "mav0/imu0/sensor.yaml", own / "imu.yaml")
    refused(own, "T_cam_imu", sensor="mono-inertial", calibration=opencv_file(tmp_path / "a.yaml"))
    (own / "walk-camchain-imucam.yaml").write_text(KALIBR)
    sequence = open_sequence(own, sensor="mono-inertial")
    np.testing.assert_array_equal(sequence.times_s, reference.times_s)
    np.testing.assert_allclose(sequence.imu[0], reference.imu[1] - np.eye(7)[0] * 0.004)
    assert (sequence.rig.imu, sequence.warnings) == (reference.rig.imu, [])
