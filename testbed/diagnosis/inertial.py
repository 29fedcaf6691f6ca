"""Compares the IMU with the camera's trajectory, whose scale may be any.

The gyroscope's turns must be the camera's. The accelerometer's readings, rotated by the tracked
poses and integrated twice, must give the camera's path. Velocity and gravity add a parabola to
that, which is removed from both within each window of a few seconds.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import log_rotation
from slam_core.sensors.imu import GAP_S
from slam_core.sensors.rig import GRAVITY_MPS2
from testbed.diagnosis.hypotheses import Hypothesis, best_fault
from testbed.scoring.trajectory import Trajectory
from testbed.text.numeric_table import interpolate

_WINDOW_S = 2.5  # longer, and a slight tilt lets gravity drown the motion
_MIN_POSES, _MAX_STEP_S = 10, 0.5
_MAX_WINDOWS = 60
_AT_REST_M = 0.005  # a window's path departs from a parabola by less
# Misfits are shares of the motion: one that is as good as none, and one that is still a good fit.
_NOISE, _GOOD = 0.1, 0.8
_MIN_TURN_RADPS = 0.05
_MIN_ROTATION_DEG = 15.0  # a smaller error of the mounting is refined
_MAX_GRAVITY_ERROR = 0.08

# Every order and sign of three axes. The given one comes first, and then its reverse.
_SIGNS = sorted(itertools.product((1, -1), repeat=3), key=lambda signs: -abs(sum(signs)))
_AXES = np.array(
    [
        np.diag(signs) @ np.eye(3)[[*order]]
        for order in itertools.permutations(range(3))
        for signs in _SIGNS
    ]
)


class _Window(NamedTuple):
    """Paths less their parabolas, each as one column."""

    visual: Array
    inertial: Array  # for each of `_AXES`
    gravity: Array  # likewise, the length of the mean reading in the world

    @property
    def excitation_m(self) -> float:
        return float(np.sqrt(3 * np.square(self.inertial).mean(axis=0).min()))


class ImuComparison:
    """An IMU's samples beside the body's tracked poses."""

    def __init__(self, body: Trajectory, samples: Array, body_from_camera: Array) -> None:
        self._body, self._samples = body, samples
        duration_s = body.times_s[-1] - body.times_s[0]
        count = min(int(2 * duration_s / _WINDOW_S) - 1, _MAX_WINDOWS)
        starts_s = body.times_s[0] + np.linspace(0, duration_s - _WINDOW_S, max(count, 0))
        self._tracked = [
            _window(poses, samples, body_from_camera)
            for poses in (body.between(start_s, start_s + _WINDOW_S) for start_s in starts_s)
            if len(poses.times_s) >= _MIN_POSES and np.diff(poses.times_s).max() <= _MAX_STEP_S
        ]
        # At rest or at a steady speed, two noises would be compared.
        excitations_m = [0.0, *(each.excitation_m for each in self._tracked)]
        least_m = max(0.2 * np.percentile(excitations_m, 80), _AT_REST_M)
        self._moving = [each for each in self._tracked if each.excitation_m >= least_m]

    def fault(self, scale_fault: Callable[[float], str] | None) -> str | None:
        """The first fault found, as each would cause the later ones.

        If another sensor gives the trajectory its scale, `scale_fault` says what is wrong with
        that sensor if the path should be larger by a factor.
        """
        comparisons = self._gyroscope(), self._axes(), self._scale(scale_fault)
        return next(filter(None, map(best_fault, comparisons)), None)

    def why_not_initialised(self) -> str:
        """The cause, for an IMU in which no fault was found."""
        if len(self._tracked) < 2:
            return f"tracking never lasted the {1.5 * _WINDOW_S:.0f} s that it may need."
        gravity = np.median([each.gravity[0] for each in self._tracked])
        if abs(gravity / GRAVITY_MPS2 - 1) > _MAX_GRAVITY_ERROR:
            return (
                f"the accelerometer reads gravity as {gravity:.2f} m/s2, not {GRAVITY_MPS2}. "
                "Check its scale and its bias."
            )
        if len(self._moving) < 2:
            return (
                "the camera was at rest or moved steadily, which shows no scale. Begin with a few "
                "seconds of moving it to and fro."
            )
        if (misfit := self._shape_misfits()[0]) > 1:
            return (
                f"the accelerometer leaves {min(misfit * _GOOD - _NOISE, 1):.0%} of the camera's "
                "changes of speed unexplained. Either those are too gentle for its noise, or its "
                "clock or the camera-IMU transform is wrong."
            )
        steps_s = np.diff(self._samples[:, 0])
        missing = float(steps_s[steps_s > GAP_S].sum() / steps_s.sum())
        return (
            "it agrees with the camera, but the speed changed too little or too briefly for its "
            f"noise{f' and its gaps ({missing:.0%} of the time)' * (missing > 0.01)}. Move more "
            "briskly, or for longer."
        )

    def _gyroscope(self) -> Iterator[Hypothesis]:
        """Whether the gyroscope's axes are turned or mirrored, or its readings scaled."""
        times_s, poses = self._body
        steps_s, samples = np.diff(times_s), self._samples
        short = steps_s <= _MAX_STEP_S
        if short.sum() < 2 * _MIN_POSES:
            return
        turns = log_rotation(poses[:-1, :3, :3].mT @ poses[1:, :3, :3])
        angles = interpolate(times_s, samples[:, 0], _integral(samples[:, 1:4], samples[:, 0]))
        visual, gyro = (
            (each / steps_s[:, None])[short] for each in (turns, np.diff(angles, axis=0))
        )
        visual, gyro = visual - visual.mean(axis=0), gyro - gyro.mean(axis=0)  # without a bias
        size = np.linalg.norm(visual, axis=1).mean()
        if size < _MIN_TURN_RADPS:
            return

        def misfit(rates: Array) -> float:
            return 2 * (np.linalg.norm(rates - visual, axis=1).mean() / size + _NOISE) / _GOOD

        yield Hypothesis(misfit(gyro))
        factor = np.linalg.norm(gyro, axis=1).mean() / size
        yield Hypothesis(
            misfit(gyro / factor),
            f"the gyroscope reads {factor:.2f} times what the camera turns. Check its scale, and "
            "the focal length.",
        )
        for axes in _AXES[1:][np.linalg.det(_AXES[1:]) < 0]:
            yield Hypothesis(misfit(gyro @ axes.T), _axes_fault("gyroscope", axes) + ".")
        left, _, right = np.linalg.svd(visual.T @ gyro)
        rotation = (left * (1, 1, np.linalg.det(left @ right))) @ right
        if (angle_deg := np.degrees(np.linalg.norm(log_rotation(rotation)))) > _MIN_ROTATION_DEG:
            yield Hypothesis(
                misfit(gyro @ rotation.T),
                f"the gyroscope's axes are {angle_deg:.0f} degrees from where the camera-IMU "
                "transform puts them. Check that transform and its direction, and the order and "
                "signs of the IMU's columns.",
            )

    def _axes(self) -> Iterator[Hypothesis]:
        """Whether the accelerometer's axes are reversed or swapped, which gravity does not show."""
        if len(self._moving) < 2:
            return
        for axes, misfit in zip(_AXES, self._shape_misfits(), strict=True):
            phones = ", as iPhones log it" if axes.trace() == -3 else ""
            advice = "; at rest, the axis that points up must read +9.81 m/s2."
            yield Hypothesis(misfit, _axes_fault("accelerometer", axes, phones) + advice)

    def _scale(self, scale_fault: Callable[[float], str] | None) -> Iterator[Hypothesis]:
        """Whether the accelerometer, gauged by gravity, gives the path another size."""
        if scale_fault is None or len(self._moving) < 2:
            return
        pairs = [(x.visual, x.inertial[:, 0] * GRAVITY_MPS2 / x.gravity[0]) for x in self._moving]
        ratios = [np.linalg.norm(theirs) / np.linalg.norm(ours) for ours, theirs in pairs]
        factor = float(np.median(ratios))
        for each in (1.0, factor):
            errors = [np.linalg.norm(each * a - b) / np.linalg.norm(b) for a, b in pairs]
            yield Hypothesis(
                (np.median(errors) + _NOISE / 2) / _GOOD,
                f"the IMU and the baseline disagree on the scale: the cameras make the path "
                f"{1 / factor:.2f} times as large as the IMU does, so {scale_fault(factor)}. "
                "Check the calibration, and the size given for its target.",
            )

    def _shape_misfits(self) -> Array:
        """For each of `_AXES`, the median distance of the two paths once both have length 1."""
        distances = [
            np.linalg.norm(_normalised(each.inertial) - _normalised(each.visual[:, None]), axis=0)
            for each in self._moving
        ]
        return (np.median(distances, axis=0) + _NOISE) / _GOOD


def _axes_fault(sensor: str, axes: Array, remark: str = "") -> str:
    if np.all(signs := axes.diagonal()):
        names = [name for name, sign in zip("xyz", signs, strict=True) if sign < 0]
        where = remark if len(names) == 3 else f" along {' and '.join(names)}"
        columns = ["column for that", "columns for those", "three columns"][len(names) - 1]
        return f"the {sensor}'s sign is reversed{where}. Multiply its {columns} by -1"
    names = ["-" * (row.sum() < 0).item() + "xyz"[np.abs(row).argmax()] for row in axes]
    return f"the {sensor}'s axes are swapped. Take its columns {', '.join(names)} as x, y, z"


def _window(body: Trajectory, samples: Array, body_from_camera: Array) -> _Window:
    times_s = body.times_s - body.times_s[0]
    first, last = np.searchsorted(samples[:, 0], body.times_s[[0, -1]])
    inside = samples[max(first - 1, 0) : last + 1]
    sample_times_s = inside[:, 0] - body.times_s[0]
    rotations = interpolate(sample_times_s, times_s, body.poses[:, :3, :3].reshape(-1, 9))
    # In the world, for each axis of the body and each column that may hold its readings.
    forces = (rotations[:, :, None] * inside[:, None, 4:7]).reshape(len(inside), 27)
    velocities = _integral(forces, sample_times_s)
    paths = interpolate(times_s, sample_times_s, _integral(velocities, sample_times_s))
    ways = _AXES.reshape(-1, 9).T
    lever = body.poses[:, :3, :3] @ body_from_camera[:3, 3]
    return _Window(
        _detrended(times_s, (body.positions + lever)[..., None])[:, 0],
        _detrended(times_s, paths.reshape(-1, 3, 9) @ ways + lever[..., None]),
        np.linalg.norm(velocities[-1].reshape(3, 9) @ ways, axis=0) / np.ptp(sample_times_s),
    )


def _integral(rows: Array, times_s: Array) -> Array:
    steps = (rows[1:] + rows[:-1]) / 2 * np.diff(times_s)[:, None]
    return np.vstack([np.zeros(rows.shape[1]), steps.cumsum(axis=0)])


def _normalised(columns: Array) -> Array:
    return columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-30)


def _detrended(times_s: Array, paths: Array) -> Array:
    """Paths (n, 3, k) less their least-squares parabolas, each as one column."""
    basis, flat = np.linalg.qr(np.vander(times_s, 3))[0], paths.reshape(len(paths), -1)
    return (flat - basis @ (basis.T @ flat)).reshape(-1, paths.shape[-1])
