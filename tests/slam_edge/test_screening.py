import numpy as np
import pytest

from slam_core.geometry import exp_rotation, invert, make_pose, transform, unit
from slam_edge.loops.screening import most_inliers


@pytest.mark.parametrize("seed", range(10))
def test_true_matches_are_counted_from_another_viewpoint_and_false_ones_are_not(seed):
    random = np.random.default_rng(seed)
    in_candidate = random.uniform((-3, -2, 3), (3, 2, 9), (40, 3))
    moved = make_pose(exp_rotation(random.normal(0, 0.3, 3)), random.normal(0, 0.7, 3))
    rays = unit(unit(transform(invert(moved), in_candidate)) + random.normal(0, 0.001, (40, 3)))
    wrong = np.flatnonzero(np.arange(40) % 3)
    rays[wrong] = rays[np.roll(wrong, 1)]
    world = make_pose(exp_rotation(random.normal(size=3)), random.normal(0, 100, 3))
    points, guesses = transform(world, in_candidate), np.linalg.norm(in_candidate, axis=1)
    assert 13 <= most_inliers(points, rays, guesses, 0.013) <= 15  # 14 are true
    assert most_inliers(points[wrong], rays[wrong], guesses[wrong], 0.013) < 6
