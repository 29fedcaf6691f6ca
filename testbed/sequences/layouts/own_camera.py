"""A user's own recording: a folder of images or a video, with its other files beside it."""

from functools import partial
from pathlib import Path

from testbed.errors import InputError
from testbed.sequences.archives import is_archive
from testbed.sequences.bags.bag import BAG_SUFFIXES
from testbed.sequences.calibration import find_calibration, missing_calibration
from testbed.sequences.layouts import loggers, own_frames
from testbed.sequences.layouts.own_files import OwnFiles
from testbed.sequences.recording import Recording, Request, Stream
from testbed.sequences.tables.imu import ImuLog, merge, read_gyroscope, read_imu_table
from testbed.sequences.tables.truth import FrameHints, Truth, read_ground_truth
from testbed.sequences.video import VIDEO_SUFFIXES, Video


def matches(path: Path) -> bool:
    """Whether a path is a video, or a folder that holds images or a video."""
    if path.is_file():
        return path.suffix.lower() in VIDEO_SUFFIXES
    files = OwnFiles(loggers.phone_folder(path))
    if files.videos("left") or len(pictures := files.images("left")) > 1:
        return True
    # One picture beside a bag, an archive or 7-Scenes' sequences is their preview.
    others = (
        is_archive(x) or x.suffix.lower() in BAG_SUFFIXES or x.match("seq-*")
        for x in path.iterdir()
    )
    return bool(pictures) and not any(others)


def read(path: Path, request: Request) -> Recording:
    """The recording, with the IMU's samples and the ground truth if they are there."""
    files = OwnFiles(loggers.phone_folder(path))
    logger = loggers.logger_of(files.folder)
    folders = [files.folder, files.folder.parent] if logger == loggers.ADVIO else [files.folder]
    if files.given:
        Video(files.given)  # a file that is no video is refused before its calibration is missed
    calibration = find_calibration(folders, request.calibration)
    if calibration is None:
        raise missing_calibration(path, "calibration.yaml or camchain.yaml beside the frames")
    files.used.add(Path(calibration.source).absolute())
    frames, origin = _frames(logger, files)
    second = _second(files, frames, request) if request.uses.right or request.uses.depth else None
    truth_file, truth_warnings = _truth_file(files)
    read_truth = partial(_truth, truth_file)
    if logger == loggers.ADVIO and truth_file is None:
        truth_file, read_truth = loggers.advio_truth(files.folder, calibration.body_from_camera)
    return Recording(
        logger or ("video" if origin.is_file() else "images"),
        path.name,
        files.folder,
        frames,
        calibration,
        second,
        second_expected=f"a folder {'right' if request.uses.right else 'depth'}/ beside the frames",
        read_imu=partial(_imu, logger, files) if files.has_imu() else None,
        truth_source=truth_file,
        read_truth=read_truth,
        warnings=truth_warnings + files.unused(origin),
    )


def _frames(logger: str | None, files: OwnFiles) -> tuple[Stream, Path]:
    """The frames, and the video or the folder that holds them."""
    videos, pictures = files.videos("left"), files.images("left")
    if len(pictures) > 1 or not videos:  # a single picture is a video's thumbnail
        listing = loggers.frame_times(logger, files)
        return own_frames.frames_of_images(pictures, listing), pictures[0].parent
    if len(videos) > 1:
        raise InputError(f"{files.folder}: holds {len(videos)} videos; give the path of one")
    listing = loggers.frame_times(logger, files)
    frames = own_frames.frames_of_video(videos[0], listing)
    return frames if listing else loggers.on_sensors_clock(logger, frames, videos[0]), videos[0]


def _second(files: OwnFiles, frames: Stream, request: Request) -> Stream | None:
    role = "right" if request.uses.right else "depth"
    if pictures := files.images(role):
        return own_frames.second_of_images(pictures, files.times_of(role, pictures), frames)
    if request.uses.right and len(videos := files.videos(role)) == 1:
        return own_frames.second_of_video(videos[0], frames)
    return None


def _truth_file(files: OwnFiles) -> tuple[Path | None, list[str]]:
    try:
        return files.table("ground truth"), []
    except InputError as error:
        return None, [f"no ground truth is used: {error}"]


def _truth(path: Path | None, hints: FrameHints) -> Truth:
    """A file whose name only hints at ground truth may hold anything, and stops no run."""
    try:
        return read_ground_truth(path, hints)
    except InputError as error:
        if path is None or path.name.startswith("groundtruth."):
            raise
        return None, [f"no ground truth is used: {error}"]


def _imu(logger: str | None, files: OwnFiles) -> ImuLog:
    if both := files.table("IMU"):
        return loggers.in_si_units(logger, read_imu_table(both))
    gyroscope, accelerometer = files.table("gyroscope"), files.table("accelerometer")
    if gyroscope is None or accelerometer is None:
        missing = "accelerometer" if gyroscope else "gyroscope"
        raise InputError(f"{gyroscope or accelerometer}: has no {missing}.csv beside it")
    forces = loggers.in_si_units(logger, loggers.accelerometer_of(logger, files, accelerometer))
    return merge(read_gyroscope(gyroscope), forces)
