"""Camera models: pinhole with radial-tangential distortion, and the equidistant fisheye."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from slam_core.arrays import Array, kernel

_NEWTON_STEPS = 8
_WIDEST = np.pi - 1e-5  # off the axis

# A camera as kernels take it: whether it is a fisheye; fx, fy, cx and cy; the distortion.
Optics = tuple[bool, tuple[float, ...], tuple[float, ...]]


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

    @cached_property
    def optics(self) -> Optics:
        intrinsics = self.fx, self.fy, self.cx, self.cy
        terms = (*self.distortion, *(0.0,) * 8)[:8]
        return self.model == "equidistant", tuple(map(float, intrinsics)), tuple(map(float, terms))

    def project(self, points: Array) -> Array:
        """Pixels (n, 2) of points (n, 3) in the camera's frame."""
        return _project(self.optics, np.array(points, dtype=float, order="C"))

    def unproject(self, pixels: Array) -> Array:
        """Unit rays (n, 3) through pixels (n, 2)."""
        plane = (np.asarray(pixels, dtype=float) - (self.cx, self.cy)) / (self.fx, self.fy)
        if self.model == "equidistant":
            radius = np.maximum(np.hypot(plane[:, 0], plane[:, 1]), 1e-12)
            angle = self._fisheye_angle(radius)
            return np.column_stack([plane * (np.sin(angle) / radius)[:, None], np.cos(angle)])
        rays = np.column_stack([self._undistort(plane), np.ones(len(plane))])
        return rays / np.linalg.norm(rays, axis=1, keepdims=True)

    def _fisheye_radius(self, angle: Array) -> Array:
        rays = np.column_stack([np.sin(angle), np.zeros(len(angle)), np.cos(angle)])
        return self._on_plane(rays)[:, 0]

    def _fisheye_angle(self, radius: Array) -> Array:
        angle = np.minimum(radius, _WIDEST)
        for _ in range(_NEWTON_STEPS):
            value = self._fisheye_radius(angle)
            slope = (self._fisheye_radius(angle + 1e-6) - value) / 1e-6
            angle = np.clip(angle - (value - radius) / np.maximum(slope, 0.05), 0.0, _WIDEST)
        return angle

    def _on_plane(self, points: Array) -> Array:
        fisheye, _, terms = self.optics
        return _project((fisheye, (1.0, 1.0, 0.0, 0.0), terms), points)

    def _distort(self, plane: Array) -> Array:
        return self._on_plane(np.column_stack([plane, np.ones(len(plane))]))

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


@dataclass(frozen=True, kw_only=True)
class RefinedCamera(Camera):
    """A camera that self-calibration made from the `given` one, and that differs little from it."""

    given: Camera


@kernel
def pixel_of(optics: Optics, x: float, y: float, z: float) -> tuple[float, float]:
    """Where a point in the camera's frame is seen."""
    fisheye, (fx, fy, cx, cy), terms = optics
    if fisheye:
        k1, k2, k3, k4 = terms[:4]
        radius = max(math.sqrt(x * x + y * y), 1e-12)
        angle = math.atan2(radius, z)
        square = angle * angle
        gain = angle * (1 + square * (k1 + square * (k2 + square * (k3 + square * k4)))) / radius
        return fx * gain * x + cx, fy * gain * y + cy
    k1, k2, p1, p2, k3, k4, k5, k6 = terms
    x, y = x / z, y / z
    square = x * x + y * y
    gain = 1 + square * (k1 + square * (k2 + square * k3))
    gain /= 1 + square * (k4 + square * (k5 + square * k6))
    across = x * gain + 2 * p1 * x * y + p2 * (square + 2 * x * x)
    down = y * gain + 2 * p2 * x * y + p1 * (square + 2 * y * y)
    return fx * across + cx, fy * down + cy


@kernel
def _project(optics: Optics, points: Array) -> Array:
    pixels = np.empty((len(points), 2))
    for i in range(len(points)):
        pixels[i, 0], pixels[i, 1] = pixel_of(optics, points[i, 0], points[i, 1], points[i, 2])
    return pixels
