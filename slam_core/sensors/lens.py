"""Turns pixels into measurements, which mean the same for every camera model.

A measurement is seven numbers: the point (x, y) on the plane z = 1; the upper triangle (a, b, c)
of the matrix that turns a small error on that plane into pixels; and an inverse depth d with its
weight w, both zero unless the sensor gave one (see `depth`).

A feature on an edge is known less well along it. Its *shape* is one byte: the direction of the
edge in the upper four bits, and how little an error in that direction counts in the lower four.
"""

import math
from functools import lru_cache

import numpy as np

from slam_core.arrays import Array, kernel
from slam_core.sensors.camera import Camera, Optics, pixel_of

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
        self._table = table.reshape(len(rows), len(columns), 6).astype(np.float32)
        self._min_cosine = float(rays[usable, 2].min(initial=1.0))

    def measure(self, pixels: Array, shapes: Array | None = None) -> Array:
        """Measurements of pixels (n, 2), without depths; NaN outside the usable image."""
        out = _interpolate(self._table, np.array(pixels, dtype=float, order="C"))
        if shapes is not None:
            a, b, c, twist = out[:, 2:6].T
            angle = (shapes >> 4) * (np.pi / _SHAPE_STEPS) - twist
            cosine, sine, weight = np.cos(angle), np.sin(angle), 1 - (shapes & 15) / _SHAPE_STEPS
            along = weight * cosine * a, weight * (cosine * b + sine * c)
            across = -sine * a, cosine * c - sine * b
            first = np.hypot(along[0], across[0])
            second = (along[0] * along[1] + across[0] * across[1]) / first
            out[:, 2:5] = np.column_stack([first, second, weight * a * c / first])
        out[:, INVERSE_DEPTH] = out[:, DEPTH_WEIGHT]
        return out

    def project(self, points: Array, margin_px: float = 0.0) -> tuple[Array, Array]:
        """Pixels of points in the camera's frame, and which of them are inside the image."""
        last = self.camera.width - 1.0 - margin_px, self.camera.height - 1.0 - margin_px
        points = np.array(points, dtype=float, order="C")
        return _project(self.camera.optics, points, self._min_cosine, (float(margin_px), *last))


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
    return _rays_of(np.array(measurements, dtype=float, order="C"))


def pixel_errors(points: Array, measurements: Array) -> Array:
    """Reprojection errors of points in the camera's frame; infinite behind the camera."""
    points, measurements = (np.array(x, dtype=float, order="C") for x in (points, measurements))
    if len(points) != len(measurements):
        raise ValueError(f"{len(points)} points for {len(measurements)} measurements")
    return _pixel_errors(points, measurements)


@kernel
def _interpolate(table: Array, pixels: Array) -> Array:
    """The table's six columns, and one that is zero or else NaN as they are."""
    out = np.empty((len(pixels), MEASUREMENT_SIZE))
    for i in range(len(pixels)):
        x, y = pixels[i, 0] / _GRID_PX, pixels[i, 1] / _GRID_PX
        inside = x >= 0 and y >= 0 and x < table.shape[1] - 1 and y < table.shape[0] - 1
        column, row = (int(x), int(y)) if inside else (0, 0)
        u, v = x - column, y - row
        for k in range(6):
            top = (1 - u) * table[row, column, k] + u * table[row, column + 1, k]
            bottom = (1 - u) * table[row + 1, column, k] + u * table[row + 1, column + 1, k]
            out[i, k] = (1 - v) * top + v * bottom if inside else np.nan
        out[i, DEPTH_WEIGHT] = np.nan if math.isnan(out[i, 0]) else 0.0
    return out


@kernel
def _project(
    optics: Optics, points: Array, min_cosine: float, bounds_px: tuple[float, float, float]
) -> tuple[Array, Array]:
    pixels, inside = np.empty((len(points), 2)), np.empty(len(points), dtype=np.bool_)
    first, last_x, last_y = bounds_px
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        # Far off the axis, distortion polynomials fold back into the image.
        ahead = z > min_cosine * math.sqrt(x * x + y * y + z * z)
        u, v = pixel_of(optics, x, y, z) if ahead else optics[1][2:]
        pixels[i, 0], pixels[i, 1] = u, v
        inside[i] = ahead and first <= u <= last_x and first <= v <= last_y
    return pixels, inside


@kernel
def _rays_of(measurements: Array) -> Array:
    rays = np.empty((len(measurements), 3))
    for i in range(len(rays)):
        x, y = measurements[i, 0], measurements[i, 1]
        z = 1 / math.sqrt(x * x + y * y + 1)
        rays[i, 0], rays[i, 1], rays[i, 2] = x * z, y * z, z
    return rays


@kernel
def _pixel_errors(points: Array, measurements: Array) -> Array:
    errors = np.empty(len(points))
    for i in range(len(points)):
        x = points[i, 0] / points[i, 2] - measurements[i, 0]
        y = points[i, 1] / points[i, 2] - measurements[i, 1]
        u, v = measurements[i, 2] * x + measurements[i, 3] * y, measurements[i, 4] * y
        errors[i] = math.sqrt(u * u + v * v) if points[i, 2] > 1e-9 else np.inf
    return errors
