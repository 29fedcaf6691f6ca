"""The recordings that people bring: loggers' folders, rotation tags, and files that go unused."""

import json
import shutil

import cv2
import numpy as np
import pytest
from PIL import Image

from testbed.sequences import open_sequence
from testbed.sequences.description import summarise
from tests.processes import adaptslam

TIMES_S = np.arange(35) / 100
FORCE, TURN = np.array([0.1, 0.2, 9.8]), np.array([0.01, 0.02, 0.03])


def write(path, header, *columns):
    """A table of columns, of which a vector stands for three constant ones."""
    count = len(columns[0]) if len(columns[0]) != 3 else len(columns[-1])
    table = np.column_stack([np.tile(x, (count, 1)) if len(x) == 3 else x for x in columns])
    path.parent.mkdir(exist_ok=True, parents=True)
    np.savetxt(path, table, fmt="%.19g", delimiter=",", header=header, comments="")


@pytest.fixture
def phone(case):
    """A video of ten frames named as asked, and a calibration with an IMU."""

    def with_video(name):
        folder = case("split-imu")
        for path in folder.glob("*.csv"):
            path.unlink()
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / "frames.mov").rename(folder / name)
        return folder

    return with_video


def check(folder, layout, first_time_s):
    summary = summarise(folder, sensor="mono-inertial")
    assert (summary["layout"], summary["frames"]) == (layout, 10)
    assert summary["first_time_s"] == pytest.approx(first_time_s, abs=1e-6)
    assert summary["imu"]["rate_hz"] == pytest.approx(100, rel=1e-3)
    assert summary["imu"]["mean_acceleration"] == pytest.approx(FORCE)
    assert summary["imu"]["mean_turn_rate"] == pytest.approx(TURN)
    return summary


def test_a_half_turn_is_said_and_can_be_chosen(case):
    folder = case("video-rot180")
    (warning,) = open_sequence(folder).warnings
    assert "180 degrees" in warning and "--rotation-tag ignore" in warning
    shown, stored = (open_sequence(folder, rotation_tag=way) for way in ("apply", "ignore"))
    assert (shown.images.rotation_deg, stored.images.rotation_deg) == (180, 0)
    assert shown.warnings == stored.warnings == []


def test_a_quarter_turn_is_read_the_way_that_fits(case, refused):
    folder = case("video-rot90")
    sequence = open_sequence(folder)
    assert (
        sequence.image(0).shape == (48, 64) and "90 degrees; it is ignored" in sequence.warnings[0]
    )
    refused(folder, r"48x64 \(after its rotation tag\)", rotation_tag="apply")


@pytest.mark.parametrize("tag", ["video-rot90", "video-rot180"])
def test_a_video_is_turned_as_opencv_turns_it(case, tag):
    folder = case(tag)
    tagged = (folder / "clip.mp4").read_bytes()
    writer = cv2.VideoWriter(
        str(folder / "clip.mp4"), cv2.VideoWriter.fourcc(*"mp4v"), 30, (64, 48)
    )
    writer.write(np.pad(np.full((16, 16, 3), 255, np.uint8), ((0, 32), (0, 48), (0, 0))))
    writer.release()
    data = bytearray((folder / "clip.mp4").read_bytes())
    here, there = (each.index(b"tkhd") + 44 for each in (data, tagged))  # the display matrix
    data[here : here + 36] = tagged[there : there + 36]
    (folder / "clip.mp4").write_bytes(data)
    shown = cv2.cvtColor(cv2.VideoCapture(str(folder / "clip.mp4")).read()[1], cv2.COLOR_BGR2GRAY)
    (folder / "calibration.yaml").write_text("intrinsics: [50, 50, 28, 28]\ndistortion_model: none")
    assert shown[0, 0] < 50
    np.testing.assert_array_equal(open_sequence(folder, rotation_tag="apply").image(0), shown)
    assert open_sequence(folder, rotation_tag="ignore").image(0)[0, 0] > 200


def test_a_photos_rotation_tag_counts_too(tmp_path):
    (tmp_path / "calibration.yaml").write_text(
        "intrinsics: [50, 50, 24, 32]\ndistortion_model: none"
    )
    tags = Image.Exif()
    tags[274] = 6
    for name in ("0.1.jpg", "0.2.jpg"):
        Image.fromarray(np.tri(48, 64, dtype=np.uint8) * 200).save(tmp_path / name, exif=tags)
    sequence = open_sequence(tmp_path)
    np.testing.assert_array_equal(sequence.image(0), cv2.imread(str(tmp_path / "0.1.jpg"), 0))
    assert "90 degrees; it is applied" in sequence.warnings[0]


def test_mars_logger_through_the_command(case):
    folder = case("mars-logger")
    summary = json.loads(adaptslam("sequence", "show", folder, "--json").stdout)
    assert (summary["frames"], summary["first_time_s"], summary["warnings"]) == (10, 5000.0, [])
    assert (summary["imu"]["samples"], round(summary["imu"]["rate_hz"])) == (35, 100)
    assert (summary["camera"]["fx"], summary["truth_poses"]) == (50.5, 0)
    assert "35 samples at 100 Hz" in adaptslam("sequence", "show", folder).stdout


def test_an_imu_is_shown_though_the_calibration_cannot_use_it(case):
    summary = summarise(case("mars-logger"), calibration=case("dso-times") / "calibration.yaml")
    assert summary["imu"]["mean_acceleration"] == pytest.approx(FORCE)
    assert any("where the camera sits on the IMU" in each for each in summary["warnings"])


def test_separate_sensors_are_merged(case, refused):
    folder = case("split-imu")
    sequence = open_sequence(folder, sensor="mono-inertial")
    np.testing.assert_allclose(sequence.imu[:, 0], TIMES_S)
    np.testing.assert_allclose(sequence.imu[:, 1:], [[0.01, 0, 0, *FORCE]] * 35)
    write(
        folder / "accelerometer.csv", "", TIMES_S + 0.004, TIMES_S, TIMES_S * 0, TIMES_S * 0 + 9.8
    )
    assert open_sequence(folder, sensor="mono-inertial").imu[10, 4] == pytest.approx(0.096)
    write(folder / "accelerometer.csv", "", np.delete(TIMES_S, range(10, 20)), FORCE)
    assert "a gap of 0.11 s" in open_sequence(folder, sensor="mono-inertial").warnings[0]
    write(folder / "accelerometer.csv", "", TIMES_S + 70, FORCE)
    refused(folder, "are on different clocks", sensor="mono-inertial")
    (folder / "accelerometer.csv").unlink()
    refused(folder, "has no accelerometer.csv beside it", sensor="mono-inertial")


@pytest.mark.parametrize(("name", "step_s"), [("dso-times", 0.04), ("realsense-names", 0.0667)])
def test_times_among_other_numbers(case, name, step_s):
    sequence = open_sequence(case(name))
    np.testing.assert_allclose(sequence.times_s - 1740000000, np.arange(4) * step_s, atol=1e-6)
    assert sequence.warnings == []


def test_frame_numbers_pair_times_with_the_images_that_are_left(case):
    folder = case("dso-times")
    (folder / "images/00001.png").unlink()
    np.testing.assert_allclose(open_sequence(folder).times_s % 1, (0, 0.08, 0.12), atol=1e-6)


@pytest.mark.parametrize(
    "pattern",
    [
        "IMG_20250219_2119{s:02d}_{ms:03d}",
        "{n}_174000000{s}.{ms:03d}",
        "174000000{s}-{ms:03d}000000",
    ],
)
def test_times_in_longer_names(case, pattern):
    folder = case("realsense-names")
    for n, path in enumerate(sorted((folder / "images").iterdir())):
        s, ms = divmod(900 + 50 * n, 1000)
        path.rename(path.with_name(pattern.format(n=n, s=s, ms=ms) + ".png"))
    np.testing.assert_allclose(np.diff(open_sequence(folder).times_s), 0.05, atol=1e-6)


@pytest.mark.parametrize(
    ("platform", "sign"), [("android,false", 1), ("ios,false", -1), ("ios,true", 1)]
)
def test_sensor_logger(phone, platform, sign):
    folder = phone("Camera/1740000000000.mp4")
    (folder / "Metadata.csv").write_text(f"version,platform,standardisation\n3,{platform}\n")
    gravity = np.array([0, 0.5, 9.7])
    vectors = {
        "Gyroscope": TURN,
        "Gravity": sign * gravity,
        "Accelerometer": sign * (FORCE - gravity),
    }
    for name, values in vectors.items():
        stamps_ns = 1.74e18 + 1e9 * TIMES_S
        write(
            folder / f"{name}.csv", "time,seconds_elapsed,z,y,x", stamps_ns, TIMES_S, values[::-1]
        )
    warnings = " ".join(check(folder, "sensor-logger", 1.74e9)["warnings"])
    assert "time in its name" in warnings and ("sign is reversed" in warnings) == (sign < 0)


def test_sensor_logger_without_gravity_takes_the_uncalibrated_accelerometer(phone):
    folder = phone("clip.mp4")
    (folder / "Metadata.csv").write_text("platform,standardisation\nios,false\n")
    in_g = FORCE / -9.80665
    vectors = {"Gyroscope": TURN, "Accelerometer": FORCE * 0, "AccelerometerUncalibrated": in_g}
    for name, values in vectors.items():
        write(folder / f"{name}.csv", "time,z,y,x", TIMES_S, values[::-1])
    check(folder, "sensor-logger", 0)


def test_realsense_colour_images_are_taken_from_among_its_infrared_ones(case):
    folder = case("realsense-names")
    for path in list((folder / "images").iterdir()):
        shutil.copy(path, path.with_name(path.name.replace("Color", "Infrared")))
    sequence = open_sequence(folder)
    assert len(sequence) == 4 and "cam_Infrared_" in sequence.warnings[0]


def test_advio(phone):
    folder = phone("iphone/frames.mov")
    write(folder / "iphone/frames.csv", "", 0.02 + np.arange(10) / 30, np.arange(1, 11))
    write(folder / "iphone/gyro.csv", "", TIMES_S, TURN)
    write(folder / "iphone/accelerometer.csv", "", TIMES_S, FORCE)
    write(folder / "ground-truth/pose.csv", "", TIMES_S, TURN, np.full(35, 0.8), [0, 0, 0.6])
    summary = check(folder, "advio", 0.02)
    assert (
        summary["first_truth_pose"][2][2:] == pytest.approx([1, 0.03]) and not summary["warnings"]
    )


def test_stray_scanner(phone):
    folder = phone("rgb.mp4")
    frames = np.arange(11)  # one more than the video has
    write(folder / "odometry.csv", "timestamp, frame, x, y, z", 800 + frames / 30, frames, TURN)
    header = "timestamp, a_x, a_y, a_z, alpha_x, alpha_y, alpha_z"
    write(folder / "imu.csv", header, 800 + TIMES_S, FORCE / -9.80665, TURN)
    (folder / "depth").mkdir()
    for index in frames:
        cv2.imwrite(
            str(folder / f"depth/{index:06d}.png"), np.full((12, 16), 1000 + index, np.uint16)
        )
    warnings = check(folder, "stray-scanner", 800)["warnings"]
    assert "11 times for 10 frames" in warnings[0] and "in g and of the opposite" in warnings[1]
    assert open_sequence(folder, sensor="rgbd").second(7)[47, 63] == pytest.approx(1.007)


def test_opencamera_sensors_with_two_videos(phone, refused):
    folder = phone("VID_20250101_120000.mp4")
    shutil.copy(folder / "VID_20250101_120000.mp4", folder / "VID_20250101_130000.mp4")
    for date, start_s in (("20250101_120000", 500), ("20250101_130000", 4100)):
        stem = f"{date}/VID_{date}"
        write(folder / f"{stem}_gyro.csv", "", TURN, np.round(1e9 * (start_s + TIMES_S)))
        write(folder / f"{stem}_accel.csv", "", FORCE, np.round(1e9 * (start_s + TIMES_S)))
        write(folder / f"{stem}_timestamps.csv", "", np.round(1e9 * (start_s + np.arange(10) / 30)))
    refused(folder, "holds 2 videos")
    assert check(folder / "VID_20250101_130000.mp4", "video", 4100)["warnings"] == []


def test_files_that_look_relevant_and_go_unused_are_named(case, refused):
    folder = case("dso-times")
    for name in ("camera_poses.txt", "notes.txt", "xsens_imu_export.csv", "images/preview.png"):
        (folder / name).write_text("1 2 3")
    shutil.copytree(folder / "images", folder / "undistorted")
    odd, unused = open_sequence(folder).warnings
    assert "preview.png: not named like the other images" in odd
    assert "not used: camera_poses.txt, undistorted, xsens_imu_export.csv." in unused
    for name in ("ir_0.png", "ir_1.png"):
        (folder / "images" / name).touch()
    refused(folder, "two series of images")


def test_tables_that_only_seem_to_have_a_part_stop_no_run(case):
    folder = case("realsense-names")
    (folder / "lidar_times.txt").write_text("1\n2\n3\n4")
    (folder / "gt.txt").write_text("cat 10 20\ndog 30 40")
    sequence = open_sequence(folder)
    assert sequence.times_s[0] == 1740000000 and "not used: lidar_times.txt" in sequence.warnings[0]
    assert "no ground truth is used" in sequence.warnings[1]


def test_an_image_over_the_limit_is_refused_by_its_header(case, refused):
    path = case("dso-times") / "images/00002.png"
    path.write_bytes(path.read_bytes()[:16] + (30000).to_bytes(4) * 2)
    refused(path.parent.parent, "00002.png: 30000x30000 is over the limit")
