"""A ROS bag: a `.bag`, `.db3` or `.mcap` file, or a folder that holds one recording."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import RightCamera
from testbed.errors import InputError
from testbed.scoring.trajectory import Trajectory
from testbed.sequences.bags import topics
from testbed.sequences.bags.bag import (
    BAG_SUFFIXES,
    Bag,
    Series,
    StaticTransforms,
    poses_of_rows,
    read_series,
)
from testbed.sequences.bags.images import TopicImages, check_decodable
from testbed.sequences.bags.topics import info_topic
from testbed.sequences.calibration import (
    Calibration,
    find_calibration,
    from_camera_info,
    missing_calibration,
    stereo_pair,
)
from testbed.sequences.images import files_in
from testbed.sequences.layouts.euroc import EurocFolder
from testbed.sequences.recording import Recording, Request, Stream
from testbed.sequences.tables.columns import find_table
from testbed.sequences.tables.imu import ImuLog, merge
from testbed.sequences.tables.truth import Truth, read_ground_truth

_SAME_VIEW = 0.02  # of the image's size; a RealSense's colour and depth cameras differ by over 0.1
_SAME_CALIBRATION = 0.002


def matches(path: Path) -> bool:
    """Whether a path is a bag, or a folder with one."""
    if path.is_file():
        return path.suffix.lower() in BAG_SUFFIXES
    return bool(files_in(path, BAG_SUFFIXES)) or _is_ros2_folder(path)


def read(path: Path, request: Request) -> Recording:
    """The recording in the topics that are named or found. A calibration may lie beside it."""
    bag_path, warnings = _whole_bag(path)
    bag, folders = (
        Bag(bag_path),
        [bag_path, bag_path.parent] if bag_path.is_dir() else [bag_path.parent],
    )
    chosen = topics.camera_topics(bag, request)
    images = [chosen.image, *filter(None, [chosen.second])]
    for topic in images:
        check_decodable(bag.first(topic), f"{bag_path}, {topic}")
    calibration = _calibration(bag, chosen.image, folders, request)
    if chosen.second and request.uses.right:
        calibration = _with_right_camera(bag, calibration, chosen.image, chosen.second)
    elif chosen.second:
        warnings += _check_registered(bag, calibration.camera, chosen.image, chosen.second)
    files = (find_table(folder, "groundtruth.txt", "groundtruth.csv") for folder in folders)
    truth_file = next(filter(None, files), None)
    truth, notes = topics.truth_topic(bag, request.truth_topic, truth_file is not None)
    imu, imu_warnings = _imu_topics(bag, request)
    wanted = [*images, *imu, *([truth] if truth and not request.playback_only else [])]
    series = read_series(bag, wanted)
    camera_frame = series[chosen.image].frame
    if imu and request.uses.imu and calibration.body_from_camera is None:
        calibration = _with_imu_extrinsics(bag, calibration, series[imu[0]].frame, camera_frame)
    read_truth: Callable[..., Truth] = partial(read_ground_truth, truth_file)
    if truth in series:
        read_truth = partial(_truth, bag, series[truth], calibration, camera_frame)
    streams = [_stream(bag, topic, series[topic]) for topic in images]
    return Recording(
        "bag",
        path.name,
        folders[-1],
        streams[0],
        calibration,
        streams[1] if chosen.second else None,
        read_imu=partial(_imu, [series[topic] for topic in imu]) if imu else None,
        truth_source=f"{bag_path}, {truth}" if truth else truth_file,
        read_truth=read_truth,
        warnings=warnings + chosen.notes + notes + imu_warnings,
    )


def _is_ros2_folder(folder: Path) -> bool:
    stored = files_in(folder, {".db3", ".mcap", ".zstd"})
    return bool(stored) and (folder / "metadata.yaml").is_file()


def _whole_bag(path: Path) -> tuple[Path, list[str]]:
    """What to open for a path, and a warning if that is only a part of a recording."""
    if path.is_dir():
        if _is_ros2_folder(path):
            return path, []
        if len(found := files_in(path, BAG_SUFFIXES)) > 1:
            raise InputError(f"{path}: holds {len(found)} bags; give the path of one")
        return found[0], []
    if path.suffix.lower() == ".bag" or not _is_ros2_folder(path.parent):
        return path, []
    if (parts := len(files_in(path.parent, {path.suffix}))) == 1:
        return path.parent, []  # only metadata.yaml says whether the messages are compressed
    return path, [f"{path}: is one of {parts} files of a bag; give their folder to read them all"]


def _calibration(bag: Bag, topic: str, folders: list[Path], request: Request) -> Calibration:
    """The given calibration, or else one in the folders, or else that in `CameraInfo`."""
    given = request.calibration
    if given and given.absolute().match("cam0/sensor.yaml"):  # EuRoC has a file for each sensor
        return EurocFolder(given.absolute().parents[1]).calibration(given, request.uses.right)
    found = find_calibration(folders, given)
    if found is None:
        if (own := _camera_info(bag, topic)) is None:
            raise missing_calibration(
                bag.path, f"a CameraInfo beside {topic}, a file beside the bag"
            )
        return own
    with suppress(InputError):  # an uncalibrated camera's driver publishes zeros
        own = None if given else _camera_info(bag, topic)
        if own and _difference(own.camera, found.camera) > _SAME_CALIBRATION:
            note = (
                f"{found.source} is used as the calibration, and {own.source} differs from it; "
                "move the file away to use the bag's own"
            )
            return replace(found, warnings=(*found.warnings, note))
    return found


def _imu_topics(bag: Bag, request: Request) -> tuple[list[str], list[str]]:
    """The IMU's topics if it is wanted, and why there are none if it is only to be described."""
    if not (request.uses.imu or request.describing):
        return [], []
    try:
        found = topics.imu_topics(bag, request.imu_topic)
    except InputError as error:
        if request.uses.imu or request.imu_topic:
            raise
        return [], [str(error)]
    if request.uses.imu and not found:
        raise InputError(f"{bag.path}: has no topic of Imu messages; use a sensor without the IMU")
    return found, []


def _with_imu_extrinsics(bag: Bag, calibration: Calibration, imu: str, camera: str) -> Calibration:
    if imu == camera or (extrinsics := StaticTransforms(bag).between(imu, camera)) is None:
        return calibration
    return replace(calibration, body_from_camera=extrinsics)


def _stream(bag: Bag, topic: str, series: Series) -> Stream:
    times_s, order, warnings = series.in_order()
    images = TopicImages(bag.path, topic, series.recorded_ns, order)
    return Stream(series.source, times_s, images, warnings)


def _imu(series: list[Series]) -> ImuLog:
    first, *other = (ImuLog(each.source, *each.table()) for each in series)
    if not other:
        return first
    gyro, accel = first.samples[:, :4], other[0].samples[:, [0, 4, 5, 6]]
    return merge(replace(first, samples=gyro), replace(other[0], samples=accel))


def _truth(
    bag: Bag, series: Series, calibration: Calibration, camera: str, chooser: object
) -> Truth:
    """The body's poses. A message fixes the quaternion's order, so `chooser` is unused."""
    rows, warnings = series.table()
    poses, valid = poses_of_rows(rows[:, 1:])
    if lost := np.count_nonzero(~valid):
        warnings.append(f"{series.source}: ignored {lost:,} poses that have no unit quaternion")
    body_from_camera = calibration.body_from_camera
    if (moved_from_camera := StaticTransforms(bag).between(series.frame, camera)) is not None:
        extrinsics = np.eye(4) if body_from_camera is None else body_from_camera
        poses = poses @ moved_from_camera @ np.linalg.inv(extrinsics)
    else:
        taken = "camera" if body_from_camera is None else "IMU"
        warnings.append(
            f"{series.source}: its poses are taken as the {taken}'s, as no /tf_static places their "
            "frame; if they are of a marker or a vehicle, its distance from there adds to the error"
        )
    return Trajectory(rows[valid, 0], poses), warnings


def _with_right_camera(bag: Bag, calibration: Calibration, left: str, right: str) -> Calibration:
    """Adds the right camera, with extrinsics from its projection matrix or `/tf_static`."""
    if calibration.right or info_topic(bag, left) == info_topic(bag, right):
        return calibration
    ours, theirs = _camera_info(bag, left), _camera_info(bag, right)
    if ours is None or theirs is None:
        return calibration
    try:
        return replace(calibration, right=stereo_pair(ours, theirs).right)
    except InputError:
        frames = (bag.first(topic).header.frame_id for topic in (left, right))
        if (left_from_right := StaticTransforms(bag).between(*frames)) is None:
            raise
        return replace(calibration, right=RightCamera(theirs.camera, left_from_right))


def _check_registered(bag: Bag, camera: Camera, image: str, depth: str) -> list[str]:
    """Refuse depth that is seen by another camera than the images, and warn of a doubt."""
    advice = "depth must be registered (aligned) to the images, as in aligned_depth_to_color"
    frames = [bag.first(topic).header.frame_id.strip("/") for topic in (image, depth)]
    if frames[0] == frames[1] != "0":  # RealSense's own recorder calls every frame 0
        return []
    with_info = info_topic(bag, depth) != info_topic(bag, image)
    if with_info and (own := _camera_info(bag, depth)):
        if _difference(own.camera, camera) > _SAME_VIEW:
            raise InputError(f"{own.source}: is of another camera than {image}; {advice}")
        return []
    return [
        f"{bag.path}: {depth} is in the frame {frames[1]!r}, {image} in {frames[0]!r}; {advice}"
    ]


def _camera_info(bag: Bag, image: str) -> Calibration | None:
    if (topic := info_topic(bag, image)) is None:
        return None
    message = bag.first(topic)
    fields = {key: x for key, x in vars(message).items() if key not in ("header", "__msgtype__")}
    values = {key: x.tolist() if isinstance(x, np.ndarray) else x for key, x in fields.items()}
    rectified = bool(re.search(r"(?<![a-z])rect", image))
    return from_camera_info(values | {"roi": vars(message.roi)}, f"{bag.path}, {topic}", rectified)


def _difference(first: Camera, second: Camera) -> float:
    """The largest difference of focal length and principal point, as a share of the size."""

    def shares(camera: Camera, sized: Camera) -> list[float]:
        width, height = sized.width or 1, sized.height or 1
        return [camera.fx / width, camera.fy / height, camera.cx / width, camera.cy / height]

    ours = shares(first, first if first.width else second)
    theirs = shares(second, second if second.width else first)
    return float(np.abs(np.subtract(ours, theirs)).max())
