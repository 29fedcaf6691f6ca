"""Whole runs on copies of a sequence that each have one fault."""

import json
import re
import shutil

import cv2
import numpy as np
import pytest

from testbed.sequences import open_sequence
from tests.processes import adaptslam

DIAGNOSES = "calibration fits|sign is reversed|sideways|was lost|no map began|could not be checked"


def linked_copy(source, folder, frames):
    """A sequence of some of the frames, whose other files may be changed; returns its images."""
    shutil.copytree(source / "mav0", folder / "mav0", ignore=shutil.ignore_patterns("*.png"))
    images = []
    for path in sorted((source / "mav0/cam0/data").iterdir(), key=lambda p: int(p.stem))[frames]:
        images.append(folder / "mav0/cam0/data" / path.name)
        images[-1].symlink_to(path)
    return images


def replace_image(path, image):
    path.unlink()
    cv2.imwrite(str(path), image)


def scale_focal_length(folder, factor):
    path = folder / "mav0/cam0/sensor.yaml"
    text, count = re.subn(
        r"(intrinsics: *\[)([\d.]+), *([\d.]+)",
        lambda found: f"{found[1]}{float(found[2]) * factor}, {float(found[3]) * factor}",
        path.read_text(),
    )
    assert count == 1
    path.write_text(text)


def diagnoses(folder, *options):
    done = adaptslam(
        "run", "--network", "sim", "--trace", "40mbit", "--sequence", folder, *options,
        "--out", folder / "run", "--json",
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    found = [each for each in json.loads(done.stdout)["warnings"] if re.search(DIAGNOSES, each)]
    assert all(f"warning: {each}" in done.stderr for each in found)
    return found


def test_a_wrong_focal_length_is_named_though_the_edge_got_nothing(demo, tmp_path):
    linked_copy(demo, tmp_path, slice(70))
    scale_focal_length(tmp_path, 0.7)
    [warning] = diagnoses(tmp_path, "--upload-fraction", 0)
    named = re.search(r"device-1: .*a focal length of about (\d+) px instead of 294 ", warning)
    assert int(named[1]) == pytest.approx(420, rel=0.01)


def test_a_reversed_accelerometer_is_named(demo, tmp_path):
    linked_copy(demo, tmp_path, slice(100))
    path = tmp_path / "mav0/imu0/data.csv"
    header, *rows = (line.split(",") for line in path.read_text().splitlines())
    rows = [[*row[:4], *(str(-float(cell)) for cell in row[4:])] for row in rows]
    path.write_text("".join(",".join(row) + "\n" for row in [header, *rows]))
    [warning] = diagnoses(tmp_path, "--sensor", "mono-inertial")
    assert "sign is reversed, as iPhones log it" in warning
    assert "three columns by -1" in warning


def test_a_camera_that_only_turns_is_told_to_move_sideways(demo, tmp_path):
    sequence = open_sequence(demo, sensor="mono", playback_only=True)
    camera, first = sequence.rig.camera, sequence.image(0)
    grid = np.dstack(np.meshgrid(np.arange(camera.width), np.arange(camera.height)))
    rays = camera.unproject(grid.reshape(-1, 2))
    for index, path in enumerate(linked_copy(demo, tmp_path, slice(40))):
        turn = cv2.Rodrigues(np.array([0.1, 0.2, 0.1]) * np.sin(index / np.array([9, 14, 20])))[0]
        sources = camera.project(rays @ turn.T).reshape(grid.shape).astype(np.float32)
        replace_image(path, cv2.remap(first, sources, None, cv2.INTER_LINEAR))
    [warning] = diagnoses(tmp_path)
    assert "no map began: the camera only turned. One camera must move sideways" in warning


def test_black_frames_are_a_loss_with_its_time(demo, tmp_path):
    for path in linked_copy(demo, tmp_path, slice(50))[30:]:
        replace_image(path, np.zeros((480, 640), np.uint8))
    [warning] = diagnoses(tmp_path)
    assert "from 1.5 s (frame 30) to the end. There the images are black or blank." in warning


def test_the_option_that_a_run_names_mends_its_ground_truth(demo, tmp_path):
    linked_copy(demo, tmp_path, slice(60))
    path = tmp_path / "mav0/state_groundtruth_estimate0/data.csv"
    header, *rows = (line.split(",", 1) for line in path.read_text().splitlines())
    rows = [[str(int(stamp) - 250_000_000), pose] for stamp, pose in rows]
    path.write_text("".join(",".join(row) + "\n" for row in [header, *rows]))

    def run(name, *options):
        done = adaptslam("run", *options, "--out", tmp_path / name, "--json")
        summary = json.loads(done.stdout)
        return summary["devices"][0]["ate_m"]["final"], " ".join(summary["warnings"])

    before_m, warnings = run("late", "--network", "sim", "--sequence", tmp_path)
    option = re.search(r"With (--truth-offset) (\S+) it", warnings).groups()
    after_m, warnings = run("mended", "--config", tmp_path / "late/config.toml", *option)
    assert float(option[1]) == pytest.approx(0.25, abs=0.005)
    assert after_m < before_m / 4 and "ground truth" not in warnings
