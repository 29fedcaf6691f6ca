"""The KITTI odometry layout: `sequences/NN`, with `poses/NN.txt` two folders up."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import RightCamera
from testbed.errors import InputError
from testbed.scoring.trajectory import Trajectory, make_poses
from testbed.sequences.calibration import Calibration, missing_calibration, read_calibration
from testbed.sequences.images import listed_frames
from testbed.sequences.recording import Recording, Request, Stream, unused_tables
from testbed.sequences.tables.columns import find_table
from testbed.sequences.tables.frames import read_frame_table
from testbed.sequences.tables.truth import Truth
from testbed.text.files import read_text
from testbed.text.numeric_table import read_numbers
from testbed.text.table import parse_table

_LEFT_CAMERAS = (0, 2)  # grey, then colour; each has the next number on its right


def matches(folder: Path) -> bool:
    """Whether a folder has this layout."""
    return any((folder / f"image_{number}").is_dir() for number in _LEFT_CAMERAS)


def read(folder: Path, request: Request) -> Recording:
    """The left camera's recording. The body is camera 0, whose poses the ground truth gives."""
    needed = (0, 1) if request.uses.right else (0,)
    whole = (n for n in _LEFT_CAMERAS if all((folder / f"image_{n + i}").is_dir() for i in needed))
    number = next(whole, None)
    if request.uses.depth:
        raise request.missing_second(folder, "another layout, as KITTI's has none")
    if number is None:
        raise request.missing_second(
            folder, "image_1/ beside image_0/, or image_3/ beside image_2/"
        )
    listing = find_table(folder, "times.txt")
    if listing is None:
        raise InputError(f"{folder / 'times.txt'}: the frames' times are missing")
    table = read_frame_table(listing, "one time in seconds")
    streams = [_stream(listing, table.times_s, number + i) for i in needed]
    poses_file = _poses_file(folder)
    known = (listing, poses_file, request.calibration, find_table(folder, "calib.txt"))
    return Recording(
        "kitti",
        f"kitti-{folder.name}",
        folder,
        streams[0],
        _calibration(folder, number, request),
        streams[1] if request.uses.right else None,
        truth_source=poses_file,
        read_truth=lambda chooser: _ground_truth(poses_file, table.times_s),
        warnings=table.warnings + unused_tables(folder, *known),
    )


def _stream(listing: Path, times_s: Array, number: int) -> Stream:
    pictures = listing.parent / f"image_{number}"
    paths = [pictures / f"{index:06d}.png" for index in range(len(times_s) + 1)]
    if paths.pop().exists():
        raise InputError(f"{listing}: has {len(paths):,} times, but there are more images")
    return Stream(str(pictures), *listed_frames(listing, times_s, paths))


def _calibration(folder: Path, number: int, request: Request) -> Calibration:
    given = request.calibration
    if given and given.suffix.lower() != ".txt":
        return replace(read_calibration(given), body_from_camera=np.eye(4))
    path = given or find_table(folder, "calib.txt")
    if path is None:
        raise missing_calibration(folder, "calib.txt")
    camera, body_from_camera = _projection(path, number)
    right = None
    if request.uses.right:
        other, body_from_right = _projection(path, number + 1)
        right = RightCamera(other, np.linalg.inv(body_from_camera) @ body_from_right)
    return Calibration(str(path), camera, body_from_camera, right=right, format="KITTI")


def _projection(path: Path, number: int) -> tuple[Camera, Array]:
    """A camera, and its place on the body."""
    # Only this camera's line is parsed, with the others left blank so that line numbers hold.
    label = re.compile(rf'\s*"?P{number}:"?[\s,;]*')
    lines = read_text(path, code_page=True).split("\n")
    kept = [label.sub("", line, 1) if label.match(line) else "" for line in lines]
    table = parse_table("\n".join(kept), str(path))
    if len(table.rows) != 1 or len(table.rows[0].cells) != 12:
        raise InputError(f"{path}: expected one line of `P{number}:` and 12 numbers")
    projection = np.reshape([table.number(table.rows[0], i) for i in range(12)], (3, 4))
    (fx, _, cx), (_, fy, cy), last_row = projection[:, :3].tolist()
    if min(fx, fy) <= 1 or last_row != [0, 0, 1]:
        raise table.error(table.rows[0], f"P{number} is not a rectified camera's projection")
    body_from_camera = np.eye(4)
    body_from_camera[:3, 3] = -np.linalg.solve(projection[:, :3], projection[:, 3])
    return Camera(0, 0, fx, fy, cx, cy), body_from_camera


def _poses_file(folder: Path) -> Path | None:
    # The folder may be a link into the dataset, or a link in it to another disk.
    places = [
        (each.parent.parent / "poses", f"{each.name}.txt") for each in (folder, folder.resolve())
    ]
    places += [(folder, "poses.txt"), (folder, f"{folder.name}.txt")]
    return next(filter(None, (find_table(*place) for place in places)), None)


def _ground_truth(path: Path | None, times_s: Array) -> Truth:
    if path is None:
        return None, []
    table = read_numbers(path, 12, "the 12 numbers of a 3x4 pose", exact=True)
    matrices = table.values.reshape(-1, 3, 4)[: len(times_s)]
    warnings = table.warnings()
    if len(table.values) != len(times_s):
        warnings.append(
            f"{path} has {len(table.values):,} poses for {len(times_s):,} times; "
            "they are paired from the first on"
        )
    poses = make_poses(matrices[:, :, :3], matrices[:, :, 3])
    return Trajectory(times_s[: len(poses)], poses), warnings
