"""The all-frames score, and the ways in which one might try to fool it."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from testbed.scoring.all_frames import DISTANCES, all_frames
from testbed.scoring.ate import ate
from testbed.scoring.trajectory import Trajectory, make_poses

TIMES_S = 1.4e9 + np.arange(400) / 20
ANGLES = np.linspace(0, 2 * np.pi, 400, endpoint=False)
CIRCLE = np.column_stack([np.cos(ANGLES), np.sin(ANGLES), 0 * ANGLES])  # its radius is 1


def path(positions, kept=slice(None)):
    return Trajectory(TIMES_S[kept], make_poses(np.eye(3), positions[kept]))


def score(positions, kept=slice(None), truth=CIRCLE, with_scale=True):
    return all_frames(path(positions, kept), path(truth), TIMES_S, with_scale).score


def noise(seed, size):
    return np.random.default_rng(seed).normal(scale=size, size=(400, 3))


def test_each_frame_without_a_pose_costs_its_share():
    elsewhere = 3 * Rotation.from_rotvec([1, 2, 0]).apply(CIRCLE) + 5
    assert score(elsewhere) == pytest.approx(1)
    assert score(elsewhere, slice(100)) == pytest.approx(0.25)
    assert score(elsewhere, slice(0, None, 2)) == pytest.approx(0.5)
    assert score(elsewhere, slice(2)) == 0  # two poses fit any truth
    assert all_frames(None, path(CIRCLE), TIMES_S, True).score == 0
    assert score(elsewhere, with_scale=False) < 0.1


def test_frames_without_ground_truth_count_for_nothing():
    half = path(CIRCLE, slice(200))
    assert all_frames(half, half, TIMES_S, True).score == pytest.approx(1)
    assert all_frames(half, half, TIMES_S[200:], True) is None


@pytest.mark.parametrize(("error", "expected"), [(0.001, 1), (0.01, 2 / 3), (0.1, 1 / 3)])
@pytest.mark.parametrize("radius_m", [0.2, 300])
def test_ten_times_the_error_costs_a_third_on_a_desk_and_on_a_drive(error, expected, radius_m):
    around = np.random.default_rng(0).normal(size=(400, 3))
    offsets = error * around / np.linalg.norm(around, axis=1, keepdims=True)
    found = score(radius_m * (CIRCLE + offsets), truth=radius_m * CIRCLE, with_scale=False)
    assert found == pytest.approx(expected, abs=0.015)


def test_the_score_is_the_area_under_the_curve():
    scored = all_frames(path(CIRCLE + noise(0, 0.02), slice(300)), path(CIRCLE), TIMES_S, True)
    assert (scored.shares[0], scored.shares[-1]) == pytest.approx((0, 0.75), abs=0.01)
    area = np.trapezoid(scored.shares, np.log10(DISTANCES)) / 3
    assert scored.score == pytest.approx(area, abs=0.005)


@pytest.mark.parametrize("guess", [0 * CIRCLE, noise(0, 1), noise(0, 1).cumsum(axis=0)])
def test_a_guess_for_every_frame_is_worse_than_tracking_a_third(guess):
    assert score(guess) < 0.2 < score(CIRCLE + noise(1, 0.005), slice(133))


@pytest.mark.parametrize("seed", range(6))
def test_losing_a_badly_merged_map_lowers_the_ate_but_never_raises_the_score(seed):
    generator = np.random.default_rng(seed)
    cut, merged = int(generator.integers(120, 360)), CIRCLE + noise(seed, 0.001).cumsum(axis=0)
    turn = Rotation.from_rotvec(generator.normal(scale=0.5, size=3))
    merged[cut:] = generator.uniform(0.1, 3) * turn.apply(merged[cut:] - merged[cut]) + merged[cut]
    for kept in (slice(cut), slice(cut, None)):
        assert ate(path(merged, kept), path(CIRCLE), True) < ate(path(merged), path(CIRCLE), True)
        assert score(merged, kept) <= score(merged) + 0.002  # the search is not exhaustive
