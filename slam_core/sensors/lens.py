"""Turns pixels into measurements, which mean the same for every camera model.

A measurement is seven numbers: the point (x, y) on the plane z = 1; the upper triangle (a, b, c)
of the matrix that turns a small error on that plane into pixels; and an inverse depth d with its
weight w, both zero unless the sensor gave one (see `depth`).

A feature on an edge is known less well along it. Its *shape* is one byte: the direction of the
edge in the upper four bits, and how little an error in that direction counts in the lower four.
"""

from functools import lru_cache

import numpy as np

from slam_core.arrays import Array, kernel
from slam_core.geometry import unit
from slam_core.sensors.camera import Camera

MEASUREMENT_SIZE = 7
INVERSE_DEPTH, DEPTH_WEIGHT = 5, 6  # columns
_GRID_PX = 2  # interpolating over this step is exact to a few hundredths of a pixel
_USUAL_FOCAL_PX = 450.0
_SHAPE_STEPS = 16
_MIN_COSINE = 0.17  # rays more than 80 degrees off the axis are not used


class Lens:
    """A camera with a table of its measurements."""

    def __init__(self, camera: Camera) -> None:
        self.camera = camera
        self.focal_px = 0.5 * (camera.fx + camera.fy)
        # Through a wide lens the same change of view moves fewer pixels, so thresholds on angles
        # grow by this factor.
        self.wideness = max(1.0, _USUAL_FOCAL_PX / self.focal_px)
        columns = np.arange(0, camera.width + _GRID_PX, _GRID_PX, dtype=float)
        rows = np.arange(0, camera.height + _GRID_PX, _GRID_PX, dtype=float)
        pixels = np.stack(np.meshgrid(columns, rows), axis=-1).reshape(-1, 2)
        rays = camera.unproject(pixels)
        usable = rays[:, 2] > _MIN_COSINE
        usable &= np.abs(camera.project(rays) - pixels).max(axis=1) < 0.01
        points = np.where(usable[:, None], rays, (0.0, 0.0, 1.0))
        points /= points[:, 2:]
        centre = camera.project(points)
        along_x, along_y = (
            (camera.project(points + step) - centre) / 1e-6 for step in 1e-6 * np.eye(3)[:2]
        )
        a = np.linalg.norm(along_x, axis=1)
        b = (along_x * along_y).sum(axis=1) / a
        c = np.sqrt((along_y * along_y).sum(axis=1) - b * b)
        twist = np.arctan2(along_x[:, 1], along_x[:, 0])  # the image against the triangle's axes
        table = np.column_stack([points[:, :2], a, b, c, twist])
        table[~usable] = np.nan
        self._table = table.reshape(len(rows), len(columns), 6)
        self._min_cosine = float(rays[usable, 2].min(initial=1.0))

    def measure(self, pixels: Array, shapes: Array | None = None) -> Array:
        """Measurements of pixels (n, 2), without depths; NaN outside the usable image."""
        out = np.empty((len(pixels), 6))
        _interpolate(self._table, np.ascontiguousarray(pixels, dtype=float), out)
        if shapes is not None:
            a, b, c, twist = out[:, 2:].T
            angle = (shapes >> 4) * (np.pi / _SHAPE_STEPS) - twist
            cosine, sine, weight = np.cos(angle), np.sin(angle), 1 - (shapes & 15) / _SHAPE_STEPS
            along = weight * cosine * a, weight * (cosine * b + sine * c)
            across = -sine * a, cosine * c - sine * b
            first = np.hypot(along[0], across[0])
            second = (along[0] * along[1] + across[0] * across[1]) / first
            out[:, 2:5] = np.column_stack([first, second, weight * a * c / first])
        return np.hstack([out[:, :5], 0 * out[:, :2]])  # NaN stays NaN

    def project(self, points: Array, margin_px: float = 0.0) -> tuple[Array, Array]:
        """Pixels of points in the camera's frame, and which of them are inside the image."""
        # Far off the axis, distortion polynomials fold back into the image.
        ahead = points[:, 2] > self._min_cosine * np.sqrt(np.einsum("ij,ij->i", points, points))
        pixels = self.camera.project(np.where(ahead[:, None], points, (0.0, 0.0, 1.0)))
        x, y = pixels.T
        inside = (x >= margin_px) & (x <= self.camera.width - 1 - margin_px)
        inside &= (y >= margin_px) & (y <= self.camera.height - 1 - margin_px)
        return pixels, ahead & inside


@lru_cache(maxsize=8)
def lens_of(camera: Camera) -> Lens:
    """A shared lens, since the table takes a while to make."""
    return Lens(camera)


def encode_shapes(edge_angles: Array, weights: Array) -> Array:
    """Shapes from each edge's direction in the image and the weight, up to one, along it."""
    direction = np.rint(edge_angles / np.pi * _SHAPE_STEPS).astype(np.int64) % _SHAPE_STEPS
    weakness = np.clip(np.rint((1 - weights) * _SHAPE_STEPS), 0, _SHAPE_STEPS - 1)
    return (direction * _SHAPE_STEPS + weakness).astype(np.uint8)


def rays_of(measurements: Array) -> Array:
    """Unit rays in the camera's frame."""
    rays = measurements[:, :3].astype(float)
    rays[:, 2] = 1.0
    return unit(rays)


def pixel_errors(points: Array, measurements: Array) -> Array:
    """Reprojection errors of points in the camera's frame; infinite behind the camera."""
    ahead = points[:, 2] > 1e-9
    x, y = (points[:, :2] / np.where(ahead, points[:, 2], 1.0)[:, None] - measurements[:, :2]).T
    a, b, c = measurements[:, 2:5].T
    return np.where(ahead, np.hypot(a * x + b * y, c * y), np.inf)


@kernel
def _interpolate(table: Array, pixels: Array, out: Array) -> None:
    for i in range(len(pixels)):
        x, y = pixels[i, 0] / _GRID_PX, pixels[i, 1] / _GRID_PX
        inside = x >= 0 and y >= 0 and x < table.shape[1] - 1 and y < table.shape[0] - 1
        column, row = (int(x), int(y)) if inside else (0, 0)
        u, v = x - column, y - row
        for k in range(table.shape[2]):
            top = (1 - u) * table[row, column, k] + u * table[row, column + 1, k]
            bottom = (1 - u) * table[row + 1, column, k] + u * table[row + 1, column + 1, k]
            out[i, k] = (1 - v) * top + v * bottom if inside else np.nan
