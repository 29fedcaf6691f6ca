"""Finds corners of the left image in the right one, for any two lenses and without rectifying.

Let r be a left ray and t the left camera's centre, both in the right camera's frame. The point at
inverse distance n is seen along r + n t, so it lies in the plane of r and t, at the angle

    atan(n |t x r| / (1 + n t.r))

from r. Both images are sampled along that angle and across that plane, which makes them alike.
"""

import math

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from slam_core import work
from slam_core.arrays import Array
from slam_core.geometry import invert, rotate, unit
from slam_core.sensors.camera import Camera
from slam_core.sensors.lens import lens_of, rays_of
from slam_core.sensors.rig import RightCamera
from slam_device.tracking import patches
from slam_device.tracking.tracks import accepted_alignments

_MAX_ANGLE = 0.3  # between the two rays: a point three baselines away
_SCAN_STEP_PX = 2.0  # the scan runs on the halved images
_SCAN_RADIUS = 3  # of its patch, in steps
_OFFSETS = np.arange(-_SCAN_RADIUS, _SCAN_RADIUS + 1, dtype=np.float32)
_MIN_SCAN_CORRELATION = 0.7
_UNIQUENESS_RATIO = 0.6  # ratio test on 1 - correlation, of the best peak to the second
_MIN_CORRELATION = 0.85
_MAX_OFF_PLANE_PX = 1.5
_MIN_DISPARITY_PX = -1.0
_MIN_COSINE = 0.17


class StereoMatcher:
    """Epipolar search and sub-pixel refinement in the two images of one frame."""

    def __init__(self, left: Camera, right: RightCamera, image: Array, second: Array) -> None:
        self._left = left
        self._right = right.camera
        self._right_from_left = invert(right.left_from_right)
        self._image = image
        self._second = np.ascontiguousarray(second)

    def scan(self, pixels: Array) -> Array:
        """The rough inverse distance of each pixel's best match; NaN unless it stands out."""
        if not len(pixels):
            return np.zeros(0)
        rays, towards, normals = self._epipolar_planes(pixels)
        work.count("stereo_scan", len(pixels))
        step = _SCAN_STEP_PX / self._left.fx
        angles = step * np.arange(-_SCAN_RADIUS - 1, math.ceil(_MAX_ANGLE / step) + _SCAN_RADIUS)
        along = np.cos(angles)[:, None] * rays[:, None] + np.sin(angles)[:, None] * towards[:, None]
        curves = _project(self._right, along.reshape(-1, 3)).reshape(len(rays), -1, 2)
        across = step * _pixel_jacobians(self._right, rays, towards, normals)[1][:, :, 1]
        strips = _sample(cv2.pyrDown(self._second), curves, across)
        jacobians = step * self._left_jacobians(rays, towards, normals)
        lines = pixels[:, None] + _OFFSETS[:, None] * jacobians[:, None, :, 0]
        scores = _correlations(_sample(cv2.pyrDown(self._image), lines, jacobians[:, :, 1]), strips)
        best, shift, distinct = _peaks(scores)
        inverse_distances = self._inverse_distances(
            rays, towards, angles[best + _SCAN_RADIUS] + step * shift
        )
        return np.where(distinct, inverse_distances, np.nan)

    def refine(self, pixels: Array, inverse_distances: Array) -> Array:
        """Inverse depths from aligning each pixel's patch near a guess; zero where that fails."""
        rays, towards, normals = self._epipolar_planes(pixels)
        work.count("stereo_refinement")
        right_rays = unit(rays + inverse_distances[:, None] * self._right_from_left[:3, 3])
        starts, jacobians = _pixel_jacobians(self._right, right_rays, towards, normals)
        warps = jacobians @ _inverses(self._left_jacobians(rays, towards, normals))
        templates = patches.cut_templates(self._image, pixels)
        found, warps, scores = patches.align(self._second, templates, starts, warps)
        good = accepted_alignments(starts, found, warps, scores, _MIN_CORRELATION)
        forward, off_plane = rotate(
            _inverses(jacobians), np.where(good[:, None], found - starts, 0.0)
        ).T
        right_rays += forward[:, None] * towards
        angles = np.arctan2((right_rays * towards).sum(axis=1), (right_rays * rays).sum(axis=1))
        good &= np.abs(off_plane) * self._right.fx < _MAX_OFF_PLANE_PX
        good &= (angles * self._right.fx > _MIN_DISPARITY_PX) & (angles < 2 * _MAX_ANGLE)
        cosines = rays @ self._right_from_left[:3, 2]
        return np.where(good, self._inverse_distances(rays, towards, angles) / cosines, 0.0)

    def _epipolar_planes(self, pixels: Array) -> tuple[Array, Array, Array]:
        """In the right camera's frame: rays, directions of growing disparity, plane normals."""
        rays = rotate(self._right_from_left[:3, :3], rays_of(lens_of(self._left).measure(pixels)))
        normals = unit(np.cross(rays, self._right_from_left[:3, 3]))
        return rays, np.cross(normals, rays), normals

    def _left_jacobians(self, *directions: Array) -> Array:
        return _pixel_jacobians(
            self._left, *(each @ self._right_from_left[:3, :3] for each in directions)
        )[1]

    def _inverse_distances(self, rays: Array, towards: Array, angles: Array) -> Array:
        centre, tangents = self._right_from_left[:3, 3], np.tan(angles)
        return tangents / np.maximum(towards @ centre - tangents * (rays @ centre), 1e-6)


def _project(camera: Camera, rays: Array) -> Array:
    """Pixels of rays; outside the image for those that point away from it."""
    forward = rays[:, 2:] > _MIN_COSINE
    return np.where(forward, camera.project(np.where(forward, rays, (0.0, 0.0, 1.0))), -1e3)


def _pixel_jacobians(
    camera: Camera, rays: Array, towards: Array, normals: Array
) -> tuple[Array, Array]:
    """Pixels of rays, and their derivatives (n, 2, 2) along and across the epipolar plane."""
    probes = np.concatenate([rays, rays + 1e-4 * towards, rays + 1e-4 * normals])
    pixels, along, across = _project(camera, probes).reshape(3, -1, 2)
    return pixels, np.stack([along - pixels, across - pixels], axis=2) / 1e-4


def _inverses(matrices: Array) -> Array:
    """The inverses of 2x2 matrices; zero for a singular one."""
    a, b, c, d = matrices.reshape(-1, 4).T
    determinants = np.where(np.abs(a * d - b * c) > 1e-9, a * d - b * c, np.inf)
    return (np.column_stack([d, -b, -c, a]) / determinants[:, None]).reshape(-1, 2, 2)


def _sample(halved: Array, curves: Array, across: Array) -> Array:
    """Strips (n, width, length) along curves of pixels (n, length, 2); black outside the image."""
    curves, across = (0.5 * curves).astype(np.float32), (0.5 * across).astype(np.float32)
    x, y = (
        curves[:, None, :, axis] + _OFFSETS[:, None] * across[:, axis, None, None]
        for axis in (0, 1)
    )
    flat = cv2.remap(halved, x.reshape(len(x), -1), y.reshape(len(y), -1), cv2.INTER_LINEAR)
    return flat.reshape(x.shape).astype(np.float32)


def _correlations(squares: Array, strips: Array) -> Array:
    """The normalised correlation of each square with its strip, at each place along that."""
    side = squares.shape[1]
    squares = squares - squares.mean(axis=(1, 2), keepdims=True)
    strips = strips - strips.mean(axis=(1, 2), keepdims=True)
    columns, places = squares.transpose(0, 2, 1) @ strips, strips.shape[2] - side + 1
    products = sum(columns[:, k, k : k + places] for k in range(side))
    sums, energies = (
        sliding_window_view(each.sum(axis=1), side, axis=1).sum(axis=2)
        for each in (strips, strips * strips)
    )
    spreads = np.maximum(energies - sums * sums / side**2, 1.0)
    return products / np.sqrt(spreads * (np.square(squares).sum(axis=(1, 2))[:, None] + 1.0))


def _peaks(scores: Array) -> tuple[Array, Array, Array]:
    """Each row's best peak, its sub-sample offset, and whether it passes the ratio test."""
    before, here, after = scores[:, :-2], scores[:, 1:-1], scores[:, 2:]
    shifts = 0.5 * (after - before) / np.maximum(2 * here - before - after, 1e-6)
    tops = np.where((here > before) & (here >= after), here + shifts * (after - before) / 4, -1.0)
    rows, best = np.arange(len(scores)), tops.argmax(axis=1)
    runner_up, top = np.sort(tops, axis=1)[:, -2:].T
    distinct = (top > _MIN_SCAN_CORRELATION) & (1.02 - top < _UNIQUENESS_RATIO * (1.02 - runner_up))
    return best + 1, np.clip(shifts[rows, best], -0.5, 0.5), distinct
