"""Camera models: pinhole with radial-tangential distortion, and the equidistant fisheye."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from slam_core.arrays import Array

_NEWTON_STEPS = 8


@dataclass(frozen=True)
class Camera:
    """Intrinsics in pixels, with the centre of the top left pixel at (0, 0).

    `distortion` is OpenCV's (k1, k2, p1, p2, k3, k4, k5, k6) for `radtan` and (k1, k2, k3, k4)
    for `equidistant`; missing trailing terms are zero.
    """

    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    model: Literal["radtan", "equidistant"] = "radtan"
    distortion: tuple[float, ...] = ()

    def project(self, points: Array) -> Array:
        """Pixels (n, 2) of points (n, 3) in the camera's frame."""
        if self.model == "equidistant":
            radius = np.maximum(np.hypot(points[:, 0], points[:, 1]), 1e-12)
            angle = np.arctan2(radius, points[:, 2])
            plane = points[:, :2] * (self._fisheye_radius(angle) / radius)[:, None]
        else:
            plane = self._distort(points[:, :2] / points[:, 2:])
        return plane * (self.fx, self.fy) + (self.cx, self.cy)

    def unproject(self, pixels: Array) -> Array:
        """Unit rays (n, 3) through pixels (n, 2)."""
        plane = (np.asarray(pixels, dtype=float) - (self.cx, self.cy)) / (self.fx, self.fy)
        if self.model == "equidistant":
            radius = np.maximum(np.hypot(plane[:, 0], plane[:, 1]), 1e-12)
            angle = self._fisheye_angle(radius)
            return np.column_stack([plane * (np.sin(angle) / radius)[:, None], np.cos(angle)])
        rays = np.column_stack([self._undistort(plane), np.ones(len(plane))])
        return rays / np.linalg.norm(rays, axis=1, keepdims=True)

    def _terms(self, count: int) -> tuple[float, ...]:
        return (*self.distortion, *(0.0,) * count)[:count]

    def _fisheye_radius(self, angle: Array) -> Array:
        k1, k2, k3, k4 = self._terms(4)
        square = angle * angle
        return angle * (1 + square * (k1 + square * (k2 + square * (k3 + square * k4))))

    def _fisheye_angle(self, radius: Array) -> Array:
        angle = radius.copy()
        for _ in range(_NEWTON_STEPS):
            value = self._fisheye_radius(angle)
            slope = (self._fisheye_radius(angle + 1e-6) - value) / 1e-6
            angle = np.clip(angle - (value - radius) / np.maximum(slope, 0.05), 0.0, np.pi)
        return angle

    def _distort(self, plane: Array) -> Array:
        if not any(self.distortion):
            return plane
        k1, k2, p1, p2, k3, k4, k5, k6 = self._terms(8)
        x, y = plane[:, 0], plane[:, 1]
        square = x * x + y * y
        gain = (1 + square * (k1 + square * (k2 + square * k3))) / (
            1 + square * (k4 + square * (k5 + square * k6))
        )
        return np.column_stack(
            [
                x * gain + 2 * p1 * x * y + p2 * (square + 2 * x * x),
                y * gain + 2 * p2 * x * y + p1 * (square + 2 * y * y),
            ]
        )

    def _undistort(self, distorted: Array) -> Array:
        plane = distorted.copy()
        for _ in range(_NEWTON_STEPS if any(self.distortion) else 0):
            value = self._distort(plane)
            a, c = ((self._distort(plane + np.array([1e-6, 0.0])) - value) / 1e-6).T
            b, d = ((self._distort(plane + np.array([0.0, 1e-6])) - value) / 1e-6).T
            x, y = (distorted - value).T
            determinant = np.maximum(a * d - b * c, 0.01)
            plane += np.column_stack([d * x - b * y, a * y - c * x]) / determinant[:, None]
        return plane
