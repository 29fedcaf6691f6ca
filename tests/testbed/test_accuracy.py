"""Whole runs on the recorded clips, held near the figures of docs/results.md.

A bound leaves room for the spread between seeds, since another CPU's rounding acts as a new seed.
"""

import json

import numpy as np
import pytest

from tests.processes import adaptslam, read_rows

KITTI = "kitti/sequences/00"


def run(sequence, out, *options):
    result = adaptslam("run", "--network=sim", "--sequence", sequence, "--out", out, *options)
    assert result.returncode == 0, result.stderr
    (device,) = json.loads((out / "summary.json").read_text())["devices"]
    return device


def assert_loops_are_true(device, out, within_m):
    truth = np.loadtxt(out / "device-1/truth.tum")
    for pair in device["edge_slam"]["loops"]:
        here, there = truth[np.abs(truth[:, :1] - pair).argmin(axis=0), 1:4]
        assert np.linalg.norm(here - there) < within_m


@pytest.mark.parametrize(
    ("clip", "sensor", "final_m", "live_m"),
    [
        ("euroc/MH_05_clip", "mono", 0.052, 0.07),
        ("euroc/MH_05_clip", "mono-inertial", 0.068, 0.1),
        ("euroc/MH_01_clip", "mono", 0.0045, 0.012),
        ("euroc/MH_01_clip", "mono-inertial", 0.006, 0.012),
        ("tum-rgbd/rgbd_dataset_freiburg1_xyz", "mono", 0.011, 0.02),
        ("tum-rgbd/rgbd_dataset_freiburg1_xyz", "rgbd", 0.01, 0.014),
        ("euroc/MH_01_clip", "stereo", 0.004, 0.005),
        ("euroc/MH_01_clip", "stereo-inertial", 0.0045, 0.005),
    ],
)
def test_accuracy_on_real_clips(data, tmp_path, clip, sensor, final_m, live_m):
    device = run(data / clip, tmp_path, "--sensor", sensor, "--trace", "100mbit")
    assert device["ate_m"]["final"] <= final_m
    assert device["ate_m"]["live"] <= live_m
    assert device["tracked_frames"] >= 0.99 * device["frames"]
    assert max(row["bytes"] for row in read_rows(tmp_path / "device-1/keyframes.csv")) <= 25_000
    assert_loops_are_true(device, tmp_path, 1.0)
    if sensor == "rgbd":  # a Kinect, moved so gently that few frames show its rolling shutter
        assert 20 < device["slam"]["rolling_shutter_ms"] < 45
        assert device["calibration"]["focal_share"] == 0  # its first keyframes suggest 8 % more


def test_the_edge_closes_kittis_loop_and_its_corrections_reach_the_devices_poses(data, tmp_path):
    device = run(data / KITTI, tmp_path, "--trace", "100mbit")
    assert device["loops_closed"] >= 1
    assert_loops_are_true(device, tmp_path, 10.0)
    assert device["ate_m"]["final"] <= 1.6  # about 40 m without the edge
    assert device["ate_m"]["live"] <= 10  # before the loop, only the refined lens stops the drift
    assert device["calibration"]["radial"][0] == pytest.approx(0.021, abs=0.006)
    assert device["tracked_frames"] >= 0.99 * device["frames"]
    assert "lost" not in [row["state"] for row in read_rows(tmp_path / "device-1/frames.csv")]
