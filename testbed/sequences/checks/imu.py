"""Refuses IMU samples in other units, on another clock or with long gaps."""

from pathlib import Path

import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.rig import GRAVITY_MPS2
from testbed.errors import InputError
from testbed.sequences.tables.imu import COLUMNS, NOTED_GAP_S, Readings, check_rate, read_imu_table

_GRAVITY_TOLERANCE = 0.3  # share by which the median acceleration may differ from gravity
_ACCELERATION_UNITS = {"g": 1.0, "ft/s2": 32.2, "cm/s2 or milli-g": 990.0, "mm/s2": 9810.0}
# A camera that turns this fast for a twentieth of the time sees only blur. TUM-VI room1: 2.7.
_MAX_TURN_RATE_RADPS = 10.0
LONG_GAP_S = 0.5  # across this, made-up readings put the position off by decimetres
_MARGIN_S = 1.0  # kept before the first frame and after the last


def read_imu(path: Path, frame_times_s: Array, time_shift_s: float) -> tuple[Array, list[str]]:
    """The samples of one table, checked as by `checked_imu`."""
    return checked_imu(read_imu_table(path), frame_times_s, time_shift_s)


def checked_imu(
    readings: Readings, frame_times_s: Array, time_shift_s: float
) -> tuple[Array, list[str]]:
    """All samples (n, 7) on the camera's clock, checked where the frames need them; warnings."""
    path, times_s = readings.source, readings.samples[:, 0] - time_shift_s
    warnings = readings.warnings + _check_cover(path, times_s, frame_times_s)
    check_rate(readings)
    warnings += _check_gaps(readings, times_s, frame_times_s)
    samples = np.column_stack([times_s, readings.samples[:, 1:]])
    samples = samples[np.diff(times_s, prepend=-np.inf) > 0]
    if repeated := len(times_s) - len(samples):
        warnings.append(f"{path}: ignored {repeated:,} samples that repeat the time before them")
    _check_units(path, around_frames(samples, frame_times_s))
    return samples, warnings


def around_frames(samples: Array, frame_times_s: Array) -> Array:
    """The samples from just before the first frame to just after the last."""
    limits = frame_times_s[0] - _MARGIN_S, frame_times_s[-1] + _MARGIN_S
    return samples[slice(*np.searchsorted(samples[:, 0], limits))]


def _check_cover(path: str, times_s: Array, frame_times_s: Array) -> list[str]:
    uncovered_s = max(times_s[0] - frame_times_s[0], frame_times_s[-1] - times_s[-1])
    ranges = (
        f"the IMU's samples run from {times_s[0]:.3f} to {times_s[-1]:.3f} s, "
        f"the frames from {frame_times_s[0]:.3f} to {frame_times_s[-1]:.3f} s"
    )
    if uncovered_s > LONG_GAP_S or len(around_frames(times_s[:, None], frame_times_s)) < 2:
        raise InputError(
            f"{path}: the IMU is on another clock than the camera, or does not cover the frames: "
            f"{ranges}. Give a known offset as timeshift_cam_imu in the calibration"
        )
    return [f"{path}: {ranges}"] if uncovered_s > 2 * NOTED_GAP_S else []


def _check_gaps(readings: Readings, times_s: Array, frame_times_s: Array) -> list[str]:
    steps_s = np.diff(times_s)
    steps_s[(times_s[1:] <= frame_times_s[0]) | (times_s[:-1] >= frame_times_s[-1])] = 0
    longest = int(steps_s.argmax())
    where = f"{steps_s[longest]:.2f} s, {times_s[longest] - frame_times_s[0]:.1f} s into the frames"
    if steps_s[longest] > LONG_GAP_S:
        raise InputError(
            f"{readings.where(longest + 1)}: the IMU has a gap of {where}; the limit is "
            f"{LONG_GAP_S:g} s. Use a sensor without the IMU, or only the frames on one side of "
            "the gap"
        )
    if gaps := np.count_nonzero(steps_s > NOTED_GAP_S):
        return [
            f"{readings.where(longest + 1)}: the IMU has a gap of "
            f"{where}; gaps over {NOTED_GAP_S:g} s in all: {gaps}"
        ]
    return []


def _check_units(path: str, samples: Array) -> None:
    turn_rates = np.linalg.norm(samples[:, 1:4], axis=1)
    acceleration = float(np.median(np.linalg.norm(samples[:, 4:7], axis=1)))
    if not _is_near(acceleration, GRAVITY_MPS2):
        units = [unit for unit, g in _ACCELERATION_UNITS.items() if _is_near(acceleration, g)]
        if _is_near(float(np.median(turn_rates)), GRAVITY_MPS2) and np.std(turn_rates) < 3:
            cause = "the gyroscope's and the accelerometer's columns seem to be swapped"
        elif units:
            cause = f"its units seem to be {units[0]}, or gravity was taken out"
        else:
            cause = "it is in other units, or gravity was taken out"
        raise InputError(
            f"{path}: the accelerometer's median reading is {acceleration:.3g}, not about "
            f"{GRAVITY_MPS2} m/s2: {cause}. Expected {COLUMNS}. A header may "
            "give the columns other places or units, as in `time, ax [g], ..., gx [deg/s], ...`"
        )
    if (fast := np.percentile(turn_rates, 95)) > _MAX_TURN_RATE_RADPS:
        raise InputError(
            f"{path}: the gyroscope often reads {fast:.3g}, too much for rad/s: "
            "its units seem to be degrees a second; if so, name its columns like `gx [deg/s]`"
        )


def _is_near(value: float, expected: float) -> bool:
    return abs(value / expected - 1) < _GRAVITY_TOLERANCE
