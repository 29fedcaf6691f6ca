"""Detects a sequence's layout, and checks its parts against each other."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import Rig
from testbed.errors import InputError
from testbed.scoring.ate import MAX_TIME_DIFFERENCE_S, pair_by_time
from testbed.scoring.trajectory import Trajectory
from testbed.sequences import euroc, kitti, own_camera, tum_rgbd
from testbed.sequences.calibration import imu_noise
from testbed.sequences.gyro_check import check_gyroscope
from testbed.sequences.imu import around_frames, read_imu
from testbed.sequences.sequence import RENDERED_MARK, Recording, Sequence
from testbed.sequences.video import VIDEO_SUFFIXES

_DATASETS = (euroc, kitti, tum_rgbd)
_LAYOUTS = (*_DATASETS, own_camera)
# Where a file gives no image size: a principal point outside this part belongs to another size.
_CENTRAL_SHARE = (0.35, 0.65)
_MIN_TRUTH_SHARE = 0.9  # of the frames; with less, the ATE says little about the rest


def open_sequence(
    source: str | Path,
    *,
    inertial: bool,
    calibration: Path | None = None,
    playback_only: bool = False,
) -> Sequence:
    """Open a dataset's folder, a folder of images or a video. Raises InputError.

    A device whose runner has already opened the sequence passes `playback_only`: it then reads no
    ground truth, and does not compare the gyroscope with the images again.
    """
    path = Path(os.path.abspath(os.path.expanduser(source)))
    recording = _read(path, Path(calibration) if calibration else None)
    root = path.parent if path.name == "mav0" or path.is_file() else path
    body_from_camera = recording.calibration.body_from_camera
    rig = Rig(_camera(recording), np.eye(4) if body_from_camera is None else body_from_camera)
    body_from_scored = np.eye(4) if inertial else rig.body_from_camera
    sequence = Sequence(
        recording.name,
        rig,
        recording.times_s,
        recording.images,
        imu=None,
        ground_truth=None if playback_only else _scored_truth(recording, body_from_scored),
        rendered=(root / RENDERED_MARK).is_file(),
        warnings=recording.warnings,
    )
    if inertial:
        _add_imu(sequence, recording, root, against_images=not playback_only)
    return sequence


def _read(path: Path, calibration: Path | None) -> Recording:
    if not path.exists():
        raise InputError(f"{path}: no such folder or video")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path}: cannot be read: permission denied")
    for layout in _LAYOUTS:
        if layout.matches(path):
            return layout.read(path, calibration)
    if path.is_file():
        raise InputError(
            f"{path}: is neither a folder nor a video ({' '.join(sorted(VIDEO_SUFFIXES))}); "
            "unpack an archive or a ROS bag first"
        )
    inside = sorted(p for p in (*path.glob("*/"), *path.glob("sequences/*/")) if _is_dataset(p))
    raise InputError(
        f"{path}: is not a sequence: it has no mav0 (EuRoC, TUM-VI), image_0 (KITTI), rgb.txt "
        "(TUM RGB-D), images or video" + (f". Did you mean {inside[0]}?" if inside else "")
    )


def _is_dataset(folder: Path) -> bool:
    return os.access(folder, os.X_OK) and any(layout.matches(folder) for layout in _DATASETS)


def _camera(recording: Recording) -> Camera:
    """The calibrated camera, once it is sure that the images are of its size."""
    camera, source = recording.calibration.camera, recording.calibration.source
    sizes = recording.images.sizes()
    if not sizes:
        raise InputError(f"{recording.name}: none of its images can be read")
    if not camera.width:
        name, (width, height) = next(iter(sizes.items()))
        low, high = _CENTRAL_SHARE
        if not (low < camera.cx / width < high and low < camera.cy / height < high):
            raise InputError(
                f"{name}: the image size is {width}x{height}, but {source} has its principal "
                f"point at ({camera.cx:.0f}, {camera.cy:.0f}): it is for another size"
            )
        camera = replace(camera, width=width, height=height)
    odd = [name for name, size in sizes.items() if size != (camera.width, camera.height)]
    if odd:
        width, height = sizes[odd[0]]
        cause = (
            f"{odd[0]}: the image size is {width}x{height}, but the calibration ({source}) "
            f"is for {camera.width}x{camera.height}"
        )
        if 2 * len(odd) >= len(sizes):
            raise InputError(cause)
        recording.warnings.append(f"{cause}; images of another size count as unreadable")
    return camera


def _add_imu(sequence: Sequence, recording: Recording, root: Path, against_images: bool) -> None:
    if recording.imu_file is None:
        raise InputError(
            f"{root}: has no IMU samples (mav0/imu0/data.csv, or imu.csv beside your own "
            "images); use --sensor mono"
        )
    sequence.rig = replace(sequence.rig, imu=imu_noise(recording.calibration, root))
    shift_s = recording.calibration.time_shift_s
    samples, warnings = read_imu(recording.imu_file, sequence.times_s, shift_s)
    sequence.warnings += warnings
    if against_images:
        sequence.warnings += check_gyroscope(sequence, samples, recording.imu_file)
    sequence.imu = around_frames(samples, sequence.times_s)


def _scored_truth(recording: Recording, body_from_scored: Array) -> Trajectory | None:
    """The truth around the frames in the scored frame, with a warning if it misses many."""
    (truth, warnings), times_s = recording.read_truth(), recording.times_s
    recording.warnings += warnings
    if truth is None or not len(truth.times_s):
        return None
    covered = len(np.unique(pair_by_time(times_s, truth.times_s)[0]))
    if covered < _MIN_TRUTH_SHARE * len(times_s):
        recording.warnings.append(
            f"{recording.name}: {covered:,} of {len(times_s):,} frames have ground truth within "
            f"{MAX_TIME_DIFFERENCE_S:g} s, and only those are scored: it runs from "
            f"{truth.times_s[0]:.3f} to {truth.times_s[-1]:.3f} s, the frames from "
            f"{times_s[0]:.3f} to {times_s[-1]:.3f} s"
        )
    if not covered:
        return None
    truth = truth.between(times_s[0] - 1, times_s[-1] + 1)
    return Trajectory(truth.times_s, truth.poses @ body_from_scored)
