"""Poses from matches with outliers."""

import numpy as np
import pytest

from slam_core.geometry import invert, rotation_angle, unit
from slam_core.ransac import solve_pnp_ransac, two_view_hypotheses
from tests.scenes import LENS, make_scene

SCENE = make_scene(3)


def spoilt(pixels, share, seed):
    random, pixels = np.random.default_rng(seed), pixels.copy()
    wrong = random.random(len(pixels)) < share
    pixels[wrong] = random.uniform(10, 470, (wrong.sum(), 2))
    return LENS.measure(pixels), wrong


@pytest.mark.parametrize("away_m", [0.0, 1e5])
@pytest.mark.parametrize("seed", range(5))
def test_a_camera_is_located_though_most_matches_are_wrong(seed, away_m):
    measurements, wrong = spoilt(SCENE.pixels[0], 0.7, seed)
    points = SCENE.points[SCENE.seen[0]] + away_m
    pose, inliers = solve_pnp_ransac(points, measurements, LENS.focal_px, seed)
    assert np.linalg.norm(pose[:3, 3] - away_m - SCENE.poses[0, :3, 3]) < 0.02
    assert np.array_equal(inliers, ~wrong)
    assert np.array_equal(pose, solve_pnp_ransac(points, measurements, LENS.focal_px, seed)[0])


@pytest.mark.parametrize("count", [0, 5, 40])
def test_points_in_one_place_locate_nothing(count):
    measurements = LENS.measure(SCENE.pixels[0][:count])
    assert solve_pnp_ransac(np.ones((count, 3)), measurements, LENS.focal_px, 0)[1].sum() < 4


@pytest.mark.parametrize("seed", range(5))
def test_the_true_motion_is_among_those_proposed(seed):
    _, here, there = np.intersect1d(SCENE.seen[0], SCENE.seen[2], return_indices=True)
    views = LENS.measure(SCENE.pixels[0][here]), spoilt(SCENE.pixels[2][there], 0.2, seed)[0]
    true, motions = (
        invert(SCENE.poses[0]) @ SCENE.poses[2],
        two_view_hypotheses(*views, 400.0, seed),
    )
    assert any(
        rotation_angle(true[:3, :3].T @ each[:3, :3]) < 0.02
        and each[:3, 3] @ unit(true[:3, 3]) > 0.98
        for each in motions
    )
    assert np.array_equal(motions, two_view_hypotheses(*views, 400.0, seed))


def test_a_camera_at_rest_gives_no_error():
    view = LENS.measure(SCENE.pixels[0])
    assert np.isfinite(two_view_hypotheses(view, view, 400.0, 0)).all()
