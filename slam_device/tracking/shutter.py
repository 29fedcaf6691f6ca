"""Undoes a rolling shutter, whose readout time is learnt from the frames themselves.

A row at the height s, from -1/2 to 1/2, is exposed s T after the middle one. For a camera with the
velocity v and the rate of turn w, the *sweep* is (u, f) = T (v, w). A corner seen along the ray r,
at the inverse distance n, would have been seen by the middle row along

    r + s (f x r + n u)

Everything past the tracker gets such straightened measurements.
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
# Straightening leaves errors that neighbouring rows share. Tight thresholds would take them for
# parallax, and would keep only the corners that agree with a wrong pose.
_SLACK = 2.0


@dataclass(frozen=True)
class SweptLens:
    """A lens during one frame's readout. Without a sweep it is the lens itself."""

    lens: Lens
    sweep: Array | None = None

    @property
    def slack(self) -> float:
        """The factor on thresholds in pixels."""
        return 1.0 if self.sweep is None else _SLACK

    def heights(self, pixels: Array) -> Array:
        return pixels[:, 1:] / self.lens.camera.height - 0.5

    def measure(self, pixels: Array, inverse_distances: Array) -> Array:
        """Straightened measurements of pixels at rough inverse distances."""
        measurements = self.lens.measure(pixels)
        if self.sweep is not None:
            rays = rays_of(measurements)
            rays += self.heights(pixels) * _drift(self.sweep, rays, inverse_distances)
            measurements[:, :2] = rays[:, :2] / rays[:, 2:]
        return measurements

    def project(self, points: Array, margin_px: float = 0.0) -> tuple[Array, Array]:
        """Pixels of points in the middle row's frame, and which of them are inside the image."""
        pixels, inside = self.lens.project(points, margin_px)
        if self.sweep is not None:
            drift = _drift(self.sweep, points, np.ones(len(points)))
            for _ in range(2):
                heights = np.clip(self.heights(pixels), -0.5, 0.5)
                pixels, inside = self.lens.project(points - heights * drift, margin_px)
        return pixels, inside

    def straightened(self, pixels: Array, measurements: Array) -> Array:
        """Where a global shutter would have put these pixels, given their measurements."""
        return pixels if self.sweep is None else self.lens.camera.project(rays_of(measurements))


class _Shot(NamedTuple):
    time_s: float
    step: Array  # from the frame before
    twist: Array  # of that step
    ids: Array
    pixels: Array
    inverse_distances: Array


class Shutter:
    """Learns the readout time from how the image's shear changes with the camera's velocity."""

    def __init__(self, lens: Lens) -> None:
        self.readout_s = 0.0
        self._plain = SweptLens(lens)
        self._shots: deque[_Shot] = deque(maxlen=4)
        self._last: tuple[Array, float] | None = None  # a step's velocity and duration
        self._estimates: list[float] = []

    def lens_after(self, step: Array, duration_s: float) -> SweptLens:
        """The lens at the end of a step, from that step's velocity and its trend."""
        duration_s = max(duration_s, SHORTEST_STEP_S)
        velocity = twist_of(step) / duration_s
        earlier, earlier_s = self._last or (velocity, duration_s)
        self._last = velocity, duration_s
        if not self.readout_s:
            return self._plain
        trend = (velocity - earlier) * duration_s / (duration_s + earlier_s)
        return SweptLens(self._plain.lens, self.readout_s * (velocity + trend))

    def interrupt(self) -> None:
        """The next frame does not follow on from the last."""
        self._shots.clear()
        self._last = None

    def observe(self, time_s: float, step: Array, tracks: Tracks) -> None:
        """Note a frame's step from the one before, and its tracks."""
        if len(self._estimates) >= _MAX_ESTIMATES:
            return
        rows = tracks.located
        seen = tracks.ids[rows], tracks.pixels[rows], tracks.inverse_distances[rows]
        self._shots.append(_Shot(time_s, step, twist_of(step), *seen))
        if len(self._shots) < 4:
            return
        estimate = self._estimate()
        if estimate is None:
            return
        self._estimates.append(estimate)
        if len(self._estimates) >= _MIN_ESTIMATES:
            middle = float(np.median(self._estimates))
            spread = 1.5 * np.median(np.abs(np.array(self._estimates) - middle))
            error = 1.25 * spread / np.sqrt(len(self._estimates))
            least = max(_SIGNIFICANCE * error, _MIN_READOUT * (time_s - self._shots[-2].time_s))
            self.readout_s = middle if abs(middle) > least else 0.0

    def _estimate(self) -> float | None:
        """The readout time that best explains the flow between the two middle frames."""
        earliest, first, second, latest = self._shots
        _, here, there = np.intersect1d(first.ids, second.ids, True, return_indices=True)
        if len(here) < _MIN_POINTS:
            return None
        every = slice(None, None, -(-len(here) // _MAX_POINTS))
        here, there, lens = here[every], there[every], self._plain.lens
        steps = [each.twist for each in (first, second, latest)]
        velocities = (
            (steps[0] + steps[1]) / (second.time_s - earliest.time_s),
            (steps[1] + steps[2]) / (latest.time_s - first.time_s),
        )
        rays, drifts = [], []
        for shot, rows, velocity in zip((first, second), (here, there), velocities, strict=True):
            rays.append(rays_of(lens.measure(shot.pixels[rows])))
            heights = self._plain.heights(shot.pixels[rows])
            drifts.append(heights * _drift(velocity, rays[-1], shot.inverse_distances[rows]))
        back = invert(second.step)
        ahead = unit(
            rotate(back[:3, :3], rays[0]) + first.inverse_distances[here, None] * back[:3, 3]
        )
        change = rotate(back[:3, :3], drifts[0]) - drifts[1]
        fit = fit_beside_pose(
            rays[1],
            second.inverse_distances[there],
            rays[1] - ahead,
            change[:, :, None],
            lens.focal_px,
        )
        (readout_s,), ((variance,),) = fit
        known = np.sqrt(variance) < _MAX_SIGMA * (second.time_s - first.time_s)
        return float(readout_s) if known else None


def fit_beside_pose(
    rays: Array,
    inverse_distances: Array,
    misses: Array,
    causes: Array,
    focal_px: float,
    sigma: float = 1e3,
) -> tuple[Array, Array]:
    """How much of each cause (n, 3, k) is in the misses of rays, whatever the pose's error.

    It is a robust fit with a prior of `sigma` around zero. The covariance comes with it.
    """
    work.count("shutter_fit")
    shares = inverse_distances / max(float(inverse_distances.mean()), 1e-12)
    arrays = (np.array(each, dtype=float, order="C") for each in (rays, shares, misses, causes))
    design, count = _design(*arrays), causes.shape[2]
    design *= focal_px / _ERROR_PX
    solution, factor = _fit_robustly(design, np.array([sigma**-2] * count + [1.0] * 6))
    inverse = np.linalg.inv(factor)[:, :count]
    return solution[:count], inverse.T @ inverse


@kernel
def _design(rays: Array, shares: Array, misses: Array, causes: Array) -> Array:
    """Each ray crossed with its causes, the effects of a turn and a shift, and its miss."""
    count = causes.shape[2]
    design = np.zeros((len(rays), 3, count + 7))
    for n in range(len(rays)):
        for i in range(3):
            j, k = (i + 1) % 3, (i + 2) % 3
            a, b, c = rays[n, i], rays[n, j], rays[n, k]
            for cause in range(count):
                design[n, i, cause] = b * causes[n, k, cause] - c * causes[n, j, cause]
            design[n, i, count + i] = -b * b - c * c
            design[n, i, count + j], design[n, i, count + k] = a * b, a * c
            design[n, i, count + 3 + j], design[n, i, count + 3 + k] = -c * shares[n], b * shares[n]
            design[n, i, count + 6] = b * misses[n, k] - c * misses[n, j]
    return design


@kernel
def _fit_robustly(design: Array, prior: Array) -> tuple[Array, Array]:
    """Cauchy-weighted least squares for the last column; also the Hessian's Cholesky factor."""
    size = len(prior)
    solution, hessian = np.zeros(size), np.zeros((size, size))
    for attempt in range(3):
        gradient, hessian = np.zeros(size), np.zeros((size, size))
        for n in range(len(design)):
            square = 0.0
            for i in range(3 if attempt else 0):
                miss = design[n, i, size]
                for j in range(size):
                    miss -= design[n, i, j] * solution[j]
                square += miss * miss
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


def _drift(twist: Array, rays: Array, inverse_distances: Array) -> Array:
    return rotate(skew(twist[3:]), rays) + inverse_distances[:, None] * twist[:3]
