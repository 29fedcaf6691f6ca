"""Calls every kernel of tracking with the argument types of a run."""

import numpy as np

from slam_device.tracking import depth, features, flow, movers, patches, shutter, tracks


def warm_up_geometry() -> None:
    image, pixels = np.zeros((80, 80), dtype=np.uint8), np.full((1, 2), 40.0)
    patches.align(image, patches.cut_templates(image, pixels), pixels, np.eye(2)[None])
    features.describe(image, pixels)
    tracks.warp_scale_below(np.eye(2)[None], 2.0)
    tracks.write_inverse_distances(np.eye(3), np.zeros(3), np.zeros(3))
    tracks.inverse_distances_from_parallax(np.zeros(3), 1.0, np.eye(3), np.eye(3), np.ones(3))
    shutter.fit_marginalising_pose(np.eye(3), np.ones(3), np.eye(3), np.ones((3, 3, 1)), 1.0)


def warm_up_images() -> None:
    image, pixels = np.zeros((80, 80), dtype=np.uint8), np.full((1, 2), 40.0)
    pyramid = flow.build_pyramid(image)
    flow.flow(pyramid, pyramid, pixels, pixels)
    features.detect_corners(image, pixels, 8.0, 1)
    depth.read_inverse_depths(image, pixels)
    movers.clustered(pixels, pixels, np.ones(1, dtype=bool), pixels, 1.0)
