"""Detects a sequence's layout, and checks its parts against each other."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from slam_core.sensors.rig import Rig
from testbed.errors import InputError
from testbed.sequences.calibration import imu_noise
from testbed.sequences.checks.depth import add_depth
from testbed.sequences.checks.imu import around_frames, check_gyroscope, checked_imu
from testbed.sequences.checks.stereo import add_right_camera
from testbed.sequences.checks.streams import fit_camera
from testbed.sequences.checks.truth import add_truth
from testbed.sequences.layouts import euroc, kitti, own_camera, ros_bag, tum_rgbd
from testbed.sequences.layouts.own_frames import MAX_RATE_HZ
from testbed.sequences.recording import Recording, Request, Stream
from testbed.sequences.sequence import RENDERED_MANIFEST, Sequence
from testbed.sequences.tables.imu import ImuLog
from testbed.sequences.video import VIDEO_SUFFIXES

_DATASETS = (euroc, kitti, tum_rgbd)
_LAYOUTS = (*_DATASETS, own_camera, ros_bag)
_MIN_RATE_HZ = 0.9


def open_sequence(source: str | Path, **choices: Any) -> Sequence:
    """Open a dataset's folder, a folder of images, a video or a bag. Raises InputError.

    `choices` are the fields of `Request`, such as `sensor` and `calibration`.
    """
    request = Request(**choices)
    recording = read_recording(source, request)
    sequence = first_camera(recording, request)
    if not request.playback_only:
        add_truth(sequence, recording, request)
    add_second(sequence, recording, request)
    if request.uses.imu:
        log = read_imu(recording)
        add_imu_noise(sequence, recording, log)
        add_imu_samples(sequence, recording, log, against_images=not request.playback_only)
    return sequence


def read_recording(source: str | Path, request: Request) -> Recording:
    """Read a path with the first layout that matches it."""
    path = Path(os.path.abspath(os.path.expanduser(source)))
    if not path.exists():
        raise InputError(f"{path}: no such folder, video or bag")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path}: cannot be read: permission denied")
    if request.calibration:
        request = replace(request, calibration=Path(request.calibration))
    for layout in _LAYOUTS:
        if layout.matches(path):
            return layout.read(path, request)
    if path.is_file():
        raise InputError(
            f"{path}: is neither a folder, a bag (.bag .db3 .mcap) nor a video "
            f"({' '.join(sorted(VIDEO_SUFFIXES))}); unpack an archive first"
        )
    inside = sorted(p for p in (*path.glob("*/"), *path.glob("sequences/*/")) if _is_dataset(p))
    raise InputError(
        f"{path}: is not a sequence: it has no mav0 (EuRoC, TUM-VI), image_0 (KITTI), rgb.txt "
        "(TUM RGB-D), images, video or bag" + (f". Did you mean {inside[0]}?" if inside else "")
    )


def first_camera(recording: Recording, request: Request) -> Sequence:
    """The sequence of the first camera alone, from the start frame on."""
    frames, calibration = recording.frames, recording.calibration
    if request.start_frame >= len(frames.times_s):
        raise InputError(
            f"{recording.name}: has {len(frames.times_s):,} frames, so --start-frame "
            f"{request.start_frame} leaves none"
        )
    camera, notes = fit_camera(frames, calibration.camera, calibration.source, request.rotation_tag)
    body_from_camera = calibration.body_from_camera
    return Sequence(
        recording.name,
        Rig(camera, np.eye(4) if body_from_camera is None else body_from_camera),
        frames.times_s[request.start_frame :],
        frames.images,
        imu=None,
        ground_truth=None,
        time_shift_s=calibration.time_shift_s,
        rendered=(recording.root / RENDERED_MANIFEST).is_file(),
        warnings=[
            *frames.warnings,
            *_check_rate(frames),
            *recording.warnings,
            *calibration.warnings,
            *notes,
        ],
        start_frame=request.start_frame,
    )


def add_second(sequence: Sequence, recording: Recording, request: Request) -> None:
    """Add the right camera or the depth images, if the sensor uses either."""
    if request.uses.right:
        add_right_camera(sequence, recording, request)
    elif request.uses.depth:
        add_depth(sequence, recording, request)


def read_imu(recording: Recording) -> ImuLog:
    """The IMU's samples as they were recorded."""
    if recording.read_imu is None:
        raise InputError(
            f"{recording.root}: has no IMU samples (mav0/imu0/data.csv; beside your own images "
            "imu.csv, or gyroscope.csv and accelerometer.csv); use a sensor without the IMU"
        )
    return recording.read_imu()


def add_imu_noise(sequence: Sequence, recording: Recording, log: ImuLog) -> None:
    """Put the IMU into the rig, if the calibration suffices for that."""
    noise = imu_noise(recording.calibration, recording.root, log.rate_hz or None)
    sequence.rig = replace(sequence.rig, imu=noise)


def add_imu_samples(
    sequence: Sequence, recording: Recording, log: ImuLog, against_images: bool
) -> None:
    """Give the sequence the samples around its frames, checked."""
    samples, warnings = checked_imu(log, sequence.times_s, recording.calibration.time_shift_s)
    sequence.warnings += warnings
    if against_images:
        sequence.warnings += check_gyroscope(sequence, samples, log.source)
    sequence.imu = around_frames(samples, sequence.times_s)


def _is_dataset(folder: Path) -> bool:
    return os.access(folder, os.X_OK) and any(layout.matches(folder) for layout in _DATASETS)


def _check_rate(frames: Stream) -> list[str]:
    """Warns of an unlikely frame rate, which suggests that the times' unit was misread."""
    if len(frames.times_s) < 2:
        return []
    if _MIN_RATE_HZ <= (rate_hz := 1 / np.median(np.diff(frames.times_s))) <= MAX_RATE_HZ:
        return []
    return [
        f"{frames.source}: the times are read as {rate_hz:.4g} frames a second; if that is wrong, "
        "give them in seconds under a header line `time [s]`"
    ]
