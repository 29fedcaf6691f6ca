"""What the device's landmarks look like: the template that each is followed with."""

import numpy as np

from slam_core.arrays import Array, grown
from slam_core.map import Map
from slam_core.sensors.lens import Lens, rays_of
from slam_device.tracking.patches import TEMPLATE_SIDE, cut_templates


class Appearance:
    """One row a landmark."""

    def __init__(self, lens: Lens) -> None:
        self._lens = lens
        self.templates = np.zeros((0, TEMPLATE_SIDE, TEMPLATE_SIDE), dtype=np.uint8)
        self._hosts = np.zeros(0, dtype=np.int32)  # the keyframe that the template is from
        self._axes = np.zeros((0, 2, 3), dtype=np.float32)  # a pixel's turn of the ray, there

    def record(self, keyframe: int, image: Array, landmarks: Array, pixels: Array) -> None:
        count = int(landmarks.max(initial=-1)) + 1
        self.templates, self._hosts = grown(self.templates, count), grown(self._hosts, count)
        self._axes = grown(self._axes, count)
        self.templates[landmarks], self._hosts[landmarks] = cut_templates(image, pixels), keyframe
        around = pixels[:, None] + np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
        rays = rays_of(self._lens.measure(around.reshape(-1, 2))).reshape(-1, 3, 3)
        self._axes[landmarks] = np.nan_to_num(rays[:, 1:] - rays[:, :1])

    def axes_in_world(self, world: Map, landmarks: Array) -> Array:
        """A template's pixel, across and down, on a surface that faces its keyframe."""
        hosts = world.poses[self._hosts[landmarks]]
        distances = np.linalg.norm(world.positions[landmarks] - hosts[:, :3, 3], axis=1)
        axes = self._axes[landmarks] * distances[:, None, None]
        return axes @ hosts[:, :3, :3].transpose(0, 2, 1)
