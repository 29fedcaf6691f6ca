"""Camera models: pinhole with radial-tangential distortion, and the equidistant fisheye."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from slam_core.arrays import Array, kernel

_NEWTON_STEPS = 8
_CONVERGED = 1e-10  # on the plane z = 1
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
        return _unproject(self.optics, np.array(pixels, dtype=float, order="C"))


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
def pixel_and_slope(
    optics: Optics, x: float, y: float
) -> tuple[float, float, float, float, float, float]:
    """The pixel of a point on the plane z = 1, and its derivative by that point, row by row."""
    u, v = pixel_of(optics, x, y, 1.0)
    ux, vx = pixel_of(optics, x + 1e-6, y, 1.0)
    uy, vy = pixel_of(optics, x, y + 1e-6, 1.0)
    return u, v, (ux - u) * 1e6, (uy - u) * 1e6, (vx - v) * 1e6, (vy - v) * 1e6


@kernel
def _project(optics: Optics, points: Array) -> Array:
    pixels = np.empty((len(points), 2))
    for i in range(len(points)):
        pixels[i, 0], pixels[i, 1] = pixel_of(optics, points[i, 0], points[i, 1], points[i, 2])
    return pixels


@kernel
def ray_of(optics: Optics, u: float, v: float) -> tuple[float, float, float]:
    """The unit ray through a pixel, by Newton's method."""
    fisheye, (fx, fy, cx, cy), terms = optics
    plain = fisheye, (1.0, 1.0, 0.0, 0.0), terms
    x, y = u, v = (u - cx) / fx, (v - cy) / fy
    if fisheye:
        radius = max(math.sqrt(u * u + v * v), 1e-12)
        angle, (k1, k2, k3, k4) = min(radius, _WIDEST), terms[:4]
        for _ in range(_NEWTON_STEPS):
            s = angle * angle
            error = angle * (1 + s * (k1 + s * (k2 + s * (k3 + s * k4)))) - radius
            slope = 1 + s * (3 * k1 + s * (5 * k2 + s * (7 * k3 + s * 9 * k4)))
            angle = min(max(angle - error / max(slope, 0.05), 0.0), _WIDEST)
        return u * math.sin(angle) / radius, v * math.sin(angle) / radius, math.cos(angle)
    for _ in range(_NEWTON_STEPS):
        across, down, a, b, c, d = pixel_and_slope(plain, x, y)
        across, down, determinant = u - across, v - down, max(a * d - b * c, 0.01)
        x, y = x + (d * across - b * down) / determinant, y + (a * down - c * across) / determinant
        if abs(across) + abs(down) < _CONVERGED:
            break
    z = 1 / math.sqrt(x * x + y * y + 1)
    return x * z, y * z, z


@kernel
def _unproject(optics: Optics, pixels: Array) -> Array:
    rays = np.empty((len(pixels), 3))
    for i in range(len(pixels)):
        rays[i, 0], rays[i, 1], rays[i, 2] = ray_of(optics, pixels[i, 0], pixels[i, 1])
    return rays
