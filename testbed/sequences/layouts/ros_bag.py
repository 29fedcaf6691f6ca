"""A ROS bag: a `.bag`, `.db3` or `.mcap` file, or a folder that holds one recording."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.scoring.trajectory import Trajectory
from testbed.sequences.bags import topics
from testbed.sequences.bags.bag import (
    BAG_SUFFIXES,
    Bag,
    Series,
    files_of,
    poses_of_rows,
    read_series,
)
from testbed.sequences.bags.cameras import choose_cameras
from testbed.sequences.bags.images import TopicImages
from testbed.sequences.bags.realsense import open_bag
from testbed.sequences.calibration import Calibration, find_calibration, imu_topic
from testbed.sequences.images import files_in
from testbed.sequences.layouts.euroc import EurocFolder
from testbed.sequences.recording import Recording, Request, Stream
from testbed.sequences.tables.columns import find_table
from testbed.sequences.tables.imu import ImuLog, merge
from testbed.sequences.tables.truth import Truth, read_ground_truth


def matches(path: Path) -> bool:
    """Whether a path is a bag, or a folder with one."""
    return (
        path.suffix.lower() in BAG_SUFFIXES
        if path.is_file()
        else bool(files_in(path, BAG_SUFFIXES))
    )


def read(path: Path, request: Request) -> Recording:
    """The recording in the topics that are named or found. A calibration may lie beside it."""
    bag_path, warnings = _whole_bag(path)
    bag = open_bag(bag_path)
    folders = [bag_path, bag_path.parent] if bag_path.is_dir() else [bag_path.parent]
    topics.check_has_images(bag)
    chosen, calibration = choose_cameras(bag, _calibration_file(folders, request), request)
    images = [chosen.image, *filter(None, [chosen.second])]
    files = (find_table(folder, "groundtruth.txt", "groundtruth.csv") for folder in folders)
    truth_file = next(filter(None, files), None)
    truth, notes = topics.truth_topic(bag, request.truth_topic, truth_file is not None)
    imu, imu_warnings = _imu_topics(bag, request, calibration, folders[-1])
    wanted = [*images, *imu, *([truth] if truth and not request.playback_only else [])]
    series = read_series(bag, wanted)
    camera_frame = bag.frame_of(chosen.image)
    # Without an inertial sensor, a ground truth of an unknown frame is taken as the camera's.
    inertial = request.uses.imu or not (truth or truth_file)
    unplaced = imu and inertial and calibration.body_from_camera is None
    if unplaced and (imu_frame := bag.frame_of(imu[0])) != camera_frame:
        calibration = replace(calibration, body_from_camera=bag.between(imu_frame, camera_frame))
    read_truth: Callable[..., Truth] = partial(read_ground_truth, truth_file)
    if truth and truth in series:
        moved_from_camera = bag.between(bag.frame_of(truth), camera_frame)
        read_truth = partial(_truth, series[truth], calibration, moved_from_camera)
    streams = [_stream(bag, topic, series[topic]) for topic in images]
    return Recording(
        "bag",
        path.name,
        folders[-1],
        streams[0],
        calibration,
        streams[1] if chosen.second else None,
        bag.depth_scale(images[-1]),
        second_expected=topics.second_expected(bag, request),
        read_imu=partial(_imu, [series[topic] for topic in imu]) if imu else None,
        truth_source=f"{bag_path}, {truth}" if truth else truth_file,
        read_truth=read_truth,
        warnings=warnings + bag.warnings + chosen.notes + notes + imu_warnings,
    )


def _whole_bag(path: Path) -> tuple[Path, list[str]]:
    """What to open for a path, and a warning if that is only a part of a recording."""
    folder = path if path.is_dir() else path.parent
    described = (folder / "metadata.yaml").is_file()
    if path.is_dir():
        files = files_of(path)
        return (path if described or len(files) > 1 else files[0]), []
    if path.suffix.lower() == ".bag" or not described:
        return path, []
    if (parts := len(files_in(folder, {path.suffix}))) == 1:
        return (folder if len(files_in(folder, BAG_SUFFIXES)) == 1 else path), []
    return path, [f"{path}: is one of {parts} files of a bag; give their folder to read them all"]


def _calibration_file(folders: list[Path], request: Request) -> Calibration | None:
    given = request.calibration
    if given and given.absolute().match("cam0/sensor.yaml"):  # EuRoC has a file for each sensor
        return EurocFolder(given.absolute().parents[1]).calibration(given, request.uses.right)
    return find_calibration(folders, given)


def _imu_topics(
    bag: Bag, request: Request, calibration: Calibration, root: Path
) -> tuple[list[str], list[str]]:
    """The IMU's topics if it is wanted, and warnings. The calibration's own IMU comes first."""
    if not (request.uses.imu or request.describing):
        return [], []
    named = f"/{(imu_topic(calibration, root) or '').strip('/')}"
    own = next((topic for topic in bag.of_kind("Imu") if f"/{topic}".endswith(named)), None)
    try:
        found = topics.imu_topics(bag, request.imu_topic or own)
    except InputError as error:
        if request.uses.imu or request.imu_topic:
            raise
        return [], [str(error)]
    if request.uses.imu and not found:
        raise InputError(f"{bag.path}: has no topic of Imu messages; use a sensor without the IMU")
    if own and own not in found:
        return found, [f"{calibration.source}: is calibrated with {own}, but {found[0]} is used"]
    return found, []


def _stream(bag: Bag, topic: str, series: Series) -> Stream:
    times_s, order, warnings = series.in_order()
    return Stream(
        series.source, times_s, TopicImages(bag, topic, series.positions, order), warnings
    )


def _imu(series: list[Series]) -> ImuLog:
    first, *other = (ImuLog(each.source, *each.table()) for each in series)
    if not other:
        return first
    gyro, accel = first.samples[:, :4], other[0].samples[:, [0, 4, 5, 6]]
    return merge(replace(first, samples=gyro), replace(other[0], samples=accel))


def _truth(
    series: Series, calibration: Calibration, moved_from_camera: Array | None, hints: object
) -> Truth:
    """The body's poses. A message fixes the quaternion's order, so `hints` is unused."""
    rows, warnings = series.table()
    poses, valid = poses_of_rows(rows[:, 1:])
    if lost := np.count_nonzero(~valid):
        warnings.append(f"{series.source}: ignored {lost:,} poses that have no unit quaternion")
    body_from_camera = calibration.body_from_camera
    if moved_from_camera is not None:
        extrinsics = np.eye(4) if body_from_camera is None else body_from_camera
        poses = poses @ moved_from_camera @ np.linalg.inv(extrinsics)
    else:
        taken = "camera" if body_from_camera is None else "IMU"
        warnings.append(
            f"{series.source}: its poses are taken as the {taken}'s, as no /tf_static places their "
            "frame; if they are of a marker or a vehicle, its distance from there adds to the error"
        )
    return Trajectory(rows[valid, 0], poses), warnings
