import cv2
import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from slam_core.geometry import (
    exp_rotation,
    invert,
    make_pose,
    move_poses,
    rotation_angle,
    transform,
    unit,
)
from slam_device.mapping import imu_initialisation
from slam_device.tracking import features, flow, movers, patches
from slam_device.tracking.tracks import (
    Tracks,
    find_rows,
    inverse_distances_from_parallax,
    warp_scale_below,
)
from slam_device.tracking.two_view import TwoViewInitialiser
from tests import scenes


@pytest.fixture(scope="module")
def image():
    noise = np.random.default_rng(0).normal(size=(480, 640))
    texture = sum(cv2.GaussianBlur(noise, (0, 0), sigma) * sigma for sigma in (1.5, 4, 10))
    return np.clip(128 + 40 * texture / texture.std(), 0, 255).astype(np.uint8)


def corners(image):
    pixels = features.detect_corners(image, np.zeros((0, 2)), 20, 300)
    return pixels[(abs(pixels - (320, 240)) < (220, 160)).all(axis=1)]


def test_patches_are_followed_through_shift_turn_zoom_and_exposure(image):
    warp = cv2.getRotationMatrix2D((320, 240), 3, 1.05) + np.array([[0, 0, 9.3], [0, 0, -6.6]])
    after = cv2.convertScaleAbs(
        cv2.warpAffine(image, warp, (640, 480), flags=cv2.INTER_CUBIC), alpha=0.6, beta=20
    )
    pixels = corners(image)
    flowed = flow.flow(flow.build_pyramid(image), flow.build_pyramid(after), pixels, pixels)
    warps = np.tile(np.eye(2), (len(pixels), 1, 1))
    found, _, scores = patches.align(after, patches.cut_templates(image, pixels), flowed, warps)
    errors = np.linalg.norm(found - pixels @ warp[:, :2].T - warp[:, 2], axis=1)
    assert np.mean(scores > 0.9) > 0.9
    assert np.median(errors) < 0.08


@pytest.mark.parametrize(("shift_px", "levels_run"), [(1, 2), (7, 3), (30, 4)])
def test_flow_starts_as_coarse_as_the_guesses_need(image, monkeypatch, shift_px, levels_run):
    pixels, counts, run_level = corners(image), [], flow._flow_level
    monkeypatch.setattr(flow, "_flow_level", lambda *x: counts.append(len(x[2])) or run_level(*x))
    pyramids = map(flow.build_pyramid, (image, np.roll(image, shift_px, axis=1)))
    errors = np.abs(flow.flow(*pyramids, pixels, pixels) - pixels - (shift_px, 0)).max(axis=1)
    assert np.mean(errors < 1) > 0.9
    assert counts.count(len(pixels)) == levels_run


def test_a_warp_is_judged_by_its_singular_values():
    warps = np.eye(2) + np.random.default_rng(0).normal(0, 0.6, (500, 2, 2))
    large, small = np.linalg.svd(warps, compute_uv=False).T
    wanted = (large < 1.8) & (small > 1 / 1.8) & (np.linalg.det(warps) > 0)
    assert 50 < wanted.sum() < 450
    assert (warp_scale_below(warps, 1.8) == wanted).all()


def test_parallax_gives_the_inverse_distance_as_far_as_the_old_value_allows():
    points = np.random.default_rng(0).uniform((-2, -2, 3), (2, 2, 9), (20, 3))
    shift, old = np.array([0.3, 0.0, 0.1]), np.full(20, 0.5)
    views = unit(points + shift), unit(points), make_pose(np.eye(3), shift)
    true = 1 / np.linalg.norm(points, axis=1)
    assert inverse_distances_from_parallax(old, 1e-12, *views) == pytest.approx(true)
    assert inverse_distances_from_parallax(old, 1e9, *views) == pytest.approx(old)
    assert (inverse_distances_from_parallax(old, 1e-12, *views[:2], invert(views[2])) == 0).all()


def test_alignment_off_the_image_or_on_a_blank_one_scores_nothing(image):
    pixels = np.array([[-50.0, 10.0], [639.0, 479.0], [np.nan, 5.0], [300.0, 200.0]])
    templates = patches.cut_templates(image, corners(image)[:4])
    _, _, scores = patches.align(
        np.zeros_like(image), templates, pixels, np.tile(np.eye(2), (4, 1, 1))
    )
    assert (scores == 0).all()


def test_corners_keep_their_distance(image):
    taken = np.array([[100.0, 100.0], [400.0, 300.0]])
    pixels = np.vstack([taken, features.detect_corners(image, taken, 24, 150)])
    gaps = np.linalg.norm(pixels[:, None] - pixels, axis=2) + 99 * np.eye(len(pixels))
    assert len(pixels) == 152 and gaps.min() > 16


def test_descriptors_survive_a_quarter_turn(image):
    pixels = corners(image)
    turned = features.describe(
        np.ascontiguousarray(np.rot90(image)), np.column_stack([pixels[:, 1], 639 - pixels[:, 0]])
    )
    assert (
        np.median(np.unpackbits(features.describe(image, pixels) ^ turned, axis=1).sum(axis=1)) < 10
    )


def first_start(points, poses):
    """The start that the initialiser makes as a camera passes through `poses`, and at which."""
    random, blank, initialiser = np.random.default_rng(0), np.zeros((480, 640), np.uint8), None
    for index, pose in enumerate(poses):
        pixels = scenes.CAMERA.project(transform(invert(pose), points))
        tracks = Tracks.start(0, blank, pixels + random.normal(0, 0.2, pixels.shape), scenes.LENS)
        assert len(tracks) == len(points)
        if initialiser is None:
            initialiser = TwoViewInitialiser(0.0, tracks, scenes.LENS.focal_px, 0)
            continue
        initialiser.add(float(index), tracks)
        if start := initialiser.attempt():
            return start, index
    return None, None


def cloud(relief):
    random = np.random.default_rng(1)
    x, y = random.uniform(-1.6, 1.6, 300), random.uniform(-1.2, 1.2, 300)
    return np.column_stack([x, y, 4 + 0.4 * x + random.uniform(0, relief, 300)])


@pytest.mark.parametrize("relief", [0.0, 3.0], ids=["flat", "deep"])
@pytest.mark.parametrize("direction", [(1, 0, 0), (0.3, 1, 0.3), (1, 0.2, 0.8)])
def test_initialisation_waits_at_rest_and_then_finds_the_motion(relief, direction):
    travel = np.concatenate([np.zeros(10), np.arange(40) / 70])[:, None]
    bend = np.array([0.1, -0.4, 0.0]) * travel**2
    poses = make_pose(
        exp_rotation(travel * (0.02, -0.2, 0.05)), travel * unit(np.array(direction)) + bend
    )
    start, index = first_start(cloud(relief), poses)
    assert index > 10
    assert unit(start.pose[:3, 3]) @ unit(poses[index, :3, 3]) > 0.99
    assert rotation_angle(start.pose[:3, :3].T @ poses[index, :3, :3]) < 0.01


def test_a_pure_rotation_starts_no_map():
    poses = make_pose(exp_rotation(np.arange(30)[:, None] * (0.001, 0.004, 0.002)), np.zeros(3))
    assert first_start(cloud(3.0), poses) == (None, None)


def test_the_inertial_start_finds_scale_gravity_velocity_and_bias():
    times_s, bias = np.arange(0, 5, 0.25), np.array([0.02, -0.03, 0.07, 0.0, 0.0, 0.0])
    turn = exp_rotation(np.array([1.0, -0.4, 0.7]))
    poses = move_poses(
        make_pose(turn / 4, np.ones(3)), scenes.body_poses(times_s) @ scenes.MOUNTING
    )
    start = imu_initialisation.estimate(
        poses, times_s, scenes.imu_samples(5, bias), scenes.INERTIAL_RIG, 1e-3
    )
    assert start.metres_per_unit == pytest.approx(4, rel=0.005) and start.scale_uncertainty < 0.04
    assert np.allclose(start.gravity, -turn[:, 2], atol=2e-3)
    assert np.allclose(start.velocities, scenes.velocities(times_s) @ turn.T, atol=0.01)
    assert np.allclose(start.bias, bias, atol=5e-3)


def test_the_inertial_start_waits_through_steady_motion():
    times_s = np.arange(0, 5, 0.25)
    bodies = make_pose(np.tile(np.eye(3), (20, 1, 1)), times_s[:, None] * (1.0, 0.0, 0.0))
    bodies[:, :3, 3] += np.random.default_rng(0).normal(0, 1e-3, (20, 3))
    samples = np.column_stack(
        [np.arange(-0.1, 5.1, 0.005), np.tile([0, 0, 0, 0, 0, 9.81], (1040, 1))]
    )
    start = imu_initialisation.estimate(
        bodies @ scenes.MOUNTING, times_s, samples, scenes.INERTIAL_RIG, 1e-3
    )
    assert start is None or start.scale_uncertainty > 0.2


def test_templates_are_interpolated_and_repeat_the_edge(image):
    pixels = np.random.default_rng(0).uniform(-12, (652, 492), (400, 2))
    down, across = np.indices((15, 15)) - 7
    for (x, y), template in zip(pixels, patches.cut_templates(image, pixels), strict=True):
        wanted = map_coordinates(image / 1, (y + down, x + across), order=1, mode="nearest")
        assert np.abs(template - wanted).max() < 1


def test_corners_are_the_peaks_of_opencvs_response(image):
    image = image[:, :333]  # no whole number of vectors wide
    response = cv2.cornerMinEigenVal(image, 5)
    x, y = features.detect_corners(image, np.zeros((0, 2)), 4.0, 300).astype(int).T
    peaks = response == cv2.dilate(response, None)
    assert len(x) == 300 and peaks[y, x].all()
    assert response[y[0], x[0]] == response[10:-10, 10:-10][peaks[10:-10, 10:-10]].max()


def test_ids_are_found_in_any_order():
    among = np.random.default_rng(0).permutation(3000)[:700] * 64
    ids = np.arange(0, 3000 * 64, 32)
    rows = find_rows(ids, among)
    assert np.array_equal(rows >= 0, np.isin(ids, among))
    assert np.array_equal(among[rows[rows >= 0]], ids[rows >= 0])
    assert (find_rows(ids, among[:0]) == -1).all()


@pytest.mark.parametrize("share", [0.01, 0.5, 0.99])
def test_a_weighted_quantile_is_that_of_numpy(share):
    values, weights = np.random.default_rng(0).uniform(0, 1, (2, 300))
    values = values.round(2)
    wanted = np.quantile(values, share, weights=weights, method="inverted_cdf")
    assert movers.weighted_quantile(values, weights, share * weights.sum()) == wanted
