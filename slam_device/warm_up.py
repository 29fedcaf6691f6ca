"""Compiles, or loads from disk, every kernel of the device's SLAM."""

import numpy as np

from slam_core import warm_up as core
from slam_core.sensors.camera import Camera
from slam_core.sensors.lens import Lens
from slam_device.mapping.device_map import DeviceMap
from slam_device.mapping.new_landmarks import locate_new_landmarks
from slam_device.tracking import warm_up as tracking


def warm_up(inertial: bool) -> None:
    """Warm up all of the device's kernels. Call it before any clock starts: it may take long."""
    warm_up_geometry(inertial)
    warm_up_images()


def warm_up_geometry(inertial: bool) -> None:
    """Warm up the kernels of `slam_core`, and all that share a callee with those."""
    core.warm_up(inertial)
    _warm_up_mapping()
    tracking.warm_up_geometry()


def _warm_up_mapping() -> None:
    slam_map, one = DeviceMap(Lens(Camera(8, 8, 8.0, 8.0, 4.0, 4.0))), np.array([0])
    slam_map.add(0.0, np.eye(4), 0, one, slam_map.lens.measure(np.full((1, 2), 4.0)))
    locate_new_landmarks(slam_map, 0, 1.0, 1.0)
    slam_map.template_axes(one)


def warm_up_images() -> None:
    """Warm up the image kernels, which can be compiled in parallel with the geometry."""
    tracking.warm_up_images()
