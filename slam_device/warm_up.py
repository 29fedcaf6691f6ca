"""Compiles, or loads from disk, every kernel of the device's SLAM."""

import numpy as np

from slam_core import warm_up as core
from slam_device.tracking import features, patches


def warm_up(inertial: bool) -> None:
    """Call this before any clock starts: the first call on a machine takes many seconds."""
    core.warm_up(inertial)
    image, pixels = np.zeros((80, 80), dtype=np.uint8), np.full((1, 2), 40.0)
    pyramid = patches.build_pyramid(image)
    patches.flow(pyramid, pyramid, pixels, pixels)
    patches.align(image, patches.cut_templates(image, pixels), pixels, np.eye(2)[None])
    features.detect_corners(image, pixels, 8.0, 1)
    features.describe(image, pixels)
