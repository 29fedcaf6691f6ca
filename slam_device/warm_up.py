"""Compiles, or loads from disk, every kernel of the device's SLAM."""

import numpy as np

from slam_core import warm_up as core
from slam_core.sensors.camera import Camera
from slam_core.sensors.lens import Lens
from slam_device.mapping.device_map import DeviceMap
from slam_device.mapping.new_landmarks import locate_new_landmarks
from slam_device.tracking import depth, features, flow, movers, patches, shutter, tracks


def warm_up(inertial: bool) -> None:
    """Warm up all of the device's kernels. Call it before any clock starts: it may take long."""
    warm_up_geometry(inertial)
    warm_up_images()


def warm_up_geometry(inertial: bool) -> None:
    """Warm up the kernels of `slam_core`, and all that share a callee with those."""
    core.warm_up(inertial)
    _warm_up_mapping()
    image, pixels = np.zeros((80, 80), dtype=np.uint8), np.full((1, 2), 40.0)
    patches.align(image, patches.cut_templates(image, pixels), pixels, np.eye(2)[None])
    features.describe(image, pixels)
    tracks.warp_scale_below(np.eye(2)[None], 2.0)
    tracks.write_inverse_distances(np.eye(3), np.zeros(3), np.zeros(3))
    tracks.inverse_distances_from_parallax(np.zeros(3), 1.0, np.eye(3), np.eye(3), np.ones(3))
    shutter.fit_marginalising_pose(np.eye(3), np.ones(3), np.eye(3), np.ones((3, 3, 1)), 1.0)


def _warm_up_mapping() -> None:
    slam_map, one = DeviceMap(Lens(Camera(8, 8, 8.0, 8.0, 4.0, 4.0))), np.array([0])
    slam_map.add(0.0, np.eye(4), 0, one, slam_map.lens.measure(np.full((1, 2), 4.0)))
    locate_new_landmarks(slam_map, 0, 1.0, 1.0)
    slam_map.template_axes(one)


def warm_up_images() -> None:
    """Warm up the image kernels, which can be compiled in parallel with the geometry."""
    image, pixels = np.zeros((80, 80), dtype=np.uint8), np.full((1, 2), 40.0)
    pyramid = flow.build_pyramid(image)
    flow.flow(pyramid, pyramid, pixels, pixels)
    features.detect_corners(image, pixels, 8.0, 1)
    depth.read_inverse_depths(image, pixels)
    movers.clustered(pixels, pixels, np.ones(1, dtype=bool), pixels, 1.0)
