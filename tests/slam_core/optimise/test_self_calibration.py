import copy
from dataclasses import replace

import numpy as np
import pytest

from slam_core.geometry import exp_rotation, invert, make_pose, transform
from slam_core.optimise.bundle import adjust
from slam_core.optimise.factors import GyroscopeFactors, InertialFactors, OriginPrior
from slam_core.optimise.self_calibration import CalibratedRig, SelfCalibration
from slam_core.sensors.camera import Camera
from slam_core.sensors.depth import with_depths
from slam_core.sensors.lens import lens_of
from slam_core.sensors.refinement import (
    NAMES,
    TERMS,
    Refinement,
    remeasure,
    residual_derivatives,
)
from slam_core.sensors.rig import Rig, RightCamera
from tests import scenes

CAMERAS = [
    Camera(160, 120, 100.0, 102.0, 82.0, 57.0, "radtan", (-0.25, 0.07, 1e-3, -2e-3, 0.0, 0.02)),
    Camera(160, 120, 70.0, 69.0, 82.0, 57.0, "equidistant", (0.02, -0.01, 0.003, 0.0)),
]
SOME = np.array([0.03, 0.02, -0.01, 0.004, 0.004, 0.015, -0.006, 0.1, -0.05, 0.2, 0.004])


def terms(**named):
    return np.array([named.get(name, 0.0) for name in NAMES])


def stereo_view(camera):
    """A rig with an oblique baseline, and points in its view with their measurements."""
    random = np.random.default_rng(0)
    pose = make_pose(exp_rotation(np.array([0.02, -0.05, 0.03])), np.array([0.2, 0.02, -0.01]))
    rig = Rig(camera, right=RightCamera(replace(camera, cx=78.0), pose))
    pixels = random.uniform((30, 20), (130, 100), (40, 2))
    shapes = random.integers(0, 256, 40)
    points = camera.unproject(pixels) * random.uniform(2, 9, (40, 1))
    measurements = with_depths(rig, lens_of(camera).measure(pixels, shapes), 1 / points[:, 2])
    measurements[:, :2] = points[:, :2] / points[:, 2:]
    return rig, points, pixels, shapes, measurements


@pytest.mark.parametrize("camera", CAMERAS)
def test_remeasuring_gives_what_the_other_rig_measures(camera):
    rig, _, pixels, shapes, measurements = stereo_view(camera)
    other = Refinement(rig, SOME).rig
    found = remeasure(measurements, rig, other)
    plain = Camera(*[getattr(other.camera, name) for name in Camera.__dataclass_fields__])
    for lens in (lens_of(plain), lens_of(other.camera)):
        assert np.allclose(found[:, :5], lens.measure(pixels, shapes)[:, :5], rtol=2e-3, atol=3e-4)

    def right_pixels(rig, measurements):
        points = np.column_stack([measurements[:, :2], np.ones(40)]) / measurements[:, 5:6]
        return rig.right.camera.project(transform(invert(rig.right.left_from_right), points))

    # Along the epipolar lines, which are nearly the rows, the right pixels stay too.
    assert np.abs(right_pixels(other, found) - right_pixels(rig, measurements))[:, 0].max() < 0.2
    assert np.abs(found[:, 5] - measurements[:, 5]).min() > 0.02
    assert np.allclose(remeasure(found, other, rig), measurements, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("camera", CAMERAS)
def test_the_observations_derivatives_match_finite_differences(camera):
    rig, points, _, _, measurements = stereo_view(camera)

    def residuals(step):
        x, y, a, b, c, d, w = remeasure(measurements, rig, Refinement(rig, step).rig).T
        x, y = points[:, 0] / points[:, 2] - x, points[:, 1] / points[:, 2] - y
        return np.column_stack([a * x + b * y, c * y, w * (1 / points[:, 2] - d)])

    numeric = scenes.numeric_jacobian(residuals, TERMS, 1e-4)[:, :, :7]
    assert np.allclose(residual_derivatives(rig, measurements, points), numeric, atol=5e-3)


def test_the_imus_derivatives_match_finite_differences():
    scene, samples = scenes.make_scene(3), scenes.imu_samples(2)
    bundle = scene.bundle()
    bundle.motions = np.hstack([scenes.velocities(scene.times_s), np.zeros((3, 6))])

    def linearised(values, start=None):
        """With integrals made for the terms `start`, or else for these very ones."""
        moved = replace(bundle, terms=values if start is None else start)
        rig = Refinement(scenes.INERTIAL_RIG, moved.terms).rig
        factors = InertialFactors(moved, scene.times_s, samples, rig, first_term=0)
        return factors.linearise(replace(bundle, terms=values))

    numeric = scenes.numeric_jacobian(lambda step: linearised(SOME + step).residuals, TERMS, 1e-4)
    misses = np.abs(linearised(SOME).by_terms - numeric).max(axis=(0, 1))
    assert (misses <= [*[0] * 7, 1e-5, 1e-5, 1e-5, 0.01] * np.abs(numeric).max(axis=(0, 1))).all()
    moved, exact = linearised(SOME, start=np.zeros(TERMS)), linearised(SOME)
    for ours, theirs in zip(moved, exact, strict=True):
        assert np.abs(ours - theirs).max() < 0.02 * np.abs(theirs).max()


def test_the_gyroscopes_derivatives_match_finite_differences():
    scene = scenes.make_scene(6)
    bundle, samples = scene.bundle(), scenes.imu_samples(3, 0.02)
    factors = GyroscopeFactors(bundle.poses, scene.times_s, samples, scenes.INERTIAL_RIG, 0)
    numeric = scenes.numeric_jacobian(
        lambda step: factors.linearise(replace(bundle, terms=SOME + step)).residuals, TERMS, 1e-4
    )
    ours = factors.linearise(replace(bundle, terms=SOME)).by_terms
    assert np.abs(numeric).max() > 10 and np.allclose(ours, numeric, atol=0.1)


def refined(scene, true_rig, error):
    """The bundle and the terms found, if the rig was given with these terms added."""
    given = Refinement(true_rig, error).rig
    given = replace(given, camera=replace(scenes.CAMERA, **vars_of(given.camera)))
    bundle, factors = scene.bundle(), []
    if given.right:
        points = np.repeat(bundle.points, np.diff(bundle.starts), axis=0)
        inverse_depths = 1 / transform(invert(bundle.poses[bundle.cameras]), points)[:, 2]
        bundle.measurements = with_depths(true_rig, bundle.measurements, inverse_depths)
    bundle.measurements = remeasure(bundle.measurements, true_rig, given)
    adjust(bundle, 10)
    rig = CalibratedRig(Refinement(given), np.ones(len(bundle.poses), bool))
    calibration = SelfCalibration(bundle, [rig])
    if given.imu:
        bundle.free_cameras[:] = True
        bundle.motions = np.pad(scenes.velocities(scene.times_s), ((0, 0), (0, 6)))
        samples = scenes.imu_samples(scene.times_s[-1])
        factors = [InertialFactors(bundle, scene.times_s, samples, given, first_term=0)]
        factors.append(OriginPrior(bundle.poses[0]))
    before = copy.copy(bundle)
    adjust(bundle, 10, factors, 1e-4, calibration=calibration)
    return before, bundle


def vars_of(camera):
    return {name: getattr(camera, name) for name in Camera.__dataclass_fields__}


@pytest.mark.parametrize(
    ("rig", "error", "tolerance"),
    [
        (scenes.RIG, terms(log_focal=0.05), 0.004),
        (scenes.RIG, terms(k1=-0.03), 0.002),
        (scenes.STEREO_RIG, terms(right_y=0.017), 0.002),
        (scenes.INERTIAL_RIG, terms(imu_z=0.26, imu_x=-0.05), 0.004),
        (scenes.INERTIAL_RIG, terms(imu_offset_s=0.02), 0.002),
    ],
)
def test_the_wrong_terms_are_mended_and_the_others_stay_as_given(rig, error, tolerance):
    _, bundle = refined(scenes.make_scene(25), rig, error)
    left, squares = bundle.terms + error, np.linspace(0, 0.8, 9)
    radial = np.polyval([*left[3:0:-1], 0.0], squares)  # k1 to k3 can stand in for each other
    assert max(np.abs(np.delete(left, [1, 2, 3])).max(), np.abs(radial).max()) < tolerance
    assert np.count_nonzero(bundle.terms) <= 3


def test_a_right_calibration_leaves_the_bundle_untouched():
    before, bundle = refined(scenes.make_scene(25), scenes.STEREO_RIG, terms())
    assert not bundle.terms.any()
    assert bundle.poses is before.poses and bundle.points is before.points


@pytest.mark.parametrize("step_m", [0.0, 0.2])
def test_rest_and_a_straight_drive_say_nothing_of_the_focal_length(step_m):
    scene, random = scenes.make_scene(1, points=3000), np.random.default_rng(0)
    ahead = make_pose(np.tile(np.eye(3), (12, 1, 1)), np.outer(np.arange(12), (0, 0, step_m)))
    poses = scene.poses[0] @ ahead
    views = [scenes.LENS.project(transform(invert(pose), scene.points), 8) for pose in poses]
    seen = [np.flatnonzero(inside) for _, inside in views]
    pixels = [each[inside] + random.normal(0, 0.3, (inside.sum(), 2)) for each, inside in views]
    scene = replace(scene, poses=poses, seen=seen, pixels=pixels)
    assert not refined(scene, scenes.RIG, terms(log_focal=0.05))[1].terms.any()
