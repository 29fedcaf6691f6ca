"""Compares the gyroscope with how the images turn.

An IMU whose clock is seconds off still covers the frames, and slow motion in degrees a second
looks like fast motion in radians. Only the images can tell.
"""

import cv2
import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from testbed.errors import InputError
from testbed.scoring.ate import align
from testbed.sequences.checks.flow import follow_corners
from testbed.sequences.sequence import Sequence

_PAIRS = 24  # of consecutive frames, spread over the sequence
_MIN_PAIRS = 10
_MIN_SPREAD_RADPS = 0.08  # turn rates that vary less than this prove nothing
_OFFSET_STEP_S, _MAX_OFFSET_S = 0.005, 120.0
# Misfits are shares of the spread of the images' turn rates: near 0 for a match, 1.4 for chance.
_MATCH = 0.6
_CLEARLY_BETTER = 0.55  # of the misfit on the clock as given
_NOTED_OFFSET_S, _REFUSED_OFFSET_S = 0.02, 0.1
_DEGREES = 20.0  # a gyroscope reading this many times the images' rate is not in radians


def check_gyroscope(sequence: Sequence, samples: Array, path: str) -> list[str]:
    """Refuse an IMU that is plainly off in time or in units, and warn of a doubtful one."""
    spans_s, seen = seen_turn_rates(sequence)
    if len(seen) < _MIN_PAIRS or (spread := _spread(seen)) < _MIN_SPREAD_RADPS:
        return []
    reach_s = min(samples[-1, 0] - samples[0, 0], _MAX_OFFSET_S)
    steps = round(reach_s / _OFFSET_STEP_S)
    offsets_s = np.arange(-steps, steps + 1) * _OFFSET_STEP_S
    felt = _felt_turn_rates(samples, spans_s, offsets_s)
    if (ratio := _spread(felt[steps]) / spread) > _DEGREES:
        raise InputError(
            f"{path}: the gyroscope reads {ratio:.0f} times what the images show: "
            "its units seem to be degrees a second, not rad/s"
        )
    misfits = _spread(felt - seen) / spread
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


def seen_turn_rates(sequence: Sequence) -> tuple[Array, Array]:
    """Start and end times (n, 2) of pairs of frames, and the body's turn rate (n, 3) in each."""
    spans_s, rates = [], []
    stride = max(len(sequence) // _PAIRS, 2)
    for index in range(stride // 2, len(sequence) - 1, stride):
        first, second = sequence.image(index), sequence.image(index + 1)
        if first is None or second is None:
            continue
        if (turn := _turn(sequence.rig.camera, first, second)) is not None:
            start_s, end_s = sequence.times_s[index : index + 2]
            spans_s.append((start_s, end_s))
            rates.append(sequence.rig.body_from_camera[:3, :3] @ turn / (end_s - start_s))
    return np.array(spans_s), np.array(rates)


def _turn(camera: Camera, first: Array, second: Array) -> Array | None:
    """The camera's rotation vector between two images."""
    if (flow := follow_corners(first, second)) is None:
        return None
    before, after, scale = camera.unproject(flow[0]), camera.unproject(flow[1]), flow[2]
    rough = align(np.vstack([after, -after]), np.vstack([before, -before]), with_scale=False)[1]
    rest = _without_parallax(before, after @ rough.T, scale / camera.fx)
    return cv2.Rodrigues(rough)[0].ravel() + rest


def _without_parallax(before: Array, after: Array, pixel_rad: float) -> Array:
    """The small turn that leaves only flow along epipolar lines, for the best heading of many."""
    headings = np.random.default_rng(0).normal(size=(60, 1, 3))
    normals = np.cross(headings, before)
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True)
    slopes, offsets = np.cross(after, normals), -np.sum(normals * after, axis=-1, keepdims=True)
    weights = np.ones_like(offsets)
    for _ in range(4):
        weighted = (slopes * weights).transpose(0, 2, 1)
        turns = np.linalg.solve(weighted @ slopes + 1e-3 * np.eye(3), weighted @ offsets)
        weights = 1 / (1 + ((slopes @ turns - offsets) / (0.3 * pixel_rad)) ** 2)
    return turns[np.log(weights).sum(axis=(1, 2)).argmax(), :, 0]


def _felt_turn_rates(samples: Array, spans_s: Array, offsets_s: Array) -> Array:
    """The gyroscope's means (offsets, n, 3) over the spans, each moved by each offset."""
    turns = (samples[1:, 1:4] + samples[:-1, 1:4]) / 2 * np.diff(samples[:, 0])[:, None]
    angles = np.vstack([np.zeros(3), turns.cumsum(axis=0)])
    moments_s = spans_s[:, :, None] + offsets_s
    ends = np.array([np.interp(moments_s, samples[:, 0], angle) for angle in angles.T])
    return ((ends[:, :, 1] - ends[:, :, 0]) / np.diff(spans_s)).T


def _spread(rates: Array) -> Array:
    """The mean distance of rates (..., n, 3) from their mean, which takes a bias out."""
    return np.linalg.norm(rates - rates.mean(axis=-2, keepdims=True), axis=-1).mean(axis=-1)
