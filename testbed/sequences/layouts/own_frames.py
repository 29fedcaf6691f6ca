"""The frames of a user's own recording, with times from a table, a video or the files' names."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.sequences.images import ImageFiles, Images, listed_frames
from testbed.sequences.recording import Stream
from testbed.sequences.tables.frames import FrameTable, read_frame_table
from testbed.sequences.video import Video
from testbed.text.numeric_table import seconds_per_unit
from testbed.text.times import time_of_cell

ASSUMED_RATE_HZ = 30.0
# Loggers stop the encoder and the list of times at slightly different moments.
_SPARE_FRAMES, _SPARE_SHARE = 3, 0.1

MAX_RATE_HZ = 300.0  # numbers that imply a faster camera are counters, not times
_MIN_STAMP_DIGITS = 9  # shorter whole numbers in names may count every n-th frame
_NUMBER = re.compile(r"\d+(?:\.\d+)?", re.ASCII)
_SPLIT_STAMP = re.compile(r"(?<![\d.])(\d{10})[-_](\d{9})(?![\d.])", re.ASCII)  # s, then ns
_DATE = re.compile(r"(?<!\d)(20\d\d)\D?([01]\d)\D?([0-3]\d)" + r"\D?(\d\d)" * 3 + r"\D?(\d*)")
_ROLES = {"depth": r"depth", "right": r"(?<![a-z])right|cam_?1(?!\d)|infra(red)?_?2(?!\d)"}
_SECOND_SERIES_SHARE = 0.2
_MAIN_SERIES_SHARE = 0.6


def frames_of_video(path: Path, listing: Path | None) -> Stream:
    """A video's frames, at the listed times or else at its own."""
    video = Video(path)
    times_s, warnings = video.scan()
    if not listing:
        return Stream(str(path), times_s, video, warnings)
    table = read_frame_table(listing)
    listed, frames = len(table.times_s), len(times_s)
    if abs(listed - frames) > min(_SPARE_FRAMES, _SPARE_SHARE * frames):
        raise InputError(f"{listing}: has {listed:,} times for {frames:,} frames")
    if listed != frames:
        warnings.append(
            f"{listing}: has {listed:,} times for {frames:,} frames; they are paired from the "
            "first on, which is wrong if the video lacks frames before its end"
        )
    source = f"{path}, times from {table.source}"
    return Stream(source, table.times_s[:frames], video, warnings + table.warnings)


def frames_of_images(paths: list[Path], listing: Path | None) -> Stream:
    """Images at the listed times, or else at those in their names, or else at an assumed rate."""
    folder = paths[0].parent
    table = read_frame_table(listing) if listing else None
    if listing and table and table.names:
        paths = [folder / name.split("/")[-1] for name in table.names]
        times_s, images, warnings = listed_frames(listing, table.times_s, paths)
        source = f"{folder}, times from {table.source}"
        return Stream(source, times_s, images, warnings + table.warnings)
    paths, warnings = _main_series(paths)
    if table:
        source = f"{folder}, times from {table.source}"
        warnings += table.warnings
        times_s = _listed_times(paths, table)
        images = ImageFiles([paths[index] for index in np.argsort(times_s)])
        return Stream(source, np.sort(times_s), images, warnings)
    if (named_s := times_in_names(paths)) is not None:
        return Stream(f"{folder}, times from the names", named_s, ImageFiles(paths), warnings)
    warnings.append(
        f"{folder}: no times.txt, and the images' names are not times; "
        f"assuming {ASSUMED_RATE_HZ:g} frames a second"
    )
    return Stream(str(folder), np.arange(len(paths)) / ASSUMED_RATE_HZ, ImageFiles(paths), warnings)


def second_of_images(paths: list[Path], listing: Path | None, frames: Stream) -> Stream:
    """Right or depth images: by their own times, or the numbers in their names, or their order."""
    if listing:
        return frames_of_images(paths, listing)
    folder = paths[0].parent
    paths, warnings = _main_series(paths)
    ours = frames.images.paths if isinstance(frames.images, ImageFiles) else None
    own_s, named_s = times_in_names(paths), times_in_names(ours) if ours else None
    if own_s is not None and (named_s is None or np.array_equal(named_s, frames.times_s)):
        return Stream(f"{folder}, times from the names", own_s, ImageFiles(paths), warnings)
    numbers = numbers_in_names(ours) if ours else None
    time_of = dict(zip(numbers or [], frames.times_s.tolist(), strict=False))
    pairs = zip(numbers_in_names(paths) or [], paths, strict=False)
    paired = sorted((time_of[number], path) for number, path in pairs if number in time_of)
    if 2 * len(paired) > min(len(paths), len(frames.times_s)):
        times_s, images = np.array([x for x, _ in paired]), ImageFiles([x for _, x in paired])
        return Stream(f"{folder}, paired by the names' numbers", times_s, images, warnings)
    if ours and [path.stem for path in ours] != [path.stem for path in paths]:
        warnings.append(f"{folder}: its images are not named like the frames; they go in order")
    return _in_order(str(folder), ImageFiles(paths), frames, warnings)


def second_of_video(path: Path, frames: Stream) -> Stream:
    """The right camera's video, frame by frame beside the left one."""
    video = Video(path)
    return _in_order(str(path), video, frames, video.scan()[1])


def _in_order(source: str, images: Images, frames: Stream, warnings: list[str]) -> Stream:
    count, expected = len(images), len(frames.images)
    if abs(count - expected) > (_SPARE_FRAMES if isinstance(frames.images, Video) else 0):
        raise InputError(
            f"{source}: has {count:,} images for {expected:,} frames, and nothing tells which go "
            "together; name them as the frames are named, or by their times"
        )
    if count != expected:
        warnings.append(
            f"{source}: has {count:,} images for {expected:,} frames; "
            "they are paired from the first on"
        )
    return Stream(f"{source}, paired in order", frames.times_s[:count], images, warnings)


def _listed_times(paths: list[Path], table: FrameTable) -> Array:
    """A time for each image: by the frame numbers if those are the names', or else in order."""
    time_of = dict(zip(table.numbers or [], table.times_s.tolist(), strict=False))
    numbers = numbers_in_names(paths)
    if numbers and all(number in time_of for number in numbers):
        return np.array([time_of[round(number)] for number in numbers])
    if len(table.times_s) != len(paths):
        raise InputError(
            f"{table.source}: has {len(table.times_s):,} times for {len(paths):,} frames"
        )
    return table.times_s[np.argsort(table.rows)]


def times_in_names(paths: list[Path]) -> Array | None:
    """Times from names like 1403636579763555584.png, a_12.350.jpg or 20240131_235959_125.jpg."""
    stems = [_SPLIT_STAMP.sub(r"\1.\2", path.stem) for path in paths]
    if len(stems) < 2:
        return None
    if (dates_s := _dates_s(stems)) is not None:
        return dates_s if np.diff(dates_s).min() > 0 else None
    fields = [_NUMBER.findall(stem) for stem in stems]
    if len(set(map(len, fields))) > 1:
        return None
    for texts in zip(*fields, strict=True):
        if any("." in text or len(text.lstrip("0")) >= _MIN_STAMP_DIGITS for text in texts):
            stamps = np.array(texts, dtype=float)
            steps, unit_s = np.diff(stamps), seconds_per_unit(stamps)
            step = np.median(steps)
            if steps.min() > 0 and step != 1 and step * unit_s >= 1 / MAX_RATE_HZ:
                return stamps / round(1 / unit_s)
    return None


def numbers_in_names(paths: list[Path]) -> list[float] | None:
    """The last number in each name, if each has one of its own."""
    numbers = [float(found[-1]) for path in paths if (found := _NUMBER.findall(path.stem))]
    return numbers if len(set(numbers)) == len(paths) else None


def split_by_role(paths: list[Path]) -> dict[str, list[Path]]:
    """The images of one folder as `left`, `right` and `depth`, by those words in their names."""
    roles: dict[str, list[Path]] = {"left": [], "right": [], "depth": []}
    for path in paths:
        named = (role for role, word in _ROLES.items() if re.search(word, path.stem, re.I))
        roles[next(named, "left")].append(path)
    if 2 * len(roles["left"]) < max(len(roles["right"]), len(roles["depth"])):
        return {"left": paths, "right": [], "depth": []}  # the word is part of the recording's name
    return roles


def _main_series(paths: list[Path]) -> tuple[list[Path], list[str]]:
    """The images that are named alike, and a warning that names the others."""
    patterns = [_NUMBER.sub("#", path.name).lower() for path in paths]
    series = Counter(patterns).most_common()
    coloured = [each for each in series if re.search("colou?r|rgb", each[0]) and each[1] > 1]
    chosen = len(coloured) == 1 and 2 * coloured[0][1] >= series[0][1]  # beside infrared, say
    (usual, count), others = coloured[0] if chosen else series[0], series[1:]
    if not chosen and others and others[0][1] >= max(_SECOND_SERIES_SHARE * len(paths), 2):
        first, second = (paths[patterns.index(each)].name for each in (usual, others[0][0]))
        raise InputError(
            f"{paths[0].parent}: holds two series of images, like {first} and {second}; "
            "keep one, or list the frames in a times.txt with rows of a time and a file name"
        )
    if not others or not (chosen or count >= _MAIN_SERIES_SHARE * len(paths)):
        return paths, []
    odd = [path for path, pattern in zip(paths, patterns, strict=True) if pattern != usual]
    more = f" and {len(odd) - 1:,} more" if len(odd) > 1 else ""
    warning = f"{odd[0]}{more}: not named like the other images, and not taken as frames"
    return [path for path, each in zip(paths, patterns, strict=True) if each == usual], [warning]


def _dates_s(stems: list[str]) -> Array | None:
    """Seconds since 1970 from dates with fractions of a second, if every name has its own."""
    found = [match for stem in stems if (match := _DATE.search(stem))]
    if len(found) < len(stems) or len({match.groups()[:6] for match in found}) == 1 < len(found):
        # One date in all names may be the recording's, followed by a counter.
        counted = [int(match[7] or 0) for match in found]
        if len(found) < len(stems) or np.median(np.diff(counted)) <= 1:
            return None
    dates_s = [time_of_cell(f"{''.join(match.groups()[:6])}.{match[7] or 0}") for match in found]
    if None in dates_s:
        return None
    times_s = np.array(dates_s)
    return times_s if np.median(np.diff(times_s)) >= 1 / MAX_RATE_HZ else None
