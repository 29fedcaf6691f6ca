"""Finds corners of the left image in the right one, for any two lenses and without rectifying.

Let r be a left ray and t the left camera's centre, both in the right camera's frame. The point at
inverse distance n is seen along r + n t, so it lies in the plane of r and t, at the angle

    atan(n |t x r| / (1 + n t.r))

from r. Both images are sampled along that angle and across that plane, which makes them alike.
"""

import math

import cv2
import numpy as np

from slam_core import work
from slam_core.arrays import Array, kernel
from slam_core.geometry import invert
from slam_core.lanes import LANES, larger, load, root, smaller, splat, store
from slam_core.sensors.camera import Camera, Optics, pixel_of
from slam_core.sensors.lens import Vector
from slam_core.sensors.rig import RightCamera
from slam_device.tracking import patches
from slam_device.tracking.frame import Frame
from slam_device.tracking.tracks import accepted_alignments

_MAX_ANGLE = 0.3  # between the two rays: a point three baselines away
_SCAN_STEP_PX = 2.0  # the scan runs on the halved images
_SCAN_RADIUS = 3  # of its patch, in steps
_SIDE = 2 * _SCAN_RADIUS + 1
_MIN_SCAN_CORRELATION = 0.7
_UNIQUENESS_RATIO = 0.6  # ratio test on 1 - correlation, of the best peak to the second
_MIN_CORRELATION = 0.85
_MAX_OFF_PLANE_PX = 1.5
_MIN_DISPARITY_PX = -1.0
_MIN_COSINE = 0.17
# A track's epipolar plane, in the right camera's frame.
_RAY, _TOWARDS, _NORMAL = range(3)  # the second is the direction of growing disparity

Jacobian = tuple[float, float, float, float]  # of a pixel, along and across the plane, row by row


class StereoMatcher:
    """Epipolar search and sub-pixel refinement in the two images of one frame."""

    def __init__(self, left: Camera, right: RightCamera, frame: Frame) -> None:
        self._left = left
        self._right = right.camera
        self._right_from_left = invert(right.left_from_right)
        self._pyramid = frame.pyramid
        self._second = np.ascontiguousarray(frame.second)

    def scan(self, pixels: Array, rays: Array) -> Array:
        """The rough inverse distance of each corner's best match; NaN unless it stands out."""
        if not len(pixels):
            return np.zeros(0)
        work.count("stereo_scan", len(pixels))
        planes, jacobians = _epipolar_planes(self._left.optics, self._right_from_left, rays)
        step = _SCAN_STEP_PX / self._left.fx
        angles = step * np.arange(-_SCAN_RADIUS - 1, math.ceil(_MAX_ANGLE / step) + _SCAN_RADIUS)
        halved = self._pyramid[1] if len(self._pyramid) > 1 else cv2.pyrDown(self._pyramid[0])
        best = _scan(
            halved, cv2.pyrDown(self._second), self._right.optics, angles, pixels, planes, jacobians
        )
        return _inverse_distances(planes, self._right_from_left, best)

    def refine(self, pixels: Array, rays: Array, inverse_distances: Array) -> Array:
        """Inverse depths from aligning each corner's patch near a guess; zero where that fails."""
        work.count("stereo_refinement")
        optics, right_from_left = self._right.optics, self._right_from_left
        planes, jacobians = _epipolar_planes(self._left.optics, right_from_left, rays)
        starts, warps, inverses, guessed = _predict(
            optics, right_from_left, planes, jacobians, inverse_distances
        )
        templates = patches.cut_templates(self._pyramid[0], pixels)
        found, warps, scores = patches.align(self._second, templates, starts, warps)
        good = accepted_alignments(starts, found, warps, scores, _MIN_CORRELATION)
        angles = _matched_angles(found - starts, inverses, guessed, good, float(self._right.fx))
        inverse_distances = _inverse_distances(planes, right_from_left, angles)
        return np.where(good, inverse_distances / rays[:, 2], 0.0)


@kernel
def _axes(planes: Array, i: int) -> tuple[Vector, Vector, Vector]:
    return (
        (planes[i, _RAY, 0], planes[i, _RAY, 1], planes[i, _RAY, 2]),
        (planes[i, _TOWARDS, 0], planes[i, _TOWARDS, 1], planes[i, _TOWARDS, 2]),
        (planes[i, _NORMAL, 0], planes[i, _NORMAL, 1], planes[i, _NORMAL, 2]),
    )


@kernel
def _pixel_and_jacobian(
    optics: Optics, ray: Vector, towards: Vector, normal: Vector
) -> tuple[float, float, Jacobian]:
    """A ray that points away from the image gets a pixel outside it."""
    (x, y, z), step = ray, 1e-4
    if not z > _MIN_COSINE:
        return -1e3, -1e3, (0.0, 0.0, 0.0, 0.0)
    u, v = pixel_of(optics, x, y, z)
    a, c = pixel_of(optics, x + step * towards[0], y + step * towards[1], z + step * towards[2])
    b, d = pixel_of(optics, x + step * normal[0], y + step * normal[1], z + step * normal[2])
    return u, v, ((a - u) / step, (b - u) / step, (c - v) / step, (d - v) / step)


@kernel
def _inverse(a: float, b: float, c: float, d: float) -> Jacobian:
    """Zero for a singular matrix."""
    factor = 1 / (a * d - b * c) if abs(a * d - b * c) > 1e-9 else 0.0
    return factor * d, -factor * b, -factor * c, factor * a


@kernel
def _epipolar_planes(left: Optics, motion: Array, rays: Array) -> tuple[Array, Array]:
    """The planes (n, 3, 3) of left rays, and their Jacobians in the left image."""
    planes, jacobians = np.empty((len(rays), 3, 3)), np.empty((len(rays), 4))
    # The left camera's centre, from the right one's, along the left one's axes.
    tx = motion[0, 0] * motion[0, 3] + motion[1, 0] * motion[1, 3] + motion[2, 0] * motion[2, 3]
    ty = motion[0, 1] * motion[0, 3] + motion[1, 1] * motion[1, 3] + motion[2, 1] * motion[2, 3]
    tz = motion[0, 2] * motion[0, 3] + motion[1, 2] * motion[1, 3] + motion[2, 2] * motion[2, 3]
    for i in range(len(rays)):
        x, y, z = rays[i, 0], rays[i, 1], rays[i, 2]
        a, b, c = y * tz - z * ty, z * tx - x * tz, x * ty - y * tx
        length = max(math.sqrt(a * a + b * b + c * c), 1e-12)
        a, b, c = a / length, b / length, c / length
        axes = (x, y, z), (b * z - c * y, c * x - a * z, a * y - b * x), (a, b, c)
        jacobian = _pixel_and_jacobian(left, axes[_RAY], axes[_TOWARDS], axes[_NORMAL])[2]
        jacobians[i, 0], jacobians[i, 1], jacobians[i, 2], jacobians[i, 3] = jacobian
        for j, (x, y, z) in enumerate(axes):
            for k in range(3):
                planes[i, j, k] = motion[k, 0] * x + motion[k, 1] * y + motion[k, 2] * z
    return planes, jacobians


@kernel
def _predict(
    right: Optics, motion: Array, planes: Array, jacobians: Array, inverse_distances: Array
) -> tuple[Array, Array, Array, Array]:
    """For points at these distances: their right pixels, the warps from the left image, the
    inverses of their right Jacobians, and the cosine and sine between their two rays."""
    count = len(planes)
    starts, warps = np.empty((count, 2)), np.empty((count, 2, 2))
    inverses, guessed = np.empty((count, 4)), np.empty((count, 2))
    for i in range(count):
        (x, y, z), towards, normal = _axes(planes, i)
        near = inverse_distances[i]
        u, v, w = x + near * motion[0, 3], y + near * motion[1, 3], z + near * motion[2, 3]
        length = max(math.sqrt(u * u + v * v + w * w), 1e-12)
        u, v, w = u / length, v / length, w / length
        guessed[i, 0] = u * x + v * y + w * z
        guessed[i, 1] = u * towards[0] + v * towards[1] + w * towards[2]
        starts[i, 0], starts[i, 1], (a, b, c, d) = _pixel_and_jacobian(
            right, (u, v, w), towards, normal
        )
        inverses[i, 0], inverses[i, 1], inverses[i, 2], inverses[i, 3] = _inverse(a, b, c, d)
        e, f, g, h = _inverse(jacobians[i, 0], jacobians[i, 1], jacobians[i, 2], jacobians[i, 3])
        warps[i, 0, 0], warps[i, 0, 1] = a * e + b * g, a * f + b * h
        warps[i, 1, 0], warps[i, 1, 1] = c * e + d * g, c * f + d * h
    return starts, warps, inverses, guessed


@kernel
def _matched_angles(
    shifts: Array, inverses: Array, guessed: Array, good: Array, focal_px: float
) -> Array:
    """The angles between the two rays once the right pixels have shifted. Matches that have left
    their plane or its range are no longer `good`."""
    angles = np.empty(len(shifts))
    for i in range(len(shifts)):
        forward = inverses[i, 0] * shifts[i, 0] + inverses[i, 1] * shifts[i, 1]
        off_plane = inverses[i, 2] * shifts[i, 0] + inverses[i, 3] * shifts[i, 1]
        angles[i] = math.atan2(guessed[i, 1] + forward, guessed[i, 0])
        is_in_range = _MIN_DISPARITY_PX / focal_px < angles[i] < 2 * _MAX_ANGLE
        good[i] = good[i] and is_in_range and abs(off_plane) * focal_px < _MAX_OFF_PLANE_PX
    return angles


@kernel
def _inverse_distances(planes: Array, motion: Array, angles: Array) -> Array:
    out = np.empty(len(planes))
    for i in range(len(planes)):
        tangent, lever = math.tan(angles[i]), 0.0
        for k in range(3):
            lever += (planes[i, _TOWARDS, k] - tangent * planes[i, _RAY, k]) * motion[k, 3]
        out[i] = tangent / max(lever, 1e-6)
    return out


@kernel
def _sample_strip(
    halved: Array, curve: Array, x: float, y: float, strip: Array, offsets: Array
) -> None:
    """Write `_SIDE` rows into the strip's first: the image along a curve (2, n) of its pixels,
    moved across by (x, y) from each row to the next. The image repeats its edge."""
    (height, width), length, zero = halved.shape, curve.shape[1], splat(0.0)
    for row in range(_SIDE):
        for k in range(0, length, LANES):
            u = larger(load(curve, k) + (row - _SCAN_RADIUS) * x, zero)
            v = larger(load(curve, length + k) + (row - _SCAN_RADIUS) * y, zero)
            store(strip, row * length + k, smaller(u, splat(width - 1.01)))
            store(strip, (_SIDE + row) * length + k, smaller(v, splat(height - 1.01)))
    patches.interpolate(halved, np.int64(0), strip, offsets, _SIDE * length)


@kernel
def _correlate(square: Array, strip: Array, scores: Array) -> None:
    """Write the normalised correlation of a square with a strip, at each place along that."""
    mean, energy, length = 0.0, 1.0, strip.shape[1] // _SIDE
    for row in range(_SIDE):
        for j in range(_SIDE):
            mean += square[0, row * LANES + j] / _SIDE**2
    for row in range(_SIDE):
        for j in range(_SIDE):
            square[0, row * LANES + j] -= mean
            energy += square[0, row * LANES + j] ** 2
    for k in range(0, length - LANES, LANES):
        products = sums = squares = splat(0.0)
        for row in range(_SIDE):
            for j in range(_SIDE):
                value = load(strip, row * length + k + j) - mean
                products = products + value * square[0, row * LANES + j]
                sums, squares = sums + value, squares + value * value
        spread = larger(squares - sums * sums * (1 / _SIDE**2), splat(1.0))
        store(scores, k, products / root(spread * energy))


@kernel
def _best_peak(scores: Array, count: int) -> float:
    """Where the best peak lies, between samples; NaN unless it passes the ratio test."""
    place, top, runner_up = np.nan, -1.0, -1.0
    for k in range(1, count - 1):
        before, here, after = scores[k - 1], scores[k], scores[k + 1]
        if here > before and here >= after:
            shift = 0.5 * (after - before) / max(2 * here - before - after, 1e-6)
            height = here + shift * (after - before) / 4
            runner_up = max(runner_up, min(height, top))
            if height > top:
                place, top = k + min(max(shift, -0.5), 0.5), height
    distinct = top > _MIN_SCAN_CORRELATION and 1.02 - top < _UNIQUENESS_RATIO * (1.02 - runner_up)
    return place if distinct else np.nan


@kernel
def _scan(
    left: Array,
    right: Array,
    optics: Optics,
    angles: Array,
    pixels: Array,
    planes: Array,
    jacobians: Array,
) -> Array:
    """The angle of each pixel's best match along its plane, from the halved images."""
    length, step = (len(angles) // LANES + 2) * LANES, angles[1] - angles[0]
    line, square = np.zeros((2, LANES), np.float32), np.zeros((2, _SIDE * LANES), np.float32)
    curve, strip = np.zeros((2, length), np.float32), np.zeros((2, _SIDE * length), np.float32)
    scores, offsets = np.zeros(length, np.float32), np.zeros(_SIDE * length, np.uint32)
    turns, best, half = np.empty((len(angles), 2)), np.empty(len(pixels)), 0.5 * step
    for k, angle in enumerate(angles):
        turns[k, 0], turns[k, 1] = math.cos(angle), math.sin(angle)
    for i in range(len(pixels)):
        for k in range(_SIDE):
            line[0, k] = 0.5 * pixels[i, 0] + (k - _SCAN_RADIUS) * half * jacobians[i, 0]
            line[1, k] = 0.5 * pixels[i, 1] + (k - _SCAN_RADIUS) * half * jacobians[i, 2]
        _sample_strip(left, line, half * jacobians[i, 1], half * jacobians[i, 3], square, offsets)
        ray, towards, normal = _axes(planes, i)
        for k in range(len(angles)):
            x = turns[k, 0] * ray[0] + turns[k, 1] * towards[0]
            y = turns[k, 0] * ray[1] + turns[k, 1] * towards[1]
            z = turns[k, 0] * ray[2] + turns[k, 1] * towards[2]
            u, v = pixel_of(optics, x, y, z) if z > _MIN_COSINE else (-1e3, -1e3)
            curve[0, k], curve[1, k] = 0.5 * u, 0.5 * v
        across = _pixel_and_jacobian(optics, ray, towards, normal)[2]
        _sample_strip(right, curve, half * across[1], half * across[3], strip, offsets)
        _correlate(square, strip, scores)
        for k in range(len(angles) - _SIDE + 1):
            x, y = curve[0, k + _SCAN_RADIUS], curve[1, k + _SCAN_RADIUS]
            if not (0 <= x < right.shape[1] and 0 <= y < right.shape[0]):
                scores[k] = 0.0
        best[i] = angles[_SCAN_RADIUS] + step * _best_peak(scores, len(angles) - _SIDE + 1)
    return best
