"""Turns pixels into measurements, which mean the same for every camera model.

A measurement is seven numbers: the point (x, y) on the plane z = 1; the upper triangle (a, b, c)
of the matrix that turns a small error on that plane into pixels; and an inverse depth d with its
weight w, both zero unless the sensor gave one (see `depth`).

A feature on an edge is known less well along it. Its *shape* is one byte: the direction of the
edge in the upper four bits, and how little an error in that direction counts in the lower four.
"""

import copy
import math
from functools import lru_cache

import numpy as np

from slam_core import work
from slam_core.arrays import Array, kernel
from slam_core.sensors.camera import (
    Camera,
    Optics,
    RefinedCamera,
    pixel_and_slope,
    pixel_of,
    ray_of,
)

MEASUREMENT_SIZE = 7
INVERSE_DEPTH, DEPTH_WEIGHT = 5, 6  # columns
_GRID_PX = 2  # interpolating over this step is exact to a few hundredths of a pixel
_USUAL_FOCAL_PX = 450.0
_SHAPE_STEPS = 16
_MIN_COSINE = 0.17  # rays more than 80 degrees off the axis are not used
_NEWTON_STEPS = 8
_CONVERGED_PX = 0.02  # the step from there leaves a millionth of a pixel
_MIN_SLOPE = 0.05  # of pixels by the plane, over the undistorted one; less is where a lens folds
_AT_ORIGIN, _NO_TWIST = np.eye(4), np.zeros(0)

Vector = tuple[float, float, float]
# A lens as kernels take it: its optics, the cosine of its widest ray, and the image's size.
Field = tuple[Optics, float, int, int]


class Lens:
    """A camera with a table of its measurements."""

    def __init__(self, camera: Camera) -> None:
        self.camera = self._tabulated = camera
        self.focal_px = 0.5 * (camera.fx + camera.fy)
        # Through a wide lens the same change of view moves fewer pixels, so thresholds on angles
        # grow by this factor.
        self.wideness = max(1.0, _USUAL_FOCAL_PX / self.focal_px)
        rows, columns = (-(-side // _GRID_PX) + 1 for side in (camera.height, camera.width))
        self._table = np.empty((rows, columns, 6), dtype=np.float32)
        self._min_cosine, row, column = _tabulate(camera.optics, self._table)
        self._widest = np.zeros((1, MEASUREMENT_SIZE))
        self._widest[:, :5] = self._table[row, column, :5]

    def refined(self, camera: Camera) -> "Lens":
        """The lens of a slightly different camera. It shares this one's table and thresholds."""
        lens = copy.copy(self)
        lens.camera = camera
        widest = through_other_lens(self._widest, self._tabulated, camera)
        lens._min_cosine = float(rays_of(widest)[0, 2])
        return lens

    def measure(self, pixels: Array, shapes: Array | None = None) -> Array:
        """Measurements of pixels (n, 2), without depths; NaN outside the usable image."""
        out = _interpolate(self._table, np.array(pixels, dtype=float, order="C"))
        if shapes is not None:
            _weigh_by_shapes(out, np.array(shapes, dtype=np.uint8).reshape(len(out)))
        out[:, INVERSE_DEPTH] = out[:, DEPTH_WEIGHT]
        if self.camera is self._tabulated:
            return out
        return through_other_lens(out, self._tabulated, self.camera)

    @property
    def field(self) -> Field:
        camera = self.camera
        return camera.optics, self._min_cosine, int(camera.width), int(camera.height)

    def project(
        self,
        points: Array,
        margin_px: float = 0.0,
        pose: Array = _AT_ORIGIN,
        readout_twist: Array | None = None,
    ) -> tuple[Array, Array]:
        """Pixels of points, and which of them are inside the image of a camera at `pose`.

        Under a rolling shutter, that is the middle row's pose, and `readout_twist` is the
        camera's translation and rotation from the first row to the last.
        """
        points, pose = np.array(points, dtype=float, order="C"), np.ascontiguousarray(pose)
        twist = _NO_TWIST if readout_twist is None else readout_twist
        return _project(self.field, points, float(margin_px), pose, twist)


def lens_of(camera: Camera) -> Lens:
    """A shared lens, since the table takes a while to make."""
    if isinstance(camera, RefinedCamera):
        return _tabulated_lens(camera.given).refined(camera)
    return _tabulated_lens(camera)


@lru_cache(maxsize=8)
def _tabulated_lens(camera: Camera) -> Lens:
    return Lens(camera)


def through_other_lens(measurements: Array, before: Camera, after: Camera) -> Array:
    """The measurements of the same pixels by a slightly different camera. Depths stay the same."""
    out = np.array(measurements, dtype=float, order="C")
    if before != after:
        work.count("remeasurement", len(out))
        _change_lens(before.optics, after.optics, out)
    return out


def plane_derivatives(camera: Camera, measured: Array, predicted: Array) -> Array:
    """How fixed pixels move on the plane z = 1 (n, 2, 4) as the camera changes: by the logarithm
    of the focal length, and by k1, k2 and k3.

    Both arrays begin with points on that plane. The lens's slope is taken at the `measured` ones,
    as a measurement's weights are, and the pixels' movement at the `predicted` ones.
    """
    work.count("remeasurement", len(measured))
    planes = (np.array(each[:, :2], dtype=float, order="C") for each in (measured, predicted))
    return _plane_derivatives(camera.optics, *planes)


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
def _tabulate(optics: Optics, table: Array) -> tuple[float, int, int]:
    """Write x, y, a, b, c and the angle of the image against the triangle's axes; NaN where the
    lens cannot be used. Returns the widest ray's cosine, row and column."""
    widest = 1.0, 0, 0
    for row in range(table.shape[0]):
        for column in range(table.shape[1]):
            x, y, z = ray_of(optics, float(_GRID_PX * column), float(_GRID_PX * row))
            u, v, ux, uy, vx, vy = pixel_and_slope(optics, x / z, y / z)
            error_px = abs(u - _GRID_PX * column), abs(v - _GRID_PX * row)
            usable = z > _MIN_COSINE and error_px[0] < 0.01 and error_px[1] < 0.01
            a = math.sqrt(ux * ux + vx * vx)
            b, c = (ux * uy + vx * vy) / a, abs(ux * vy - uy * vx) / a
            for k, value in enumerate((x / z, y / z, a, b, c, math.atan2(vx, ux))):
                table[row, column, k] = value if usable else np.nan
            if usable and z < widest[0]:
                widest = z, row, column
    return widest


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
def _weigh_by_shapes(interpolated: Array, shapes: Array) -> None:
    """Weaken each of the table's weights along its feature's edge."""
    for i in range(len(shapes)):
        a, b, c = interpolated[i, 2], interpolated[i, 3], interpolated[i, 4]
        angle = (shapes[i] >> 4) * (math.pi / _SHAPE_STEPS) - interpolated[i, 5]
        cosine, sine, weight = math.cos(angle), math.sin(angle), 1 - (shapes[i] & 15) / _SHAPE_STEPS
        along_x, along_y = weight * cosine * a, weight * (cosine * b + sine * c)
        across_x, across_y = -sine * a, cosine * c - sine * b
        first = interpolated[i, 2] = math.sqrt(along_x * along_x + across_x * across_x)
        interpolated[i, 3] = (along_x * along_y + across_x * across_y) / first
        interpolated[i, 4] = weight * a * c / first


@kernel
def ray_velocity(twist: Array, ray: Vector, inverse_distance: float) -> Vector:
    """f x r + n u: how fast a camera with the twist (u, f) sees a point leave the ray r."""
    x, y, z = ray
    return (
        twist[4] * z - twist[5] * y + inverse_distance * twist[0],
        twist[5] * x - twist[3] * z + inverse_distance * twist[1],
        twist[3] * y - twist[4] * x + inverse_distance * twist[2],
    )


@kernel
def _project(
    field: Field, points: Array, margin_px: float, pose: Array, twist: Array
) -> tuple[Array, Array]:
    optics, min_cosine, width, height = field
    pixels, inside = np.empty((len(points), 2)), np.empty(len(points), dtype=np.bool_)
    last_x, last_y = width - 1 - margin_px, height - 1 - margin_px
    for i in range(len(points)):
        a, b, c = points[i, 0] - pose[0, 3], points[i, 1] - pose[1, 3], points[i, 2] - pose[2, 3]
        x = pose[0, 0] * a + pose[1, 0] * b + pose[2, 0] * c
        y = pose[0, 1] * a + pose[1, 1] * b + pose[2, 1] * c
        z = pose[0, 2] * a + pose[1, 2] * b + pose[2, 2] * c
        dx, dy, dz = ray_velocity(twist, (x, y, z), 1.0) if len(twist) else (0.0, 0.0, 0.0)
        row_time = 0.0
        for _ in range(3 if len(twist) else 1):  # each pixel's row says when it was exposed
            a, b, c = x - row_time * dx, y - row_time * dy, z - row_time * dz
            # Far off the axis, distortion polynomials fold back into the image.
            ahead = c > 0 and c * c > min_cosine**2 * (a * a + b * b + c * c)
            u, v = pixel_of(optics, a, b, c) if ahead else optics[1][2:]
            earlier, row_time = row_time, min(max(v / height - 0.5, -0.5), 0.5)
            if row_time == earlier or not ahead:
                break
        pixels[i, 0], pixels[i, 1] = u, v
        inside[i] = ahead and margin_px <= u <= last_x and margin_px <= v <= last_y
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


@kernel
def _change_lens(before: Optics, after: Optics, measurements: Array) -> None:
    """Newton's method from each old point. One that the new lens cannot reach stays as it is."""
    for i in range(len(measurements)):
        x, y = measurements[i, 0], measurements[i, 1]
        if math.isnan(x):
            continue
        pixel_u, pixel_v, ux, uy, vx, vy = pixel_and_slope(before, x, y)
        # The weights on an error in pixels, which no lens changes.
        a, b, c = measurements[i, 2], measurements[i, 3], measurements[i, 4]
        old = ux * vy - uy * vx
        s00, s01 = (a * vy - b * vx) / old, (b * ux - a * uy) / old
        s10, s11 = -c * vx / old, c * ux / old
        for _ in range(_NEWTON_STEPS):
            u, v, ux, uy, vx, vy = pixel_and_slope(after, x, y)
            u, v, determinant = pixel_u - u, pixel_v - v, ux * vy - uy * vx
            if not determinant > _MIN_SLOPE * old:
                break
            x, y = x + (vy * u - uy * v) / determinant, y + (ux * v - vx * u) / determinant
            if abs(u) + abs(v) < _CONVERGED_PX:
                top_x, top_y = s00 * ux + s01 * vx, s00 * uy + s01 * vy
                bottom_x, bottom_y = s10 * ux + s11 * vx, s10 * uy + s11 * vy
                a = math.sqrt(top_x * top_x + bottom_x * bottom_x)
                measurements[i, 0], measurements[i, 1], measurements[i, 2] = x, y, a
                measurements[i, 3] = (top_x * top_y + bottom_x * bottom_y) / a
                measurements[i, 4] = abs(top_x * bottom_y - top_y * bottom_x) / a
                break


@kernel
def _plane_derivatives(optics: Optics, measured: Array, predicted: Array) -> Array:
    fisheye, (fx, fy, cx, cy), terms = optics
    out = np.zeros((len(measured), 2, 4))
    for i in range(len(out)):
        _, _, ux, uy, vx, vy = pixel_and_slope(optics, measured[i, 0], measured[i, 1])
        x, y, determinant = predicted[i, 0], predicted[i, 1], ux * vy - uy * vx
        u, v = pixel_of(optics, x, y, 1.0)
        square = x * x + y * y
        if fisheye:
            radius = max(math.sqrt(square), 1e-12)
            square = math.atan(radius) ** 2
            gain = square * math.atan(radius) / radius
        else:
            gain = square / (1 + square * (terms[5] + square * (terms[6] + square * terms[7])))
        across, down = u - cx, v - cy
        for k in range(4 if determinant > 0 else 0):
            out[i, 0, k] = (uy * down - vy * across) / determinant
            out[i, 1, k] = (vx * across - ux * down) / determinant
            across, down, gain = fx * x * gain, fy * y * gain, gain * square
    return out
