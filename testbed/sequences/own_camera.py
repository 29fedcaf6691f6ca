"""A user's own recording: a folder of images or a video, with its other files beside it."""

import re
from pathlib import Path

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.sequences.calibration import find_calibration, missing_calibration
from testbed.sequences.images import IMAGE_SUFFIXES, ImageFiles, Images, listed_frames
from testbed.sequences.sequence import Recording
from testbed.sequences.tables import find_table, read_ground_truth, read_timed, times_alone
from testbed.sequences.video import VIDEO_SUFFIXES, Video
from testbed.text.numeric_table import NumericTable, seconds_per_unit

_IMAGE_FOLDERS = (".", "images", "frames", "rgb", "cam0", "data")
_TIME_TABLES = ("times.txt", "times.csv", "timestamps.txt", "timestamps.csv")
ASSUMED_RATE_HZ = 30.0
_MIN_STAMP_DIGITS = 9  # shorter whole numbers in names may count every n-th frame
_MAX_RATE_HZ = 300.0  # numbers in names that imply a faster camera are counters, not times

_Frames = tuple[Array, Images, list[str]]


def matches(path: Path) -> bool:
    """Whether a path is a video, or a folder that holds images or a video."""
    if path.is_file():
        return path.suffix.lower() in VIDEO_SUFFIXES
    return bool(_images(path) or _files(path, VIDEO_SUFFIXES))


def read(path: Path, calibration: Path | None) -> Recording:
    """The recording, with `imu.csv` and `groundtruth.txt` if they are there."""
    folder = path.parent if path.is_file() else path
    known = find_calibration([folder], calibration)
    if known is None:
        raise missing_calibration(path, "calibration.yaml or camchain.yaml beside the frames")
    listing = find_table(folder, *_TIME_TABLES)
    videos = [path] if path.is_file() else _files(folder, VIDEO_SUFFIXES)
    pictures = [] if path.is_file() else _images(folder)
    if len(pictures) > 1 or not videos:  # a single picture is a video's thumbnail
        times_s, images, warnings = _frames_of_images(pictures, listing)
    elif len(videos) == 1:
        times_s, images, warnings = _frames_of_video(videos[0], listing)
    else:
        raise InputError(f"{folder}: holds {len(videos)} videos; give the path of one")
    truth_file = find_table(folder, "groundtruth.txt", "groundtruth.csv")
    imu_file = find_table(folder, "imu.csv", "imu0.csv", "imu.txt")
    return Recording(
        path.name, times_s, images, known, imu_file, lambda: read_ground_truth(truth_file), warnings
    )


def _frames_of_video(path: Path, listing: Path | None) -> _Frames:
    video = Video(path)
    times_s, warnings = video.scan()
    if listing:
        table = read_timed(listing, 1, "one time for each frame")
        return _one_time_each(table, len(times_s)), video, warnings + table.warnings()
    return times_s, video, warnings


def _frames_of_images(paths: list[Path], listing: Path | None) -> _Frames:
    folder = paths[0].parent
    if listing:
        table = read_timed(listing, 1, "one time for each frame, and perhaps a file name")
        if all(Path(row.cells[-1]).suffix.lower() in IMAGE_SUFFIXES for row in table.rows):
            named = [folder / row.cells[-1].replace("\\", "/").split("/")[-1] for row in table.rows]
            times_s, images, warnings = listed_frames(listing, table.values[:, 0], named)
            return times_s, images, warnings + table.warnings()
        return _one_time_each(table, len(paths)), ImageFiles(paths), table.warnings()
    if (named_times_s := _times_in_names(paths)) is not None:
        return named_times_s, ImageFiles(paths), []
    warning = (
        f"{folder}: no times.txt, and the images' names are not times; "
        f"assuming {ASSUMED_RATE_HZ:g} frames a second"
    )
    return np.arange(len(paths)) / ASSUMED_RATE_HZ, ImageFiles(paths), [warning]


def _one_time_each(table: NumericTable, frames: int) -> Array:
    if len(table.rows) != frames:
        raise InputError(
            f"{table.table.source}: has {len(table.rows):,} times for {frames:,} frames"
        )
    return times_alone(table)


def _times_in_names(paths: list[Path]) -> Array | None:
    """Times from names such as 1403636579763555584.png or 12.350.jpg, but not from counters."""
    stems = [path.stem for path in paths]
    if len(stems) < 2 or not all(re.fullmatch(r"\d+(\.\d+)?", stem) for stem in stems):
        return None
    if not any("." in stem or len(stem.lstrip("0")) >= _MIN_STAMP_DIGITS for stem in stems):
        return None
    stamps = np.array(stems, dtype=float)
    steps = np.diff(stamps)
    unit_s = seconds_per_unit(stamps)
    if steps.min() <= 0 or np.median(steps) == 1 or np.median(steps) * unit_s < 1 / _MAX_RATE_HZ:
        return None
    return stamps / round(1 / unit_s)


def _images(folder: Path) -> list[Path]:
    return max((_files(folder / name, IMAGE_SUFFIXES) for name in _IMAGE_FOLDERS), key=len)


def _files(folder: Path, suffixes: set[str]) -> list[Path]:
    """The visible files of some kinds, in the order of the numbers in their names."""

    def order(path: Path) -> list[str | float]:
        parts = re.split(r"(\d+(?:\.\d+)?)", path.stem)
        return [float(part) if index % 2 else part for index, part in enumerate(parts)]

    paths = folder.iterdir() if folder.is_dir() else ()
    wanted = (p for p in paths if p.suffix.lower() in suffixes and not p.name.startswith("."))
    return sorted(wanted, key=order)
