"""KITTI's odometry benchmark (`sequences/NN`), and its raw drives with their GPS and IMU."""

import re
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import ImuNoise, RightCamera
from testbed.errors import InputError
from testbed.scoring.trajectory import Trajectory, make_poses
from testbed.sequences.calibration import (
    Calibration,
    find_calibration,
    imu_noise,
    missing_calibration,
    read_calibration,
)
from testbed.sequences.images import IMAGE_SUFFIXES, files_in, listed_frames
from testbed.sequences.recording import Recording, Request, Stream, unused_tables
from testbed.sequences.tables.columns import find_table
from testbed.sequences.tables.frames import read_frame_table
from testbed.sequences.tables.imu import MIN_RATE_HZ, ImuLog
from testbed.sequences.tables.truth import Truth
from testbed.text.files import read_text
from testbed.text.numeric_table import read_numbers
from testbed.text.table import parse_table

_LEFT_CAMERAS = (0, 2)  # grey, then colour; each has the next number on its right
_RAW_CALIBRATION = "calib_cam_to_cam.txt"
_EARTH_RADIUS_M = 6378137.0
# KITTI publishes no noise for its OXTS RT3003. These are the values of GTSAM's KITTI example.
_OXTS_NOISE = ImuNoise(1.75e-4, 2.91e-6, 0.01, 1.67e-4)
_OXTS_VALUES = 30
_OXTS_IMU = [17, 18, 19, 11, 12, 13]  # wx wy wz ax ay az: in the vehicle's axes, not levelled


def matches(folder: Path) -> bool:
    """Whether a folder has either layout, or is one camera's folder of a raw drive."""
    odometry = any((folder / f"image_{number}").is_dir() for number in _LEFT_CAMERAS)
    return odometry or bool(_raw_cameras(folder))


def read(folder: Path, request: Request) -> Recording:
    """The recording of the first left camera that has what the sensor needs."""
    raw = _raw_cameras(folder)
    present = raw or [n for n in range(4) if (folder / f"image_{n}").is_dir()]
    folder = folder.parent if raw and not (folder / f"image_0{raw[0]}").is_dir() else folder
    pairs = [[n, n + 1] for n in _LEFT_CAMERAS if request.uses.right and {n, n + 1} <= {*present}]
    numbers = pairs[0] if pairs else [min(present, key=lambda n: n % 2)]
    recording = (_read_raw if raw else _read_odometry)(folder, numbers, request)
    if request.uses.right:
        names = [f"image_{'0' * bool(raw)}{number}/" for number in range(4)]
        recording.second_expected = "{1} beside {0}, or {3} beside {2}".format(*names)
    return recording


def _raw_cameras(folder: Path) -> list[int]:
    above = (find_table(parent, _RAW_CALIBRATION) for parent in folder.parents[:2])
    if re.fullmatch(r"image_0[0-3]", folder.name) and any(above):
        first = int(folder.name[-1])
        return [n for n in _raw_cameras(folder.parent) if n in (first, first | 1)]
    return [number for number in range(4) if (folder / f"image_0{number}/data").is_dir()]


def _read_odometry(folder: Path, numbers: list[int], request: Request) -> Recording:
    """The body is camera 0, whose poses the ground truth gives."""
    streams = [_stream(folder / "times.txt", folder / f"image_{n}", 6) for n in numbers]
    given, own = request.calibration, find_table(folder, "calib.txt")
    if given and given.suffix.lower() != ".txt":
        calibration = replace(read_calibration(given), body_from_camera=np.eye(4))
    elif path := given or own:
        calibration = _rig(path, [_rectified(path, f"P{number}") for number in numbers], np.eye(4))
    else:
        raise missing_calibration(folder, "calib.txt")
    listing, poses_file = find_table(folder, "times.txt"), _poses_file(folder)
    return Recording(
        "kitti",
        f"kitti-{folder.name}",
        folder,
        streams[0],
        calibration,
        streams[1] if streams[1:] else None,
        truth_source=poses_file,
        read_truth=lambda hints: _odometry_truth(poses_file, folder),
        warnings=unused_tables(folder, listing, poses_file, given, own),
    )


def _read_raw(folder: Path, numbers: list[int], request: Request) -> Recording:
    """The body is the GPS and IMU unit. The day's calibration lies in the folder above."""
    cameras = [folder / f"image_0{number}" for number in numbers]
    streams = [_stream(each / "timestamps.txt", each / "data", 10) for each in cameras]
    given, name = request.calibration, _RAW_CALIBRATION
    places = [folder, folder.parent, folder.resolve().parent]
    if given and (given.is_dir() or given.name.startswith("calib_")):
        places, given = [given if given.is_dir() else given.parent], None
    calibration, warnings = None, []
    if path := next(filter(None, (find_table(place, name) for place in places)), None):
        size = next(iter(streams[0].images.sizes().values()), None)
        calibration = _raw_calibration(path, numbers, size)
    if other := find_calibration([] if path else [folder], given):
        if other.body_from_camera is None and calibration:
            other = replace(other, body_from_camera=calibration.body_from_camera)
        calibration = other
    if calibration is None:
        raise missing_calibration(folder, f"{name} in the folder above, from the day's calib.zip")
    oxts = folder / "oxts"
    # A synchronised drive keeps only the samples at the frames; its twin has all, at 100 Hz.
    fast = folder.with_name(re.sub("_sync$", "_extract", folder.name)) / "oxts"
    has_oxts, placed = (oxts / "data").is_dir(), calibration.body_from_camera is not None
    if has_oxts and not placed:
        warnings.append(
            f"{oxts}: is not used as ground truth, as calib_imu_to_velo.txt and "
            "calib_velo_to_cam.txt, which place it, are missing"
        )
    noise = _OXTS_NOISE
    with suppress(InputError):
        noise = imu_noise(calibration, folder)
    recording = Recording(
        "kitti-raw",
        folder.name,
        folder,
        streams[0],
        calibration if calibration.noise else replace(calibration, noise=noise),
        streams[1] if streams[1:] else None,
        warnings=warnings,
    )
    if has_oxts:
        recording.read_imu = partial(_oxts_imu, fast if fast.is_dir() else oxts)
    if has_oxts and placed:
        recording.truth_source, recording.read_truth = oxts, lambda hints: _oxts_truth(oxts)
    return recording


def _times(path: Path, repeats: bool = False) -> tuple[Path, Array, Array, list[str]]:
    """The table that was found, its rising times, each one's row, and warnings."""
    if (listing := find_table(path.parent, path.name)) is None:
        raise InputError(f"{path}: the frames' times are missing")
    table = read_frame_table(listing, "one time", repeats)
    return listing, table.times_s, table.rows, table.warnings


def _stream(times: Path, pictures: Path, digits: int) -> Stream:
    listing, times_s, rows, warnings = _times(times)
    suffix = next((path.suffix for path in files_in(pictures, IMAGE_SUFFIXES)), ".png")
    if (pictures / f"{len(rows):0{digits}d}{suffix}").exists():
        raise InputError(f"{listing}: has {len(rows):,} times, but there are more images")
    paths = [pictures / f"{row:0{digits}d}{suffix}" for row in rows]
    times_s, images, absent = listed_frames(listing, times_s, paths)
    return Stream(str(pictures), times_s, images, warnings + absent)


def _numbers(path: Path, key: str, count: int) -> Array | None:
    """The numbers after a key, or None if no line has it."""
    # Only this key's line is parsed, with the others left blank so that line numbers hold.
    label = re.compile(rf'\s*"?{key}(:"?|"?\s)[\s,;]*')
    lines = read_text(path, code_page=True).split("\n")
    kept = [label.sub("", line, 1) if label.match(line) else "" for line in lines]
    if not any(map(label.match, lines)):
        return None
    table = parse_table("\n".join(kept), str(path))
    if len(table.rows) != 1 or len(table.rows[0].cells) != count:
        raise InputError(f"{path}: expected one line of `{key}:` and {count} numbers")
    return np.array([table.number(table.rows[0], column) for column in range(count)])


def _required(path: Path, key: str, count: int) -> Array:
    if (numbers := _numbers(path, key, count)) is None:
        raise InputError(f"{path}: expected one line of `{key}:` and {count} numbers")
    return numbers


def _pinhole(path: Path, key: str, matrix: Array) -> Camera:
    (fx, _, cx), (_, fy, cy), last_row = matrix.tolist()
    if min(fx, fy) <= 1 or last_row != [0, 0, 1]:
        raise InputError(
            f"{path}: {key} is not a rectified camera's projection, nor a camera matrix"
        )
    return Camera(0, 0, fx, fy, cx, cy)


def _rectified(path: Path, key: str) -> tuple[Camera, Array]:
    """A camera, and its pose in the rectified frame of camera 0."""
    projection = _required(path, key, 12).reshape(3, 4)
    camera, pose = _pinhole(path, key, projection[:, :3]), np.eye(4)
    pose[:3, 3] = -np.linalg.solve(projection[:, :3], projection[:, 3])
    return camera, pose


def _rigid(path: Path, rotation_key: str, translation_key: str | None) -> Array:
    left, spread, right = np.linalg.svd(_required(path, rotation_key, 9).reshape(3, 3))
    if np.abs(spread - 1).max() > 0.01:
        raise InputError(f"{path}: {rotation_key} is not a rotation")
    shift = _required(path, translation_key, 3) if translation_key else np.zeros(3)
    return make_poses((left @ right)[None], shift[None])[0]


def _rig(
    path: Path, cameras: list[tuple[Camera, Array]], body_from_first: Array | None
) -> Calibration:
    """The calibration of cameras with their poses in a frame of camera 0."""
    (camera, pose), *others = cameras
    right = [RightCamera(other, np.linalg.inv(pose) @ there) for other, there in others]
    body_from_camera = None if body_from_first is None else body_from_first @ pose
    return Calibration(
        str(path), camera, body_from_camera, right=next(iter(right), None), format="KITTI"
    )


def _raw_calibration(path: Path, numbers: list[int], size: tuple[int, int] | None) -> Calibration:
    """For a `sync` drive's rectified images or, by their size, an `extract` drive's raw ones."""
    raw_size = _numbers(path, f"S_0{numbers[0]}", 2)
    unrectified = raw_size is not None and tuple(raw_size) == size
    cameras = []
    for name in (f"0{number}" for number in numbers):
        if unrectified:
            camera = _pinhole(path, f"K_{name}", _required(path, f"K_{name}", 9).reshape(3, 3))
            camera = replace(camera, distortion=tuple(_required(path, f"D_{name}", 5).tolist()))
            pose = np.linalg.inv(_rigid(path, f"R_{name}", f"T_{name}"))
        else:
            camera, pose = _rectified(path, f"P_rect_{name}")
        if (own := _numbers(path, f"S_{'' if unrectified else 'rect_'}{name}", 2)) is not None:
            camera = replace(camera, width=round(own[0]), height=round(own[1]))
        cameras.append((camera, pose))
    links = [find_table(path.parent, f"calib_{x}.txt") for x in ("velo_to_cam", "imu_to_velo")]
    if not (links[0] and links[1]):
        return _rig(path, cameras, None)
    first_from_body = _rigid(links[0], "R", "T") @ _rigid(links[1], "R", "T")
    if not unrectified:
        first_from_body = _rigid(path, "R_rect_00", None) @ first_from_body
    return _rig(path, cameras, np.linalg.inv(first_from_body))


def _poses_file(folder: Path) -> Path | None:
    # The folder may be a link into the dataset, or a link in it to another disk.
    places = [
        (each.parent.parent / "poses", f"{each.name}.txt") for each in (folder, folder.resolve())
    ]
    places += [(folder, "poses.txt"), (folder, f"{folder.name}.txt")]
    return next(filter(None, (find_table(*place) for place in places)), None)


def _odometry_truth(path: Path | None, folder: Path) -> Truth:
    if path is None:
        return None, []
    _, times_s, rows, _ = _times(folder / "times.txt")
    table = read_numbers(path, 12, "the 12 numbers of a 3x4 pose", exact=True)
    warnings, known = table.warnings(), rows < len(table.values)
    if len(table.values) != len(times_s):
        warnings.append(
            f"{path} has {len(table.values):,} poses for {len(times_s):,} times; "
            "they are paired from the first on"
        )
    matrices = table.values.reshape(-1, 3, 4)[rows[known]]
    return Trajectory(times_s[known], make_poses(matrices[:, :, :3], matrices[:, :, 3])), warnings


def _oxts(folder: Path) -> tuple[Array, Array, list[str]]:
    """Times, the values of each, and warnings. There is a file for each sample."""
    _, times_s, rows, warnings = _times(folder / "timestamps.txt", repeats=True)
    paths = [folder / "data" / f"{row:010d}.txt" for row in rows]
    present = [index for index, path in enumerate(paths) if path.is_file()]
    values = []
    for path in (paths[index] for index in present):
        found = read_numbers(
            path, _OXTS_VALUES, f"the {_OXTS_VALUES} values of an OXTS sample", exact=True
        )
        if len(found.values) != 1 or abs(found.values[0, 0]) >= 90:
            raise InputError(f"{path}: expected one OXTS sample, which begins with its latitude")
        values.append(found.values[0])
    if not values:
        raise InputError(f"{folder / 'data'}: holds none of the samples that timestamps.txt lists")
    return times_s[present], np.array(values), warnings


def _oxts_truth(folder: Path) -> Truth:
    """East, north and up from the first position, by the Mercator projection of KITTI's own kit."""
    from scipy.spatial.transform import Rotation

    times_s, values, warnings = _oxts(folder)
    latitudes, longitudes = np.radians(values[:, :2]).T
    radius_m = _EARTH_RADIUS_M * np.cos(latitudes[0])
    north_m = radius_m * np.arcsinh(np.tan(latitudes))
    positions = np.column_stack([radius_m * longitudes, north_m, values[:, 2]])
    rotations = Rotation.from_euler("xyz", values[:, 3:6]).as_matrix()
    return Trajectory(times_s, make_poses(rotations, positions - positions[0])), warnings


def _oxts_imu(folder: Path) -> ImuLog:
    times_s, values, warnings = _oxts(folder)
    log = ImuLog(str(folder), np.column_stack([times_s, values[:, _OXTS_IMU]]), warnings)
    if log.rate_hz < MIN_RATE_HZ:
        raise InputError(
            f"{folder}: has {log.rate_hz:.3g} samples a second, too few for an IMU; unpack the "
            "drive's unsynced `_extract` download beside this folder, as it has 100"
        )
    return log
