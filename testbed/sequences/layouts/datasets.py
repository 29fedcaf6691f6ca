"""Datasets that are folders of images and text files, each as a description for one reader."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import RightCamera
from testbed.errors import InputError
from testbed.scoring.trajectory import Trajectory, make_poses
from testbed.sequences.calibration import (
    Calibration,
    find_calibration,
    missing_calibration,
    read_calibration,
)
from testbed.sequences.images import DEPTH_SUFFIXES, ImageFiles, files_in, listed_frames
from testbed.sequences.layouts import own_frames
from testbed.sequences.recording import Recording, Request, Stream, unused_tables
from testbed.sequences.tables.columns import find_table
from testbed.sequences.tables.frames import read_frame_list
from testbed.sequences.tables.imu import read_imu_table
from testbed.sequences.tables.truth import FrameHints, Truth, read_ground_truth
from testbed.sequences.views import prefer_aligned
from testbed.text.files import read_text
from testbed.text.numeric_table import read_numbers

_SKY_M = 1000.0  # TartanAir's sky is a sphere some kilometres away
_RIGID_TOLERANCE = 0.02


@dataclass(frozen=True)
class Dataset:
    """Where a dataset keeps its parts, and its conventions.

    A part is a glob pattern within the sequence's folder, with | between alternatives. Images are
    either listed in a `.txt` file of times and names, or numbered and taken at `rate_hz`.
    """

    name: str
    frames: str
    marks: dict[str, str] = field(default_factory=dict)  # further files, and a line of each
    right: str = ""
    depth: str = ""
    depth_scale: float = 1000.0  # units a metre
    depth_images: type[ImageFiles] = ImageFiles
    rate_hz: float = 30.0
    calibration: str = ""  # the file in which the dataset gives its undistorted camera
    published: Callable[[Path], Calibration] | None = None  # the calibration without a file
    baseline_m: float = 0.0  # to a right camera like the left one
    truth: str = "groundtruth.txt"
    pose_files: str = ""  # a 4x4 matrix for each frame, numbered like it
    # The camera's axes (right, down, forward) in the poses' frame, by the name of the truth's file.
    axes: dict[str, Array] = field(default_factory=dict)
    truth_of_camera: bool = True  # else of the IMU, if the calibration places one

    def matches(self, folder: Path) -> bool:
        """Whether a folder has this layout."""
        for pattern, start in self.marks.items():
            found = _find(folder, pattern)[:1]
            if not found or (start and not re.search(start, read_text(found[0], code_page=True))):
                return False
        return bool(_find(folder, self.frames))

    def read(self, folder: Path, request: Request) -> Recording:
        """The recording of the first camera."""
        frames = self._stream(folder, _find(folder, self.frames))
        pattern, second = self.right if request.uses.right else self.depth, None
        if (request.uses.right or request.uses.depth) and (found := _find(folder, pattern)):
            second = self._stream(folder, prefer_aligned(found), frames)
        if second and request.uses.depth and isinstance(second.images, ImageFiles):
            second = second._replace(images=self.depth_images(second.images.paths))
        calibration = self._calibration(folder, request)
        truth = next(iter(_find(folder, self.truth)), None)
        poses = [] if truth else _find(folder, self.pose_files)
        imu = find_table(folder, "imu.txt", "imu.csv")
        known = f"{_KNOWN_TABLES}|{self.calibration}|{self.pose_files}|{self.frames}"
        recording = Recording(
            self.name,
            folder.name,
            folder,
            frames,
            calibration,
            second,
            self.depth_scale,
            read_imu=partial(read_imu_table, imu) if imu else None,
            truth_source=truth or (f"{folder}/{self.pose_files}" if poses else None),
            read_truth=partial(self._truth, truth, poses, calibration),
            warnings=unused_tables(folder, truth, imu, calibration.source, *_all(folder, known)),
        )
        return replace(recording, second_expected=pattern.split("|")[0]) if pattern else recording

    def _stream(self, folder: Path, paths: list[Path], frames: Stream | None = None) -> Stream:
        """The images of a list or of numbered files. With `frames`, those that go with them."""
        if paths[0].suffix.lower() not in DEPTH_SUFFIXES:
            times_s, names, warnings = read_frame_list(paths[0])
            times_s, images, absent = listed_frames(paths[0], times_s, [folder / x for x in names])
            return Stream(str(paths[0]), times_s, images, warnings + absent)
        if frames:
            return own_frames.second_of_images(paths, None, frames)
        listing, numbers = find_table(folder, "times.txt"), own_frames.numbers_in_names(paths)
        if listing or numbers is None or own_frames.times_in_names(paths) is not None:
            return own_frames.frames_of_images(paths, listing)
        source = f"{paths[0].parent}, numbered at {self.rate_hz:g} frames a second"
        return Stream(source, np.array(numbers) / self.rate_hz, ImageFiles(paths), [])

    def _calibration(self, folder: Path, request: Request) -> Calibration:
        """The given calibration, or else a file in the folder, or else the dataset's own."""
        found, own = (
            find_calibration([folder], request.calibration),
            _find(folder, self.calibration),
        )
        if own and (found is None or Path(found.source).absolute() == own[0]):
            found = _with_companions(replace(read_calibration(own[0]), warnings=()), own[0])
        elif found is None and self.published:
            found = self.published(folder)
        elif found is None:
            raise missing_calibration(folder, self.calibration.split("|")[0])
        if self.baseline_m and found.right is None:
            left_from_right = make_poses(np.eye(3)[None], np.array([[self.baseline_m, 0, 0]]))[0]
            found = replace(found, right=RightCamera(found.camera, left_from_right))
        if self.depth_scale == 1:  # a stated unit, so that far scenes raise no doubt
            found = replace(found, depth_scale=1.0)
        return found

    def _truth(
        self,
        path: Path | None,
        pose_files: list[Path],
        calibration: Calibration,
        frames: FrameHints,
    ) -> Truth:
        if pose_files:
            truth, warnings = _read_pose_files(pose_files, frames)
        elif axes := [x for name, x in self.axes.items() if path and path.match(name)]:
            # The images cannot tell the quaternion's order while the axes are not the camera's.
            unasked = frames._replace(choose_order=lambda w_last, w_first: 0)
            truth, notes = read_ground_truth(path, unasked, scalar_first=False)
            truth = truth and _in_camera_axes(truth, axes[0])
            warnings = [note for note in notes if "has no times" not in note]  # as the format is
        else:
            truth, warnings = read_ground_truth(path, frames)
        if truth is None:
            return None, warnings
        if self.truth_of_camera and calibration.body_from_camera is not None:
            truth = truth._replace(poses=truth.poses @ np.linalg.inv(calibration.body_from_camera))
        return truth, warnings


class _TartanAirDepth(ImageFiles):
    """Metres in `.npy` files or, from version 2 on, as the four bytes of a PNG's pixel."""

    def decode(self, index: int, grey: bool) -> Array | None:
        depth = super().decode(index, grey=False)
        if depth is not None and depth.shape[2:] == (4,) and depth.dtype == np.uint8:
            depth = depth.view("<f4")[..., 0]
        if depth is None or depth.dtype.kind != "f":
            return depth
        return np.where(depth < _SKY_M, depth, 0)


def _all(folder: Path, patterns: str) -> list[Path]:
    return [path for each in patterns.split("|") for path in _find(folder, each)]


def _find(folder: Path, patterns: str) -> list[Path]:
    """The files of the first alternative that has any, in the order of their numbers."""
    for pattern in filter(None, patterns.split("|")):
        place, _, name = pattern.rpartition("/")
        suffixes = {Path(name).suffix.lower(), ".gz"} if name[-1] != "*" else DEPTH_SUFFIXES
        names = {path.name for each in (name, f"{name}.gz") for path in (folder / place).glob(each)}
        if names and (found := [x for x in files_in(folder / place, suffixes) if x.name in names]):
            return found
    return []


def _in_camera_axes(truth: Trajectory, axes: Array) -> Trajectory:
    """Axes that are left-handed come with a left-handed world, which is mirrored alike."""
    change = make_poses(axes[None], np.zeros((1, 3)))[0]
    return Trajectory(
        truth.times_s, (change.T if np.linalg.det(axes) < 0 else np.eye(4)) @ truth.poses @ change
    )


def _read_pose_files(paths: list[Path], frames: FrameHints) -> Truth:
    assert isinstance(frames.images, ImageFiles)
    numbers = own_frames.numbers_in_names(frames.images.paths) or []
    path_of = dict(zip(own_frames.numbers_in_names(paths) or [], paths, strict=False))
    poses = np.full((len(frames.times_s), 4, 4), np.nan)
    for index, number in enumerate(numbers):
        path = path_of.get(number)
        if path and not re.search("inf|nan|#IND", read_text(path, code_page=True), re.IGNORECASE):
            poses[index] = _read_matrix(path)
    return tracked_poses(str(paths[0].parent), frames.times_s, poses)


def tracked_poses(source: str, times_s: Array, poses: Array) -> Truth:
    """The poses of the frames that have one: trackers write infinity where they were lost."""
    known = np.isfinite(poses).all(axis=(1, 2))
    lost = f"{source}: {np.count_nonzero(~known):,} of {len(poses):,} frames have no true pose"
    return Trajectory(times_s[known], poses[known]), [] if known.all() else [lost]


def _read_matrix(path: Path) -> Array:
    """A rigid transform in three or four rows."""
    rows = read_numbers(path, 4, "the four numbers of a row of a pose's matrix", exact=True).values
    rotation = rows[:3, :3]
    shaped = len(rows) == 3 or (len(rows) == 4 and np.allclose(rows[3], (0, 0, 0, 1)))
    if not shaped or np.abs(rotation @ rotation.T - np.eye(3)).max() > _RIGID_TOLERANCE:
        raise InputError(f"{path}: is not a rotation and a translation, given row by row")
    left, _, right = np.linalg.svd(rotation)
    return make_poses((left @ right)[None], rows[None, :3, 3])[0]


def _with_companions(calibration: Calibration, path: Path) -> Calibration:
    """Adds ETH3D's second camera or ScanNet's depth camera, from the files beside the first's."""
    second, pose = path.with_name("calibration2.txt"), path.with_name("extrinsics_1_2.txt")
    if second.is_file() and pose.is_file():
        return replace(
            calibration, right=RightCamera(read_calibration(second).camera, _read_matrix(pose))
        )
    if (depth := path.with_name(path.name.replace("color", "depth"))) != path and depth.is_file():
        return replace(calibration, depth=RightCamera(read_calibration(depth).camera, np.eye(4)))
    return calibration


def _fixed(name: str, camera: Camera) -> Callable[[Path], Calibration]:
    return lambda folder: Calibration(f"the published calibration of {name}", camera)


def _freiburg(folder: Path) -> Calibration:
    """By the recording's name, which the list's comments keep if the folder was renamed."""
    names = f"{read_text(_find(folder, 'rgb.txt')[0], code_page=True)[:1000]} {folder.name}"
    if found := re.search(r"(?:freiburg|\bfr)([123])", names):
        return _fixed(f"freiburg{found[1]}", _FREIBURG[found[1]])(folder)
    raise missing_calibration(folder, "freiburg1, 2 or 3 in its name")


def _kinect(folder: Path) -> Calibration:
    """The one camera that 7-Scenes' authors give, and with which they found the poses."""
    warning = (
        f"{folder}: 7-Scenes' cameras were never calibrated. Its authors' 585 px is the depth "
        "camera's, to which the colour images are not registered, so errors are larger than usual"
    )
    published = _fixed("7-Scenes", Camera(640, 480, 585.0, 585.0, 320.0, 240.0))(folder)
    return replace(published, warnings=(warning,))


# The colour cameras as the benchmark's authors publish them. freiburg3's images are undistorted.
_FREIBURG = {
    "1": Camera(
        640, 480, 517.3, 516.5, 318.6, 255.3, "radtan", (0.2624, -0.9531, -0.0054, 0.0026, 1.1633)
    ),
    "2": Camera(
        640, 480, 520.9, 521.0, 325.1, 249.7, "radtan", (0.2312, -0.7849, -0.0033, -0.0001, 0.9172)
    ),
    "3": Camera(640, 480, 535.4, 539.2, 320.1, 247.6),
}
_KNOWN_TABLES = (
    "accelerometer.txt|times.txt|calibration2.txt|imu?.txt|pose_*.txt|intrinsics_depth.txt"
)
_FORWARD_RIGHT_DOWN = np.array([[0.0, 0, 1], [1, 0, 0], [0, 1, 0]])
_RIGHT_UP_FORWARD = np.diag([1.0, -1, 1])  # POV-Ray's, for which ICL-NUIM publishes a negative fy

_TUM = Dataset(
    "tum-rgbd",
    "rgb.txt",
    right="right.txt",
    depth="*depth*.txt",
    depth_scale=5000.0,
    published=_freiburg,
    truth_of_camera=False,
)
_ICL_NUIM = Dataset(
    "icl-nuim",
    "rgb/*.png",
    {"*.gt.freiburg": ""},
    depth="depth/*.png",
    depth_scale=5000.0,
    published=_fixed("ICL-NUIM", Camera(640, 480, 481.2, 480.0, 319.5, 239.5)),
    truth="*.gt.freiburg|groundtruth.txt",
    axes={"*.gt.freiburg": _RIGHT_UP_FORWARD},
)
_TARTANAIR = Dataset(
    "tartanair",
    "image_left/*_left.*",
    right="image_right/*",
    depth="depth_left/*",
    depth_scale=1.0,
    depth_images=_TartanAirDepth,
    rate_hz=10.0,
    published=_fixed("TartanAir", Camera(640, 480, 320.0, 320.0, 320.0, 240.0)),
    baseline_m=0.25,
    truth="pose_left.txt|pose_lcam_front.txt|groundtruth.txt",
    axes={"pose_*": _FORWARD_RIGHT_DOWN},
)
DATASETS = (  # the first that matches reads a folder
    _ICL_NUIM,
    replace(_ICL_NUIM, marks={"associat*.txt": r"(?m)^\W*([1-9]\d*)\W+(depth|rgb)/\1\.png"}),
    replace(
        _TUM,
        name="eth3d",
        marks={"calibration.txt": r"(?m)^\W*\d[^:=]*$"},
        right="rgb2/*|right.txt",
        calibration="calibration.txt",
        truth_of_camera=True,
    ),
    _TUM,
    _TARTANAIR,
    replace(
        _TARTANAIR,
        frames="image_lcam_front/*",
        right="image_rcam_front/*",
        depth="depth_lcam_front/*",
        published=_fixed("TartanAir V2", Camera(640, 640, 320.0, 320.0, 320.0, 320.0)),
    ),
    Dataset(
        "scannet",
        "color/*",
        {(_SCANNET := "intrinsic/intrinsic_color.txt|intrinsics_color.txt"): ""},
        depth="depth/*",
        calibration=_SCANNET,
        pose_files="pose/*.txt",
    ),
    Dataset(
        "7-scenes",
        "frame-*.color.*",
        depth="frame-*.depth.png",
        calibration="camera-intrinsics.txt|../camera-intrinsics.txt",
        published=_kinect,
        pose_files="frame-*.pose.txt",
    ),
)
