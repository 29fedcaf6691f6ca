"""Recognises the folders of phone logging apps, and handles their clocks, units and signs."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from slam_core.arrays import Array
from testbed.scoring.trajectory import Trajectory
from testbed.sequences.layouts.own_files import OwnFiles
from testbed.sequences.recording import Stream
from testbed.sequences.tables.columns import find_table
from testbed.sequences.tables.imu import STANDARD_GRAVITY_MPS2, ImuLog, read_accelerometer
from testbed.sequences.tables.truth import FrameHints, Truth, read_ground_truth
from testbed.text.files import read_text

ADVIO, STRAY, IOS_LOGGER, SENSOR_LOGGER = "advio", "stray-scanner", "ios-logger", "sensor-logger"
# Files by which each is known, from the folder of its video; | sets off alternatives.
_SIGNATURE_FILES = {
    STRAY: ("rgb.mp4", "odometry.csv"),
    ADVIO: ("../iphone/frames.mov", "frames.csv"),
    IOS_LOGGER: ("Frames.m4v", "Frames.txt"),
    SENSOR_LOGGER: (
        "Gyroscope.csv|GyroscopeUncalibrated.csv",
        "Metadata.csv|Gravity.csv|TotalAcceleration.csv",
    ),
    "mars-logger": ("gyro_accel.csv",),
}
_FROM_IPHONE = "the acceleration is an iPhone's, in g and of the opposite sign, and is converted"
_MAX_METADATA_BYTES = 1 << 20


def phone_folder(path: Path) -> Path:
    """ADVIO keeps the video and the IMU in a folder for each of its devices."""
    return path / "iphone" if (path / "iphone/frames.mov").is_file() else path


def logger_of(folder: Path) -> str | None:
    """The logger that wrote a folder, if it is one that we know."""
    found = (
        name
        for name, marks in _SIGNATURE_FILES.items()
        if all(_has(folder, each) for each in marks)
    )
    return next(found, None)


def frame_times(logger: str | None, files: OwnFiles) -> Path | None:
    """The table of the frames' times."""
    return files.table("frame times") or (files.named("odometry") if logger == STRAY else None)


def on_sensors_clock(logger: str | None, frames: Stream, video: Path) -> Stream:
    """Frames on the IMU's clock: Sensor Logger names a video by its start, in Unix ms."""
    if logger != SENSOR_LOGGER or not re.fullmatch(r"\d{13}", video.stem):
        return frames
    warning = (
        f"{video}: is taken to start at the time in its name, but the camera starts some tenths of "
        "a second later; with the IMU, give that as timeshift_cam_imu, or add a times.txt"
    )
    times_s = frames.times_s + int(video.stem) / 1e3
    return frames._replace(times_s=times_s, warnings=[*frames.warnings, warning])


def accelerometer_of(logger: str | None, files: OwnFiles, path: Path) -> ImuLog:
    """An accelerometer's table, with gravity put back if it was logged apart."""
    log = read_accelerometer(path)
    iphone = logger == SENSOR_LOGGER and _is_iphones_own(files)
    lacks_gravity = _median_norm(log) < STANDARD_GRAVITY_MPS2 / 2
    raw = files.named("accelerometeruncalibrated")
    if path != raw and lacks_gravity and (gravity := files.named("gravity")):
        gravity_log = read_accelerometer(gravity)
        times_s = log.samples[:, 0]
        inside = (gravity_log.samples[0, 0] <= times_s) & (times_s <= gravity_log.samples[-1, 0])
        samples = log.samples[inside]
        samples[:, 1:] += gravity_log.at(samples[:, 0])
        note = f"{path}: holds no gravity, so that of {gravity.name} is added"
        log = ImuLog(log.source, samples, [*log.warnings, *gravity_log.warnings, note])
    elif raw and (lacks_gravity or path == raw):
        log = read_accelerometer(raw)
        if iphone and _median_norm(log) < STANDARD_GRAVITY_MPS2 / 2:
            return log.scaled(-STANDARD_GRAVITY_MPS2, _FROM_IPHONE)
    why = "its sign is reversed, as iPhones give the opposite of others"
    return log.scaled(-1, why) if iphone else log


def in_si_units(logger: str | None, log: ImuLog) -> ImuLog:
    """Converts acceleration from iPhone loggers that store it in g, with the opposite sign."""
    if logger in (ADVIO, STRAY, IOS_LOGGER) and abs(_median_norm(log) - 1) < 0.3:
        return log.scaled(-STANDARD_GRAVITY_MPS2, _FROM_IPHONE)
    return log


def advio_truth(folder: Path, body_from_camera: Array | None) -> tuple[Path | None, partial[Truth]]:
    """ADVIO's table of the camera's poses, and what reads the body's from it."""
    path = find_table(folder.parent / "ground-truth", "pose.csv", "poses.csv")
    return path, partial(_body_poses, path, body_from_camera)


def _body_poses(path: Path | None, body_from_camera: Array | None, hints: FrameHints) -> Truth:
    truth, warnings = read_ground_truth(path, scalar_first=True)
    if truth is None or body_from_camera is None:
        return truth, warnings
    return Trajectory(truth.times_s, truth.poses @ np.linalg.inv(body_from_camera)), warnings


def _has(folder: Path, names: str) -> bool:
    return any((folder / name).is_file() for name in names.split("|"))


def _median_norm(log: ImuLog) -> float:
    return float(np.median(np.linalg.norm(log.samples[:, -3:], axis=1)))


def _is_iphones_own(files: OwnFiles) -> bool:
    """Whether Sensor Logger ran on iOS without its setting that standardises the signs."""
    if (path := files.named("metadata")) is None:
        return False
    text = read_text(path, max_bytes=_MAX_METADATA_BYTES, code_page=True).lower()
    cells = {cell.strip(' "') for cell in re.split(r"[,;\t\n]", text)}
    return "ios" in cells and "true" not in cells
