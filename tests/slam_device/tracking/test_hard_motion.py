"""Turns on the spot, sudden moves, rolling shutters and starts."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from slam_core.geometry import exp_rotation, invert, make_pose, rotation_angle, transform
from slam_core.sensors.lens import pixel_errors
from slam_device.tracking import flow
from slam_device.tracking.pose_optimisation import PoseOptimiser
from slam_device.tracking.prediction import twist_of
from slam_device.tracking.shutter import ReadoutEstimator, RollingShutterLens
from slam_device.tracking.tracks import TrackDetector, Tracks
from tests.scenes import CAMERA, LENS

CLOUD = np.random.default_rng(0).uniform((-2, -1.5, 3), (2, 1.5, 6), (200, 3))
BLANK = np.zeros((CAMERA.height, CAMERA.width), dtype=np.uint8)


def shaken(times_s):
    t = np.asarray(times_s)[..., None]
    turn = np.array([0.1, 0.15, 0.05]) * np.sin(t * (7.0, 9.0, 5.0))
    return make_pose(exp_rotation(turn), 0.1 * np.sin(t * (3.0, 4.0, 2.0)))


def exposed(time_s, readout_s):
    """Where the cloud is in a frame whose rows are exposed one after another."""
    pixels = np.zeros((len(CLOUD), 2))
    for _ in range(6):
        poses = shaken(time_s + readout_s * (pixels[:, 1] / CAMERA.height - 0.5))
        pixels = CAMERA.project(transform(invert(poses), CLOUD))
    return pixels


def tracks_at(pixels):
    inside = np.flatnonzero(np.isfinite(LENS.measure(pixels)[:, 0]))
    return replace(Tracks.start(0, BLANK, pixels, LENS), ids=inside, positions=CLOUD[inside])


@pytest.mark.parametrize("readout_s", [0.0, 0.012, 0.03, -0.02])
def test_the_readout_time_is_learnt(readout_s):
    shutter, random, times_s = ReadoutEstimator(LENS), np.random.default_rng(1), np.arange(40) / 30
    poses = shaken(times_s)
    for time_s, before, pose in zip(times_s[1:], poses[:-1], poses[1:], strict=True):
        tracks = tracks_at(exposed(time_s, readout_s) + random.normal(0, 0.3, (len(CLOUD), 2)))
        tracks.set_inverse_distances(pose)
        shutter.observe(time_s, invert(before) @ pose, tracks)
    assert shutter.readout_s == pytest.approx(readout_s, rel=0.1)


def test_a_rolling_shutter_lens_measures_and_projects_as_the_rows_saw_it():
    pose, tracks = shaken(0.0), tracks_at(exposed(0.0, 0.03))
    tracks.set_inverse_distances(pose)
    lens = RollingShutterLens(LENS, 0.03 * twist_of(invert(shaken(-1e-3)) @ shaken(1e-3)) / 2e-3)
    points = transform(invert(pose), tracks.positions)
    assert pixel_errors(points, tracks.measurements).max() > 5
    lens.correct(tracks)
    assert pixel_errors(points, tracks.measurements).max() < 0.3
    assert np.abs(lens.project(tracks.positions, pose)[0] - tracks.pixels).max() < 0.3


@pytest.mark.parametrize("step_m", [0.0, 0.05])
def test_tracks_without_landmarks_follow_a_turn(step_m):
    pose = make_pose(exp_rotation(np.array([0.02, 0.1, -0.03])), np.array([step_m, 0.0, 0.0]))
    first, later = (
        tracks_at(CAMERA.project(transform(invert(p), CLOUD))) for p in (np.eye(4), pose)
    )
    first.set_inverse_distances(np.eye(4))
    first.mark_keyframe()
    rows = np.searchsorted(first.ids, later.ids)
    guesses = np.full(len(rows), np.median(first.keyframe_inverse_distances))
    later = replace(
        later, keyframe_rays=first.keyframe_rays[rows], keyframe_inverse_distances=guesses
    )
    later.positions[:] = np.nan
    fit = PoseOptimiser(np.eye(4), np.eye(4))
    fit.optimise(later, 1.0, coarse=True)
    assert fit.epipolar_inliers > 0.9 * len(later)
    assert rotation_angle(fit.pose[:3, :3].T @ pose[:3, :3]) < 0.005
    assert np.linalg.norm(fit.pose[:3, 3] - pose[:3, 3]) < 0.02


def test_corners_are_followed_through_a_sudden_move():
    noise = np.random.default_rng(0).normal(size=(600, 900))
    wall = sum(cv2.GaussianBlur(noise, (0, 0), sigma) * sigma for sigma in (1.5, 4, 10))
    wall = np.clip(128 + 40 * wall / wall.std(), 0, 255).astype(np.uint8)
    before, after = (flow.build_pyramid(each) for each in (wall[:480, :640], wall[70:550, 170:810]))
    tracks = TrackDetector(LENS).detect(before[0])
    moved, _ = tracks.follow(before, after, LENS, np.eye(4))
    right = np.abs(moved.pixels + np.array([170, 70]) - tracks.pixels[moved.ids]).max(axis=1) < 0.2
    assert right.sum() > 0.45 * len(tracks)
