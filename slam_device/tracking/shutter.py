"""Rolling-shutter correction, with the readout time T estimated online.

A row at the height s, from -1/2 to 1/2, is exposed s T after the middle one. For a camera with the
velocity v and the angular velocity w, the readout twist is (u, f) = T (v, w). A corner seen along
the ray r, at the inverse distance n, would have been seen by the middle row along

    r + s (f x r + n u)

Everything past the tracker gets such corrected measurements.
"""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slam_core import work
from slam_core.arrays import Array, kernel
from slam_core.geometry import invert, rotate, skew, unit
from slam_core.optimise.dense import factor_in_place, solve_in_place
from slam_core.sensors.lens import Lens, rays_of
from slam_device.tracking.prediction import SHORTEST_STEP_S, twist_of
from slam_device.tracking.tracks import Tracks

_MIN_POINTS, _MAX_POINTS = 30, 120  # that two frames share, for one estimate
_MIN_ESTIMATES, _MAX_ESTIMATES = 8, 200
_MAX_SIGMA = 0.1  # of one estimate, as a share of the time between frames
_SIGNIFICANCE = 4.0  # standard errors
_MIN_READOUT = 0.03  # as a share of the time between frames; less is taken for a global shutter
_ERROR_PX = 0.5
# The correction leaves errors that neighbouring rows share. Tight thresholds would take them for
# parallax, and would keep only the corners that agree with a wrong pose.
_THRESHOLD_SCALE = 2.0


@dataclass(frozen=True)
class RollingShutterLens:
    """A lens during one frame's readout. With no twist it has a global shutter."""

    lens: Lens
    readout_twist: Array | None = None

    @property
    def threshold_scale(self) -> float:
        """The factor on thresholds in pixels."""
        return 1.0 if self.readout_twist is None else _THRESHOLD_SCALE

    def row_times(self, pixels: Array) -> Array:
        """When each pixel's row is exposed, in readout times after the middle row."""
        return pixels[:, 1:] / self.lens.camera.height - 0.5

    def measure(self, pixels: Array, inverse_distances: Array) -> Array:
        """Measurements of pixels at rough inverse distances, corrected to the middle row's time."""
        measurements = self.lens.measure(pixels)
        if self.readout_twist is not None:
            rays = rays_of(measurements)
            rays += self.row_times(pixels) * _ray_velocity(
                self.readout_twist, rays, inverse_distances
            )
            measurements[:, :2] = rays[:, :2] / rays[:, 2:]
        return measurements

    def project(self, points: Array, margin_px: float = 0.0) -> tuple[Array, Array]:
        """Pixels of points in the middle row's frame, and which of them are inside the image."""
        pixels, inside = self.lens.project(points, margin_px)
        if self.readout_twist is not None:
            drift = _ray_velocity(self.readout_twist, points, np.ones(len(points)))
            for _ in range(2):
                row_times = np.clip(self.row_times(pixels), -0.5, 0.5)
                pixels, inside = self.lens.project(points - row_times * drift, margin_px)
        return pixels, inside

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
    pixels: Array
    inverse_distances: Array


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
        rows = tracks.located
        seen = tracks.ids[rows], tracks.pixels[rows], tracks.inverse_distances[rows]
        self._frames.append(_TrackedFrame(time_s, step, twist_of(step), *seen))
        if len(self._frames) < 4:
            return
        estimate = self._estimate()
        if estimate is None:
            return
        self._estimates.append(estimate)
        if len(self._estimates) >= _MIN_ESTIMATES:
            median = float(np.median(self._estimates))
            spread = 1.5 * np.median(np.abs(np.array(self._estimates) - median))
            error = 1.25 * spread / np.sqrt(len(self._estimates))
            least = max(_SIGNIFICANCE * error, _MIN_READOUT * (time_s - self._frames[-2].time_s))
            self.readout_s = median if abs(median) > least else 0.0

    def _estimate(self) -> float | None:
        """The readout time that best explains the flow between the two middle frames."""
        earliest, first, second, latest = self._frames
        _, first_rows, second_rows = np.intersect1d(
            first.ids, second.ids, True, return_indices=True
        )
        if len(first_rows) < _MIN_POINTS:
            return None
        every = slice(None, None, -(-len(first_rows) // _MAX_POINTS))
        first_rows, second_rows = first_rows[every], second_rows[every]
        lens = self._global_shutter.lens
        steps = [each.twist for each in (first, second, latest)]
        velocities = (
            (steps[0] + steps[1]) / (second.time_s - earliest.time_s),
            (steps[1] + steps[2]) / (latest.time_s - first.time_s),
        )
        rays, drifts = [], []
        for frame, rows, velocity in zip(
            (first, second), (first_rows, second_rows), velocities, strict=True
        ):
            rays.append(rays_of(lens.measure(frame.pixels[rows])))
            row_times = self._global_shutter.row_times(frame.pixels[rows])
            drifts.append(
                row_times * _ray_velocity(velocity, rays[-1], frame.inverse_distances[rows])
            )
        second_from_first = invert(second.step)
        predicted = unit(
            rotate(second_from_first[:3, :3], rays[0])
            + first.inverse_distances[first_rows, None] * second_from_first[:3, 3]
        )
        change = rotate(second_from_first[:3, :3], drifts[0]) - drifts[1]
        fit = fit_marginalising_pose(
            rays[1],
            second.inverse_distances[second_rows],
            rays[1] - predicted,
            change[:, :, None],
            lens.focal_px,
        )
        (readout_s,), ((variance,),) = fit
        known = np.sqrt(variance) < _MAX_SIGMA * (second.time_s - first.time_s)
        return float(readout_s) if known else None


def fit_marginalising_pose(
    rays: Array,
    inverse_distances: Array,
    residuals: Array,
    jacobians: Array,
    focal_px: float,
    sigma: float = 1e3,
) -> tuple[Array, Array]:
    """Fit k parameters to ray residuals (n, 3) with Jacobians (n, 3, k), marginalising the pose.

    The fit is robust, with a zero-mean prior of `sigma`. Returns the estimate and its covariance.
    """
    work.count("shutter_fit")
    relative_inverse_distances = inverse_distances / max(float(inverse_distances.mean()), 1e-12)
    arrays = (
        np.array(each, dtype=float, order="C")
        for each in (rays, relative_inverse_distances, residuals, jacobians)
    )
    design, count = _design_matrix(*arrays), jacobians.shape[2]
    design *= focal_px / _ERROR_PX
    solution, factor = _fit_robustly(design, np.array([sigma**-2] * count + [1.0] * 6))
    inverse = np.linalg.inv(factor)[:, :count]
    return solution[:count], inverse.T @ inverse


@kernel
def _design_matrix(
    rays: Array, relative_inverse_distances: Array, residuals: Array, jacobians: Array
) -> Array:
    """Each ray crossed with its Jacobians (parameters, rotation, translation) and its residual."""
    count = jacobians.shape[2]
    design = np.zeros((len(rays), 3, count + 7))
    for n in range(len(rays)):
        for i in range(3):
            j, k = (i + 1) % 3, (i + 2) % 3
            a, b, c = rays[n, i], rays[n, j], rays[n, k]
            for parameter in range(count):
                design[n, i, parameter] = (
                    b * jacobians[n, k, parameter] - c * jacobians[n, j, parameter]
                )
            design[n, i, count + i] = -b * b - c * c
            design[n, i, count + j], design[n, i, count + k] = a * b, a * c
            design[n, i, count + 3 + j], design[n, i, count + 3 + k] = (
                -c * relative_inverse_distances[n],
                b * relative_inverse_distances[n],
            )
            design[n, i, count + 6] = b * residuals[n, k] - c * residuals[n, j]
    return design


@kernel
def _fit_robustly(design: Array, prior: Array) -> tuple[Array, Array]:
    """Cauchy-weighted least squares for the last column; also the Hessian's Cholesky factor."""
    size = len(prior)
    solution, hessian = np.zeros(size), np.zeros((size, size))
    for iteration in range(3):
        gradient, hessian = np.zeros(size), np.zeros((size, size))
        for n in range(len(design)):
            square = 0.0
            for i in range(3 if iteration else 0):
                residual = design[n, i, size]
                for j in range(size):
                    residual -= design[n, i, j] * solution[j]
                square += residual * residual
            for i in range(3):
                for j in range(size):
                    weighted = design[n, i, j] / (1 + square / 4)
                    gradient[j] += weighted * design[n, i, size]
                    for k in range(j + 1):
                        hessian[j, k] += weighted * design[n, i, k]
        for j in range(size):
            hessian[j, j] += prior[j]
        if factor_in_place(hessian):
            solve_in_place(hessian, gradient)
            solution = gradient
    return solution, hessian


def _ray_velocity(twist: Array, rays: Array, inverse_distances: Array) -> Array:
    return rotate(skew(twist[3:]), rays) + inverse_distances[:, None] * twist[:3]
