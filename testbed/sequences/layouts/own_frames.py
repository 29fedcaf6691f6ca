"""The frames of a user's own recording, their times, and the right or depth images beside them."""

from pathlib import Path

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.sequences.frames.images import ImageFiles, Images, listed_frames
from testbed.sequences.frames.names import main_series, numbers_in_names, times_in_names
from testbed.sequences.frames.video import Video
from testbed.sequences.recording import Stream
from testbed.sequences.tables.frames import FrameTable, read_frame_table

ASSUMED_RATE_HZ = 30.0
# Loggers stop the encoder and the list of times at slightly different moments.
_SPARE_FRAMES, _SPARE_SHARE = 3, 0.1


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
        return _named_images(folder, listing, table)
    paths, warnings = main_series(paths)
    if table:
        source = f"{folder}, times from {table.source}"
        return Stream(
            source, _listed_times(paths, table), ImageFiles(paths), warnings + table.warnings
        )
    if (times_s := times_in_names(paths)) is not None:
        return Stream(f"{folder}, times from the names", times_s, ImageFiles(paths), warnings)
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
    paths, warnings = main_series(paths)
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


def _named_images(folder: Path, listing: Path, table: FrameTable) -> Stream:
    paths = [folder / name.split("/")[-1] for name in table.names or []]
    times_s, images, warnings = listed_frames(listing, table.times_s, paths)
    return Stream(
        f"{folder}, times from {table.source}", times_s, images, warnings + table.warnings
    )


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
    return table.times_s
