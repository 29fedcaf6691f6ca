"""Detects a sequence's layout, and checks its parts against each other."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from slam_core.sensors.rig import Rig
from testbed.errors import InputError
from testbed.sequences.archives import is_archive, unpacked
from testbed.sequences.calibration import imu_noise, ownership, read_calibration
from testbed.sequences.checks.depth import add_depth
from testbed.sequences.checks.imu import around_frames, check_gyroscope, checked_imu
from testbed.sequences.checks.stereo import add_right_camera
from testbed.sequences.checks.streams import fit_camera
from testbed.sequences.checks.truth import add_truth
from testbed.sequences.layouts import euroc, kitti, own_camera, ros_bag, scannet
from testbed.sequences.layouts.datasets import DATASETS
from testbed.sequences.layouts.own_frames import MAX_RATE_HZ
from testbed.sequences.recording import Recording, Request, Stream
from testbed.sequences.sequence import RENDERED_MANIFEST, Sequence
from testbed.sequences.tables.imu import ImuLog
from testbed.sequences.unknown import what_it_is
from testbed.sequences.video import VIDEO_SUFFIXES
from testbed.sequences.views import Half, RegisteredDepth

_LAYOUTS: tuple[Any, ...] = (euroc, kitti, *DATASETS, scannet, own_camera, ros_bag)
_SEARCHED_LEVELS, _SEARCHED_PATHS = 5, 2000  # below a folder that is not a sequence itself
_MIN_RATE_HZ = 0.9


def open_sequence(source: str | Path, **choices: Any) -> Sequence:
    """Open a dataset's folder, a folder of images, a video, a bag or an archive. Raises InputError.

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
    path = _locate(Path(os.path.abspath(os.path.expanduser(source))))
    if request.calibration:
        request = replace(request, calibration=Path(request.calibration))
    if (layout := _layout_of(path)) is None:
        raise _not_a_sequence(path)
    recording: Recording = layout.read(path, request)
    if size := recording.frames.images.size(0) or next(
        iter(recording.frames.images.sizes().values()), None
    ):
        recording.calibration = ownership.for_size(recording.calibration, *size)
        _split_side_by_side(recording, request, *size)
    if recording.second is None and (request.uses.right or request.uses.depth):
        kind = "depth images" if request.uses.depth else "images of a right camera"
        raise InputError(
            f"{path}: has no {kind}, which --sensor {request.sensor} needs: "
            f"expected {recording.second_expected}"
        )
    return recording


def _locate(path: Path) -> Path:
    """The path with each archive in it unpacked. An archive stands for the one sequence in it."""
    archive = next(filter(is_archive, (path, *path.parents)), None)
    if archive and os.access(archive, os.R_OK):
        folder = unpacked(archive)
        if archive != path or _layout_of(folder):
            return _locate(folder / path.relative_to(archive))
        if len(found := _sequences_within(folder)) == 1:
            return _locate(found[0])
        raise InputError(
            f"{archive}: holds {len(found)} sequences; give one, as in "
            f"{archive / found[0].relative_to(folder)}"
            if found
            else f"{archive}: holds no dataset, images, video or bag; its files are in {folder}"
        )
    if not path.exists():
        raise InputError(f"{path}: no such folder, video or bag")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path}: cannot be read: permission denied")
    return path


def _layout_of(path: Path) -> Any:
    return next((layout for layout in _LAYOUTS if layout.matches(path)), None)


def _sequences_within(folder: Path) -> list[Path]:
    """The sequences and archives below a folder, on the first level that has any."""

    def children(parent: Path) -> Iterator[Path]:
        with suppress(OSError):
            yield from sorted(x for x in parent.iterdir() if not x.name.startswith("."))

    def is_sequence(path: Path) -> bool:
        with suppress(OSError, InputError):
            return is_archive(path) or (path.is_dir() and _layout_of(path) is not None)
        return False

    level = [folder]
    for _ in range(_SEARCHED_LEVELS):
        level = list(islice((x for parent in level for x in children(parent)), _SEARCHED_PATHS))
        if found := list(filter(is_sequence, level)):
            return found
    return []


def _not_a_sequence(path: Path) -> InputError:
    if path.is_dir():
        inside = _sequences_within(path)
        return InputError(
            f"{path}: is not a sequence: it has no known dataset's files, images, video or bag"
            + (f". Did you mean {inside[0]}?" if inside else "")
        )
    with suppress(InputError):
        read_calibration(path)
        return InputError(f"{path}: is a calibration, not a sequence; give it with --calibration")
    return InputError(
        f"{path}: is not a sequence: it "
        + (
            what_it_is(path)
            or "is neither a folder, an archive (.zip .tar .tgz), a bag (.bag .db3 .mcap) nor a "
            f"video ({' '.join(sorted(VIDEO_SUFFIXES))}); if it is a recording's, give its folder"
        )
    )


def _split_side_by_side(recording: Recording, request: Request, width: int, height: int) -> None:
    """A picture that is twice as wide as the camera's holds the left and the right image."""
    frames, camera = recording.frames, recording.calibration.camera
    if camera.width:
        doubled = (width, height) == (2 * camera.width, camera.height)
    else:  # then the principal point tells
        doubled = width % 2 == 0 and width >= 2 * height and abs(4 * camera.cx / width - 1) < 0.2
    if not doubled or (request.uses.right and recording.second):
        return
    left = Half(frames.images)
    recording.frames = frames._replace(source=f"{frames.source}, left half", images=left)
    if request.uses.right:
        right = Half(frames.images, left)
        recording.second = Stream(f"{frames.source}, right half", frames.times_s, right, [])
    elif recording.calibration.right is None:
        recording.warnings.append(
            f"{frames.source}: the pictures are twice as wide as {recording.calibration.source} "
            "says, so they are taken as stereo pairs side by side, and their left halves are used"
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
        add_depth(sequence, _with_registered_depth(sequence, recording, request), request)


def _with_registered_depth(sequence: Sequence, recording: Recording, request: Request) -> Recording:
    """Where the calibration has a depth camera of its own, its images are moved into the first."""
    stream, calibration = recording.second, recording.calibration
    if stream is None or calibration.depth is None:
        return recording
    own, _ = fit_camera(stream, calibration.depth.camera, calibration.source, "ignore")
    scale = request.depth_scale or calibration.depth_scale or recording.depth_scale
    pose = calibration.depth.left_from_right
    images = RegisteredDepth(stream.images, own, sequence.rig.camera, pose, scale)
    source = stream.source + ("" if images.is_same_view else ", registered to the frames")
    return replace(recording, second=stream._replace(source=source, images=images))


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
