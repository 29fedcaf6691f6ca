"""Calls every kernel of tracking with the argument types of a run."""

import numpy as np

from slam_core.optimise.pose import step_between
from slam_core.sensors.camera import Camera
from slam_core.sensors.lens import Lens, pixel_errors
from slam_core.sensors.rig import RightCamera
from slam_device.tracking import (
    depth,
    features,
    flow,
    movers,
    patches,
    search,
    shutter,
    stereo,
    tracks,
)
from slam_device.tracking.frame import Frame
from slam_device.tracking.pose_optimisation import PoseOptimiser

_CAMERA = Camera(80, 80, 80.0, 80.0, 40.0, 40.0)


def _frame() -> tuple[np.ndarray, np.ndarray]:
    pixels = np.random.default_rng(0).uniform(20, 60, (60, 2))
    return np.zeros((_CAMERA.height, _CAMERA.width), dtype=np.uint8), pixels


def warm_up_geometry() -> None:
    """The kernels that share a callee with those of `slam_core`."""
    (image, pixels), lens, pose = _frame(), Lens(_CAMERA), np.eye(4)
    lens.measure(pixels, features.shapes_of(image, pixels))
    features.describe(image, pixels)
    some = tracks.Tracks.start(0, image, pixels, lens)
    aligned = patches.align(image, some.templates, pixels, some.warps)
    tracks.accepted_alignments(pixels, *aligned, 1.0)
    tracks.warp_scale_below(some.warps, 2.0)
    tracks.inside_border(pixels, image.shape)
    pixel_errors(some.rays, some.measurements)
    step_between(pose, pose)
    _CAMERA.project(_CAMERA.unproject(pixels))
    some.positions = some.rays
    some.set_inverse_distances(pose)
    some.update_inverse_distances(some.rays, pose)
    tracks.moved_rays(some.rays, some.inverse_distances, pose)
    shutter.RollingShutterLens(lens, np.zeros(6)).refined(some, pose).correct(some)
    estimator, apart = shutter.ReadoutEstimator(lens), movers.Movers(tracks.TrackDetector(lens))
    for time_s in range(4):
        estimator.observe(float(time_s), pose, some)
    apart.note_keyframe(0.0, some.ids)
    apart.segment(1.0, some, some.rays, pose, pose, PoseOptimiser(pose, pose), 1.0)


def warm_up_images() -> None:
    """The others, which can be compiled in parallel with those."""
    image, pixels = _frame()
    pyramid, ids = flow.build_pyramid(image), np.arange(len(pixels))
    flow.flow(pyramid, pyramid, pixels, pixels)
    features.detect_corners(image, pixels, 8.0, 1)
    depth.read_inverse_depths(image, pixels)
    movers.clustered(pixels, pixels, ids > 0, pixels, 1.0)
    tracks.nearest(pixels, pixels)
    search.older_landmarks(ids, pixels, ids, pixels)
    beside = np.eye(4)
    beside[0, 3] = 0.1
    matcher = stereo.StereoMatcher(
        _CAMERA, RightCamera(_CAMERA, beside), Frame(0.0, [image], image)
    )
    rays = _CAMERA.unproject(pixels)
    matcher.refine(pixels, rays, matcher.scan(pixels, rays))
