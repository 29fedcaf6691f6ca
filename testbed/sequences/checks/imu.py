"""Checks the IMU's units, clock and gaps, and compares the gyroscope with the images.

An IMU whose clock is seconds off still covers the frames, and slow motion in degrees a second
looks like fast motion in radians. Only the images can tell.
"""

import cv2
import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from slam_core.sensors.imu import MAX_GAP_S
from slam_core.sensors.rig import GRAVITY_MPS2
from testbed.errors import InputError
from testbed.scoring.ate import align
from testbed.sequences.checks.flow import track_corners
from testbed.sequences.sequence import Sequence
from testbed.sequences.tables.imu import COLUMNS, NOTED_GAP_S, ImuLog, check_rate

_GRAVITY_TOLERANCE = 0.3  # share by which the median acceleration may differ from gravity
_ACCELERATION_UNITS = {"g": 1.0, "ft/s2": 32.2, "cm/s2 or milli-g": 990.0, "mm/s2": 9810.0}
# A camera that turns this fast for a twentieth of the time sees only blur. TUM-VI room1: 2.7.
_MAX_ANGULAR_VELOCITY_RADPS = 10.0
_MAX_UNCOVERED_S = 0.5
_MARGIN_S = 1.0  # kept before the first frame and after the last

_PAIRS = 24  # of consecutive frames, spread over the sequence
_MIN_PAIRS = 10
_MIN_SPREAD_RADPS = 0.08  # angular velocity that varies less proves nothing
_OFFSET_STEP_S, _MAX_OFFSET_S = 0.005, 120.0
# Misfits are shares of the visual angular velocity's spread: near 0 for a match, 1.4 for chance.
_MATCH = 0.6
_CLEARLY_BETTER = 0.55  # of the misfit on the clock as given
_NOTED_OFFSET_S, _REFUSED_OFFSET_S = 0.02, 0.1
_DEGREES = 20.0  # a gyroscope reading this many times the images' rate is not in radians


def checked_imu(log: ImuLog, frame_times_s: Array, time_shift_s: float) -> tuple[Array, list[str]]:
    """All samples (n, 7) on the camera's clock, checked where the frames need them; warnings."""
    path, times_s = log.source, log.samples[:, 0] - time_shift_s
    warnings = log.warnings + _check_cover(path, times_s, frame_times_s)
    check_rate(log)
    warnings += _check_gaps(log, times_s, frame_times_s)
    samples = np.column_stack([times_s, log.samples[:, 1:]])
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
    if uncovered_s > _MAX_UNCOVERED_S or len(around_frames(times_s[:, None], frame_times_s)) < 2:
        raise InputError(
            f"{path}: the IMU is on another clock than the camera, or does not cover the frames: "
            f"{ranges}. Give a known offset as timeshift_cam_imu in the calibration"
        )
    return [f"{path}: {ranges}"] if uncovered_s > 2 * NOTED_GAP_S else []


def _check_gaps(log: ImuLog, times_s: Array, frame_times_s: Array) -> list[str]:
    steps_s = np.diff(times_s)
    steps_s[(times_s[1:] <= frame_times_s[0]) | (times_s[:-1] >= frame_times_s[-1])] = 0
    longest = int(steps_s.argmax())
    start_s = max(times_s[longest] - frame_times_s[0], 0.0)
    where = f"{steps_s[longest]:.2f} s, {start_s:.1f} s into the frames"
    if steps_s[longest] > MAX_GAP_S:
        raise InputError(
            f"{log.where(longest + 1)}: the IMU has a gap of {where}; the limit is "
            f"{MAX_GAP_S:g} s. Use a sensor without the IMU, or only the frames on one side of "
            "the gap"
        )
    if gaps := np.count_nonzero(steps_s > NOTED_GAP_S):
        return [
            f"{log.where(longest + 1)}: the IMU has a gap of "
            f"{where}; gaps over {NOTED_GAP_S:g} s in all: {gaps}. They are bridged"
        ]
    return []


def _check_units(path: str, samples: Array) -> None:
    angular_speeds = np.linalg.norm(samples[:, 1:4], axis=1)
    acceleration = float(np.median(np.linalg.norm(samples[:, 4:7], axis=1)))
    if not _is_near(acceleration, GRAVITY_MPS2):
        units = [unit for unit, g in _ACCELERATION_UNITS.items() if _is_near(acceleration, g)]
        if _is_near(float(np.median(angular_speeds)), GRAVITY_MPS2) and np.std(angular_speeds) < 3:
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
    if (fast := np.percentile(angular_speeds, 95)) > _MAX_ANGULAR_VELOCITY_RADPS:
        raise InputError(
            f"{path}: the gyroscope often reads {fast:.3g}, too much for rad/s: "
            "its units seem to be degrees a second; if so, name its columns like `gx [deg/s]`"
        )


def _is_near(value: float, expected: float) -> bool:
    return abs(value / expected - 1) < _GRAVITY_TOLERANCE


def check_gyroscope(sequence: Sequence, samples: Array, path: str) -> list[str]:
    """Refuse an IMU that is plainly off in time or in units, and warn of a doubtful one."""
    spans_s, visual = _visual_angular_velocities(sequence)
    if len(visual) < _MIN_PAIRS or (spread := _spread(visual)) < _MIN_SPREAD_RADPS:
        return []
    reach_s = min(samples[-1, 0] - samples[0, 0], _MAX_OFFSET_S)
    steps = round(reach_s / _OFFSET_STEP_S)
    offsets_s = np.arange(-steps, steps + 1) * _OFFSET_STEP_S
    gyro = _gyro_angular_velocities(samples, spans_s, offsets_s)
    if (ratio := _spread(gyro[steps]) / spread) > _DEGREES:
        raise InputError(
            f"{path}: the gyroscope reads {ratio:.0f} times what the images show: "
            "its units seem to be degrees a second, not rad/s"
        )
    misfits = _spread(gyro - visual) / spread
    offset_s, best, given = offsets_s[misfits.argmin()], misfits.min(), misfits[steps]
    if best < min(_MATCH, _CLEARLY_BETTER * given) and abs(offset_s) >= _NOTED_OFFSET_S:
        message = (
            f"{path}: the IMU is on another clock than the camera: its turns match the images' "
            f"if {offset_s:+.3f} s is added to timeshift_cam_imu in the calibration"
        )
        if abs(offset_s) >= _REFUSED_OFFSET_S:
            raise InputError(message)
        return [message]
    if given > 1:
        return [
            f"{path}: the gyroscope does not agree with how the images turn; check its clock, "
            "the order of its axes, and the camera-IMU transform"
        ]
    return []


def _visual_angular_velocities(sequence: Sequence) -> tuple[Array, Array]:
    """Start and end times (n, 2) of pairs of frames, and the body's angular velocity."""
    spans_s, rates = [], []
    stride = max(len(sequence) // _PAIRS, 2)
    for index in range(stride // 2, len(sequence) - 1, stride):
        first, second = sequence.image(index), sequence.image(index + 1)
        if first is None or second is None:
            continue
        if (rotation := _rotation_between(sequence.rig.camera, first, second)) is not None:
            start_s, end_s = sequence.times_s[index : index + 2]
            spans_s.append((start_s, end_s))
            rates.append(sequence.rig.body_from_camera[:3, :3] @ rotation / (end_s - start_s))
    return np.array(spans_s), np.array(rates)


def _rotation_between(camera: Camera, first: Array, second: Array) -> Array | None:
    """The camera's rotation vector between two images."""
    if (flow := track_corners(first, second)) is None:
        return None
    before, after, scale = camera.unproject(flow[0]), camera.unproject(flow[1]), flow[2]
    rough = align(np.vstack([after, -after]), np.vstack([before, -before]), with_scale=False)[1]
    rest = _epipolar_rotation(before, after @ rough.T, scale / camera.fx)
    return cv2.Rodrigues(rough)[0].ravel() + rest


def _epipolar_rotation(before: Array, after: Array, pixel_rad: float) -> Array:
    """The small rotation of least epipolar error, over sampled directions of translation."""
    directions = np.random.default_rng(0).normal(size=(60, 1, 3))
    normals = np.cross(directions, before)
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True)
    jacobians, offsets = np.cross(after, normals), -np.sum(normals * after, axis=-1, keepdims=True)
    weights = np.ones_like(offsets)
    for _ in range(4):
        weighted = (jacobians * weights).transpose(0, 2, 1)
        increments = np.linalg.solve(weighted @ jacobians + 1e-3 * np.eye(3), weighted @ offsets)
        weights = 1 / (1 + ((jacobians @ increments - offsets) / (0.3 * pixel_rad)) ** 2)
    return increments[np.log(weights).sum(axis=(1, 2)).argmax(), :, 0]


def _gyro_angular_velocities(samples: Array, spans_s: Array, offsets_s: Array) -> Array:
    """The gyroscope's means (offsets, n, 3) over the spans, each moved by each offset."""
    increments = (samples[1:, 1:4] + samples[:-1, 1:4]) / 2 * np.diff(samples[:, 0])[:, None]
    angles = np.vstack([np.zeros(3), increments.cumsum(axis=0)])
    moments_s = spans_s[:, :, None] + offsets_s
    ends = np.array([np.interp(moments_s, samples[:, 0], angle) for angle in angles.T])
    return ((ends[:, :, 1] - ends[:, :, 0]) / np.diff(spans_s)).T


def _spread(rates: Array) -> Array:
    """The mean distance of rates (..., n, 3) from their mean, which takes a bias out."""
    return np.linalg.norm(rates - rates.mean(axis=-2, keepdims=True), axis=-1).mean(axis=-1)
