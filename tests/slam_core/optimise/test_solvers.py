import copy

import gtsam
import numpy as np
import pytest

from slam_core.geometry import exp_rotation, invert, make_pose, retract, scale_of, transform
from slam_core.map import Map
from slam_core.optimise import pose_graph
from slam_core.optimise.bundle import HUBER_PX, adjust
from slam_core.optimise.factors import (
    InertialFactors,
    OdometryFactors,
    OriginPrior,
    full_inertial_factors,
)
from slam_core.optimise.map_bundle import BundleAdjustment
from slam_core.optimise.pose import refine_pose
from slam_core.optimise.skyline import Skyline
from slam_core.sensors.depth import with_depths
from tests import scenes
from tests.peers import gtsam_bundle, read_pose_graph


def disturbed(bundle, size=0.01):
    random, bundle = np.random.default_rng(1), copy.deepcopy(bundle)
    steps = random.normal(0, size, (len(bundle.poses), 6)) * bundle.free_cameras[:, None]
    bundle.poses = retract(bundle.poses, steps)
    bundle.points = bundle.points + random.normal(0, 5 * size, bundle.points.shape)
    return bundle


def inertial_bundle(scene):
    bundle = scene.bundle()
    bundle.free_cameras[:] = True
    bundle.motions = np.hstack([scenes.velocities(scene.times_s), np.zeros((len(scene.poses), 6))])
    return bundle


def test_skyline_solves_like_a_dense_solver():
    random, first = np.random.default_rng(0), np.repeat([0, 0, 3, 3, 9, 0, 15], 3)
    inside = np.tril(np.arange(21) >= first[:, None])
    dense = random.normal(size=(21, 21)) * inside
    dense = dense + dense.T + 30 * np.eye(21)
    matrix, right = Skyline(first), random.normal(size=21)
    rows, columns = np.nonzero(inside)
    matrix.values[matrix.offsets[rows] + columns] = dense[rows, columns]
    assert np.allclose(matrix.solve(right), np.linalg.solve(dense, right))
    matrix.values[matrix.diagonal] = -1
    assert matrix.solve(right) is None


def test_bundle_adjustment_reaches_gtsams_optimum():
    bundle = scenes.make_scene(10, noise_px=0.7, points=600).bundle()
    bundle.free_cameras[1] = False
    bundle.measurements[::37, :2] += 0.02  # outliers, so that the loss matters
    bundle = disturbed(bundle)
    graph, values = gtsam_bundle(bundle, scenes.CAMERA.fx, HUBER_PX)
    assert adjust(bundle, 0) == pytest.approx(graph.error(values), rel=1e-6)
    parameters = gtsam.LevenbergMarquardtParams()
    parameters.setRelativeErrorTol(1e-10)
    optimum = gtsam.LevenbergMarquardtOptimizer(graph, values, parameters).optimize()
    assert adjust(bundle, 100, tolerance=1e-10) == pytest.approx(graph.error(optimum), rel=1e-5)
    assert np.allclose(bundle.poses[-1], optimum.atPose3(gtsam.symbol("x", 9)).matrix(), atol=1e-3)


def test_what_is_held_stays_and_the_rest_fits_it():
    truth = scenes.make_scene(6, noise_px=0).bundle()
    bundle = disturbed(truth)
    bundle.free_points[::2], bundle.points[::2] = False, truth.points[::2]
    adjust(bundle, 20, tolerance=1e-12)
    assert np.array_equal(bundle.points[::2], truth.points[::2])
    assert np.array_equal(bundle.poses[0], truth.poses[0])
    assert np.allclose(bundle.poses, truth.poses, atol=1e-6)


def test_depths_lead_to_the_optimum_of_the_stated_cost():
    truth = scenes.make_scene(4, noise_px=0.5, points=300).bundle()
    points = np.repeat(truth.points, np.diff(truth.starts), axis=0)
    inverse = 1 / transform(invert(truth.poses[truth.cameras]), points)[:, 2]
    inverse += np.random.default_rng(0).normal(0, 0.01, len(inverse))
    inverse[::3] = 0
    truth.measurements = with_depths(scenes.STEREO_RIG, truth.measurements, inverse)
    bundle = disturbed(truth)
    cost = adjust(bundle, 200, tolerance=1e-14)
    points = np.repeat(bundle.points, np.diff(bundle.starts), axis=0)
    found = 1 / transform(invert(bundle.poses[bundle.cameras]), points)[:, 2]
    disparities_px = 0.2 * scenes.CAMERA.fx * abs(found - inverse) * (inverse != 0)
    assert np.allclose(bundle.all_errors_px()[1], disparities_px, atol=1e-4)

    def cost_after(step):
        moved = copy.deepcopy(bundle)
        moved.poses[-1], moved.points = retract(moved.poses[-1], step[:6]), moved.points + step[6:]
        return np.array(adjust(moved, 0))

    assert cost > 10 and np.abs(scenes.numeric_jacobian(cost_after, 9)).max() < 0.05


def test_a_keyframe_whose_corners_all_fit_badly_gets_a_looser_outlier_threshold():
    scene, slam_map = scenes.make_scene(3, noise_px=0.1), Map()
    scene.pixels[1][:, 0] += np.linspace(-3.5, 3.5, len(scene.pixels[1]))
    scene.pixels[2][0, 0] += 3.5
    for time_s, pose, seen, pixels in zip(
        scene.times_s, scene.poses, scene.seen, scene.pixels, strict=True
    ):
        slam_map.add_keyframe(time_s, pose, 0, seen, scenes.LENS.measure(pixels))
    count = slam_map.landmark_count
    slam_map.positions[:count], slam_map.located[:count] = scene.points[:count], True
    adjustment = BundleAdjustment(slam_map, np.array([1, 2]), np.array([0]))
    scales, cameras = adjustment.threshold_scales(), adjustment.bundle.cameras
    assert (scales == np.where(cameras == 1, 2.0, 1.0)).all()
    assert adjustment.remove_outliers(scales) <= 1 < 20 < adjustment.remove_outliers()


def test_one_pose_is_found_among_outliers():
    scene = scenes.make_scene(1)
    pixels = scene.pixels[0].copy()
    pixels[::4] = np.random.default_rng(0).uniform(20, 400, pixels[::4].shape)
    guess = retract(scene.poses[0], np.array([0.1, -0.1, 0.05, 0.02, 0.03, -0.02]))
    pose, errors = refine_pose(guess, scene.points[scene.seen[0]], scenes.LENS.measure(pixels))
    assert np.allclose(pose, scene.poses[0], atol=5e-3)
    assert np.array_equal(errors > 2.5, np.arange(len(errors)) % 4 == 0)


@pytest.mark.parametrize("kind", ["inertial", "odometry", "origin"])
def test_link_jacobians_match_finite_differences(kind):
    scene = scenes.make_scene(2)
    truth, one = inertial_bundle(scene), np.array([0])
    factors = {
        "inertial": InertialFactors(
            truth, scene.times_s, scenes.imu_samples(1), scenes.INERTIAL_RIG
        ),
        "odometry": OdometryFactors(truth.poses, one, one + 1, 0.1),
        "origin": OriginPrior(truth.poses[0]),
    }[kind]
    bundle = disturbed(truth, 0.05)
    bundle.motions = bundle.motions + 1e-4

    def residuals(step):
        moved, step = copy.copy(bundle), step.reshape(2, 15)
        moved.poses, moved.motions = retract(bundle.poses, step), bundle.motions + step[:, 6:]
        return factors.linearise(moved).residuals[0]

    numeric, ours = scenes.numeric_jacobian(residuals, 30), factors.linearise(bundle)
    size = ours.by_first.shape[2]
    assert np.allclose(ours.by_first[0], numeric[:, :size], rtol=1e-3, atol=0.02)
    assert np.allclose(ours.by_second[0], numeric[:, 15 : 15 + size], rtol=1e-3, atol=0.02)


def test_the_imu_restores_scale_tilt_and_bias_over_keyframes_that_are_not_consecutive():
    scene, bias = scenes.make_scene(30), np.array([0.01, -0.02, 0.015, 0.05, -0.04, 0.06])
    kept = [0, 1, 2, 5, 6, 10, 11, 12, 15, 19, 20, 24, 25, 29]
    scene.times_s, scene.poses = scene.times_s[kept], scene.poses[kept]
    scene.seen, scene.pixels = [scene.seen[i] for i in kept], [scene.pixels[i] for i in kept]
    bundle, tilt = inertial_bundle(scene), exp_rotation(np.array([0.03, -0.02, 0.0]))
    origin = bundle.poses[0, :3, 3].copy()
    bundle.points = origin + 1.2 * (bundle.points - origin) @ tilt.T
    centres = origin + 1.2 * (bundle.poses[:, :3, 3] - origin) @ tilt.T
    bundle.poses = make_pose(tilt @ bundle.poses[:, :3, :3], centres)
    for _ in range(2):
        samples = scenes.imu_samples(12, bias)
        adjust(
            bundle,
            15,
            full_inertial_factors(bundle, scene.times_s, samples, scenes.INERTIAL_RIG),
            1e-6,
        )
    assert np.abs(bundle.poses - scene.poses).max() < 0.03
    assert np.allclose(bundle.motions[:, 3:6], bias[:3], atol=5e-4)


def ring(count=12):
    nodes = scenes.body_poses(np.linspace(0, scenes.LAP_S, count, endpoint=False))
    first, second = np.arange(count), np.roll(np.arange(count), -1)
    relative = invert(nodes[first]) @ nodes[second]
    return nodes, pose_graph.Edges(first, second, relative, np.tile(np.eye(7), (count, 1, 1)))


def test_pose_graph_jacobians_match_finite_differences():
    nodes, edges = ring(3)
    nodes = pose_graph.step_nodes(nodes, np.random.default_rng(0).normal(0, 0.2, (3, 7)))

    def residuals(step):
        return pose_graph.linearise(pose_graph.step_nodes(nodes, step.reshape(3, 7)), edges)[0][0]

    numeric = scenes.numeric_jacobian(residuals, 21)[:, :14]
    assert np.allclose(pose_graph.linearise(nodes, edges)[1][0].reshape(7, 14), numeric, atol=1e-6)


@pytest.mark.parametrize("freedoms", [pose_graph.SIMILARITY, pose_graph.GRAVITY_ALIGNED])
def test_a_pose_graph_undoes_drift_in_its_freedoms(freedoms):
    truth, edges = ring()
    drift = np.zeros((len(truth), 7))
    drift[:, freedoms] = 0.03 * np.arange(len(truth))[:, None]
    nodes, _ = pose_graph.optimise_pose_graph(pose_graph.step_nodes(truth, drift), edges, freedoms)
    assert np.allclose(nodes, truth, atol=1e-6)


def test_an_gravity_aligned_pose_graph_keeps_tilt_and_scale():
    truth, edges = ring()
    start = pose_graph.step_nodes(truth, np.random.default_rng(0).normal(0, 0.05, (len(truth), 7)))
    nodes, _ = pose_graph.optimise_pose_graph(start, edges, pose_graph.GRAVITY_ALIGNED)
    assert not np.allclose(nodes, start, atol=0.01)
    assert np.allclose(nodes[:, 2, :3], start[:, 2, :3])
    assert np.allclose(scale_of(nodes), scale_of(start))


def test_the_parking_garage_reaches_gtsams_cost(data):
    graph, values, nodes, edges = read_pose_graph(data / "pose-graphs" / "parking-garage.g2o")
    optimum = gtsam.LevenbergMarquardtOptimizer(graph, values).optimize()
    _, cost = pose_graph.optimise_pose_graph(nodes, edges, pose_graph.RIGID)
    assert cost == pytest.approx(graph.error(optimum), rel=1e-3)
