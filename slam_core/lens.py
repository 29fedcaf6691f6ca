"""Turns pixels into measurements, which mean the same for every camera model.

A measurement is five numbers: the point (x, y) on the plane z = 1, and the upper triangle
(a, b, c) of the matrix that turns a small error on that plane into pixels.
"""

import numpy as np

from slam_core.arrays import Array, kernel
from slam_core.camera import Camera
from slam_core.geometry import unit

_GRID_PX = 2  # interpolating over this step is exact to a few hundredths of a pixel
_MIN_COSINE = 0.17  # rays more than 80 degrees off the axis are not used


class Lens:
    """A camera with a table of its measurements."""

    def __init__(self, camera: Camera) -> None:
        self.camera = camera
        self.focal_px = 0.5 * (camera.fx + camera.fy)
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
        table = np.column_stack([points[:, :2], a, b, c])
        table[~usable] = np.nan
        self._table = table.reshape(len(rows), len(columns), 5)
        self._min_cosine = float(rays[usable, 2].min(initial=1.0))

    def measure(self, pixels: Array) -> Array:
        """Measurements (n, 5) of pixels (n, 2); NaN outside the usable image."""
        out = np.empty((len(pixels), 5))
        _interpolate(self._table, np.ascontiguousarray(pixels, dtype=float), out)
        return out

    def project(self, points: Array, margin_px: float = 0.0) -> tuple[Array, Array]:
        """Pixels of points in the camera's frame, and which of them are inside the image."""
        # Far off the axis, distortion polynomials fold back into the image.
        ahead = points[:, 2] > self._min_cosine * np.sqrt(np.einsum("ij,ij->i", points, points))
        pixels = self.camera.project(np.where(ahead[:, None], points, (0.0, 0.0, 1.0)))
        x, y = pixels.T
        inside = (x >= margin_px) & (x <= self.camera.width - 1 - margin_px)
        inside &= (y >= margin_px) & (y <= self.camera.height - 1 - margin_px)
        return pixels, ahead & inside


def rays_of(measurements: Array) -> Array:
    """Unit rays in the camera's frame."""
    rays = measurements[:, :3].astype(float)
    rays[:, 2] = 1.0
    return unit(rays)


def pixel_errors(points: Array, measurements: Array) -> Array:
    """Reprojection errors of points in the camera's frame; infinite behind the camera."""
    ahead = points[:, 2] > 1e-9
    x, y = (points[:, :2] / np.where(ahead, points[:, 2], 1.0)[:, None] - measurements[:, :2]).T
    a, b, c = measurements[:, 2:].T
    return np.where(ahead, np.hypot(a * x + b * y, c * y), np.inf)


@kernel
def _interpolate(table: Array, pixels: Array, out: Array) -> None:
    for i in range(len(pixels)):
        x, y = pixels[i, 0] / _GRID_PX, pixels[i, 1] / _GRID_PX
        inside = x >= 0 and y >= 0 and x < table.shape[1] - 1 and y < table.shape[0] - 1
        column, row = (int(x), int(y)) if inside else (0, 0)
        u, v = x - column, y - row
        for k in range(5):
            top = (1 - u) * table[row, column, k] + u * table[row, column + 1, k]
            bottom = (1 - u) * table[row + 1, column, k] + u * table[row + 1, column + 1, k]
            out[i, k] = (1 - v) * top + v * bottom if inside else np.nan
