"""Rolling-shutter correction, with the readout time T estimated online.

A row at the height s, from -1/2 to 1/2, is exposed s T after the middle one. For a camera with the
velocity v and the angular velocity w, the readout twist is (u, f) = T (v, w). A corner seen along
the ray r, at the inverse distance n, would have been seen by the middle row along

    r + s (f x r + n u)

Everything past the tracker gets such corrected measurements.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slam_core import work
from slam_core.arrays import Array, kernel
from slam_core.optimise.dense import factor_in_place, solve_in_place
from slam_core.optimise.pose import step_between, write_normal_equations
from slam_core.optimise.reprojection import in_camera
from slam_core.sensors.lens import Lens, Vector, ray_velocity, rays_of
from slam_device.tracking.prediction import SHORTEST_STEP_S, twist_of
from slam_device.tracking.tracks import Tracks, find_rows, median, moved_rays

_MIN_POINTS, _MAX_POINTS = 30, 120  # that two frames share, for one estimate
_MIN_ESTIMATES, _MAX_ESTIMATES = 8, 200
_MAX_SIGMA = 0.1  # of one estimate, as a share of the time between frames
_SIGNIFICANCE = 4.0  # standard errors
_MIN_READOUT = 0.03  # as a share of the time between frames; less is taken for a global shutter
_ERROR_PX = 0.5
# The correction leaves errors that neighbouring rows share. Tight thresholds would take them for
# parallax, and would keep only the corners that agree with a wrong pose.
_THRESHOLD_SCALE = 2.0
# Only this share of the readout twist's update is applied. The landmarks were triangulated under
# earlier twists, whose errors would otherwise add up.
_TWIST_GAIN = 0.8
_TWIST_SIGMA = 0.3  # relative, of a twist that was derived from the poses
_AT_ORIGIN, _AT_REST = np.eye(4), np.zeros(6)


@dataclass(frozen=True)
class RollingShutterLens:
    """A lens during one frame's readout. With no twist it has a global shutter."""

    lens: Lens
    readout_twist: Array | None = None

    @property
    def threshold_scale(self) -> float:
        """The factor on thresholds in pixels."""
        return 1.0 if self.readout_twist is None else _THRESHOLD_SCALE

    def correct(self, tracks: Tracks) -> None:
        """Bring the tracks' measurements to the middle row's time, by their rough distances."""
        _correct(
            _AT_REST if self.readout_twist is None else self.readout_twist,
            float(self.lens.camera.height),
            tracks.pixels,
            tracks.rays,
            tracks.inverse_distances,
            tracks.measurements,
        )

    def project(self, points: Array, pose: Array, margin_px: float = 0.0) -> tuple[Array, Array]:
        """Pixels of points, and which are inside the image, if the middle row is at `pose`."""
        return self.lens.project(points, margin_px, pose, self.readout_twist)

    def refined(self, tracks: Tracks, pose: Array) -> "RollingShutterLens":
        """The lens with the rotation during readout that fits the tracks' landmarks best."""
        twist, rows = self.readout_twist, tracks.located.nonzero()[0]
        if twist is None or len(rows) < _MIN_POINTS:
            return self
        rays = rays_of(tracks.measurements.take(rows, 0))
        row_times = tracks.pixels[rows, 1] / self.lens.camera.height - 0.5
        terms = _twist_terms(pose[None], tracks.positions.take(rows, 0), rays, row_times)
        sigma = _TWIST_SIGMA * math.hypot(*twist[3:]) + 1e-4
        rotation, _ = fit_marginalising_pose(
            rays, tracks.inverse_distances[rows], terms, self.lens.focal_px, sigma
        )
        twist = twist.copy()
        twist[3:] += _TWIST_GAIN * rotation
        return RollingShutterLens(self.lens, twist)

    def global_shutter_positions(self, pixels: Array, measurements: Array) -> Array:
        """Where a global shutter would have put these pixels, given their measurements."""
        return (
            pixels
            if self.readout_twist is None
            else self.lens.camera.project(rays_of(measurements))
        )


class _TrackedFrame(NamedTuple):
    time_s: float
    step: Array  # from the frame before
    twist: Array  # of that step
    ids: Array
    corners: Array  # each one's ray, inverse distance and row time


class ReadoutEstimator:
    """Estimates the readout time from how the image's shear changes with the camera's velocity."""

    def __init__(self, lens: Lens) -> None:
        self.readout_s = 0.0
        self._global_shutter = RollingShutterLens(lens)
        self._frames: deque[_TrackedFrame] = deque(maxlen=4)
        self._last: tuple[Array, float] | None = None  # a step's velocity and duration
        self._estimates: list[float] = []

    def set_lens(self, lens: Lens) -> None:
        self._global_shutter = RollingShutterLens(lens)

    def lens_after(self, step: Array, duration_s: float) -> RollingShutterLens:
        """The lens at the end of a step, from that step's velocity and its trend."""
        duration_s = max(duration_s, SHORTEST_STEP_S)
        velocity = twist_of(step) / duration_s
        earlier, earlier_s = self._last or (velocity, duration_s)
        self._last = velocity, duration_s
        if not self.readout_s:
            return self._global_shutter
        trend = (velocity - earlier) * duration_s / (duration_s + earlier_s)
        return RollingShutterLens(self._global_shutter.lens, self.readout_s * (velocity + trend))

    def interrupt(self) -> None:
        """The next frame does not follow on from the last."""
        self._frames.clear()
        self._last = None

    def observe(self, time_s: float, step: Array, tracks: Tracks) -> None:
        """Note a frame's step from the one before, and its tracks."""
        if len(self._estimates) >= _MAX_ESTIMATES:
            return
        height = float(self._global_shutter.lens.camera.height)
        rows = tracks.located.nonzero()[0]
        corners = _corners(rows, tracks.rays, tracks.inverse_distances, tracks.pixels, height)
        self._frames.append(_TrackedFrame(time_s, step, twist_of(step), tracks.ids[rows], corners))
        if len(self._frames) < 4:
            return
        estimate = self._estimate()
        if estimate is None:
            return
        self._estimates.append(estimate)
        if len(self._estimates) >= _MIN_ESTIMATES:
            estimates = np.array(self._estimates)
            middle = float(median(estimates))
            spread = 1.5 * median(np.abs(estimates - middle))
            error = 1.25 * spread / math.sqrt(len(estimates))
            least = max(_SIGNIFICANCE * error, _MIN_READOUT * (time_s - self._frames[-2].time_s))
            self.readout_s = middle if abs(middle) > least else 0.0

    def _estimate(self) -> float | None:
        """The readout time that best explains the flow between the two middle frames."""
        earliest, first, second, latest = self._frames
        rows = find_rows(second.ids, first.ids)
        shared = (rows >= 0).nonzero()[0]
        if len(shared) < _MIN_POINTS:
            return None
        shared = shared[:: -(-len(shared) // _MAX_POINTS)]
        flow = _readout_terms(
            first.corners.take(rows[shared], 0),
            second.corners.take(shared, 0),
            (first.twist + second.twist) / (second.time_s - earliest.time_s),
            (second.twist + latest.twist) / (latest.time_s - first.time_s),
            step_between(second.step, _AT_ORIGIN),
        )
        (readout_s,), sigma_s = fit_marginalising_pose(*flow, self._global_shutter.lens.focal_px)
        return float(readout_s) if sigma_s < _MAX_SIGMA * (second.time_s - first.time_s) else None


def fit_marginalising_pose(
    rays: Array, inverse_distances: Array, terms: Array, focal_px: float, sigma: float = 1e3
) -> tuple[Array, float]:
    """Fit k parameters robustly to the residuals of rays, marginalising the pose.

    `terms` (n, k + 1, 3) holds each ray's derivatives by the parameters, and then its residual.
    The prior has zero mean and `sigma`. Returns the estimate, and its last entry's deviation.
    """
    work.count("shutter_fit")
    design = _design_matrix(rays, inverse_distances, terms, focal_px / _ERROR_PX)
    solution, deviation = _fit_robustly(design, sigma**-2)
    return solution[6:], deviation


@kernel
def _correct(
    twist: Array, height: float, pixels: Array, rays: Array, inverse_distances: Array, out: Array
) -> None:
    for i in range(len(rays)):
        x, y, z, row_time = rays[i, 0], rays[i, 1], rays[i, 2], pixels[i, 1] / height - 0.5
        dx, dy, dz = ray_velocity(twist, (x, y, z), inverse_distances[i])
        z += row_time * dz
        out[i, 0], out[i, 1] = (x + row_time * dx) / z, (y + row_time * dy) / z


@kernel
def _corners(
    rows: Array, rays: Array, inverse_distances: Array, pixels: Array, height: float
) -> Array:
    out = np.empty((len(rows), 5))
    for i, row in enumerate(rows):
        out[i, 0], out[i, 1], out[i, 2] = rays[row, 0], rays[row, 1], rays[row, 2]
        out[i, 3], out[i, 4] = inverse_distances[row], pixels[row, 1] / height - 0.5
    return out


@kernel
def _write_residual(point: Vector, rays: Array, i: int, terms: Array, sign: float) -> None:
    """The last of a ray's terms: `sign` times the point's direction less the ray."""
    length = max(math.sqrt(point[0] ** 2 + point[1] ** 2 + point[2] ** 2), 1e-12)
    for j in range(3):
        terms[i, -1, j] = sign * (point[j] / length - rays[i, j])


@kernel
def _twist_terms(poses: Array, positions: Array, rays: Array, row_times: Array) -> Array:
    """The rays' derivatives by the rotation during readout, and their residuals."""
    terms = np.zeros((len(rays), 4, 3))
    for i in range(len(rays)):
        for j in range(3):
            k, other = (j + 1) % 3, (j + 2) % 3
            terms[i, j, other] = row_times[i] * rays[i, k]
            terms[i, j, k] = -row_times[i] * rays[i, other]
        _write_residual(in_camera(poses, np.int64(0), positions, i), rays, i, terms, 1.0)
    return terms


@kernel
def _readout_terms(
    first: Array, second: Array, first_velocity: Array, second_velocity: Array, motion: Array
) -> tuple[Array, Array, Array]:
    """For corners in two frames: the later rays and inverse distances, and the flow's derivative
    by the readout time with its residual. `motion` is second_from_first."""
    count = len(first)
    rays, inverse_distances, terms = np.empty((count, 3)), np.empty(count), np.empty((count, 2, 3))
    for i in range(count):
        rays[i, 0], rays[i, 1], rays[i, 2] = first[i, 0], first[i, 1], first[i, 2]
        inverse_distances[i] = first[i, 3]
    predicted = moved_rays(rays, inverse_distances, motion)
    for i in range(count):
        x, y, z = ray_velocity(first_velocity, (first[i, 0], first[i, 1], first[i, 2]), first[i, 3])
        ray, inverse_distances[i] = (second[i, 0], second[i, 1], second[i, 2]), second[i, 3]
        later = ray_velocity(second_velocity, ray, second[i, 3])
        for j in range(3):
            earlier = motion[j, 0] * x + motion[j, 1] * y + motion[j, 2] * z
            rays[i, j], terms[i, 0, j] = ray[j], first[i, 4] * earlier - second[i, 4] * later[j]
        _write_residual((predicted[i, 0], predicted[i, 1], predicted[i, 2]), rays, i, terms, -1.0)
    return rays, inverse_distances, terms


@kernel
def _design_matrix(rays: Array, inverse_distances: Array, terms: Array, weight: float) -> Array:
    """The columns of rotation, translation and the terms, along two directions across each ray:
    first the one for all rays, then the other."""
    count, total = len(rays), 1e-12
    for i in range(count):
        total += inverse_distances[i]
    design = np.empty((6 + terms.shape[1], 2 * count))
    for i in range(count):
        x, y, z, near = rays[i, 0], rays[i, 1], rays[i, 2], inverse_distances[i] * count / total
        scale = weight / math.sqrt(x * x + z * z)
        across = scale * z, 0.0, -scale * x
        down = -scale * x * y, scale * (x * x + z * z), -scale * y * z
        for j in range(3):
            design[j, i], design[j, count + i] = -down[j], across[j]
            design[3 + j, i], design[3 + j, count + i] = near * across[j], near * down[j]
        for j in range(terms.shape[1]):
            x, y, z = terms[i, j, 0], terms[i, j, 1], terms[i, j, 2]
            design[6 + j, i] = across[0] * x + across[2] * z
            design[6 + j, count + i] = down[0] * x + down[1] * y + down[2] * z
    return design


@kernel
def _fit_robustly(design: Array, prior: float) -> tuple[Array, float]:
    """Cauchy-weighted least squares for the last column; also the last unknown's deviation."""
    size, rows = len(design) - 1, design.shape[1]
    solution, hessian = np.zeros(size), np.zeros((size, size))
    weighted, weights = np.empty((size + 1, rows)), np.zeros(rows)
    for iteration in range(3):
        for k in range(rows if iteration else 0):  # the residuals, at first
            weights[k] = design[size, k]
        for j in range(size):
            for k in range(rows):
                weights[k] -= design[j, k] * solution[j]
        for k in range(rows // 2):
            square = weights[k] ** 2 + weights[rows // 2 + k] ** 2
            weights[k] = weights[rows // 2 + k] = 1 / math.sqrt(1 + square / 4)
        for j in range(size + 1):
            for k in range(rows):
                weighted[j, k] = weights[k] * design[j, k]
        gradient = np.empty(size)
        write_normal_equations(weighted, rows, hessian, gradient)
        for j in range(size):
            hessian[j, j] += 1.0 if j < 6 else prior
        if not factor_in_place(hessian):
            return solution, np.inf
        solve_in_place(hessian, gradient)
        solution = gradient
    return solution, 1 / hessian[size - 1, size - 1]
