import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from slam_core import geometry
from slam_core.triangulation import triangulate
from tests.scenes import body_poses, numeric_jacobian


@pytest.mark.parametrize("angle", [0.0, 1e-9, 1e-4, 1.0, 3.1, np.pi - 1e-7])
def test_exp_and_log_agree_with_scipy(angle):
    vectors = angle * geometry.unit(np.random.default_rng(0).normal(size=(20, 3)))
    rotations = geometry.exp_rotation(vectors)
    assert np.allclose(rotations, Rotation.from_rotvec(vectors).as_matrix(), atol=1e-12)
    assert np.allclose(geometry.log_rotation(rotations), vectors, atol=1e-7)


def test_inverse_right_jacobian_matches_finite_differences():
    vector = np.array([0.4, -0.9, 0.2])
    rotation = geometry.exp_rotation(vector)
    numeric = numeric_jacobian(
        lambda d: geometry.log_rotation(rotation @ geometry.exp_rotation(d)), 3
    )
    assert np.allclose(geometry.inverse_right_jacobian(vector), numeric, atol=1e-7)


def test_a_similarity_takes_one_pose_to_the_other_and_stretches_the_rest():
    before, after, other = body_poses([0.0, 3.0, 7.0])
    change = geometry.similarity_between(before, after, 2.5)
    assert np.allclose(geometry.move_poses(change, before), after)
    relative = geometry.invert(after) @ geometry.move_poses(change, other)
    assert np.allclose(relative[:3, 3], 2.5 * (geometry.invert(before) @ other)[:3, 3])


def test_a_blend_of_two_changes_takes_a_pose_a_share_of_the_way():
    poses, shares = body_poses([1.0, 1.0, 1.0]), np.array([0.0, 0.25, 1.0])
    step = np.array([0.4, 0.0, -0.8, 0.0, 0.2, 0.0])
    one = geometry.similarity_between(poses, body_poses([2.0] * 3), np.full(3, 2.0))
    start = geometry.move_poses(one, poses)
    other = geometry.similarity_between(poses, geometry.retract(start, step), np.full(3, 32.0))
    blended = geometry.blend_changes(one, other, shares, poses)
    expected = geometry.retract(start, shares[:, None] * step)
    assert np.allclose(geometry.move_poses(blended, poses), expected)
    assert np.allclose(geometry.scale_of(blended), [2, 4, 32])


def test_triangulation_finds_points_ahead_and_refuses_those_behind():
    points, other = np.array([[0.3, 0.1, 4.0], [0.3, 0.1, -4.0]]), np.array([1.0, 0.0, 0.0])
    sign = np.sign(points[:, 2:])
    found, _ = triangulate(
        np.zeros(3), sign * geometry.unit(points), other, sign * geometry.unit(points - other)
    )
    assert np.allclose(found[0], points[0])
    assert np.isnan(found[1]).all()
