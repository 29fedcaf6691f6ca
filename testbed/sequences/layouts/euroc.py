"""The EuRoC layout, which TUM-VI and rendered sequences share."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.scoring.trajectory import Trajectory
from testbed.sequences.calibration import (
    Calibration,
    find_calibration,
    missing_calibration,
    ownership,
    read_calibration,
    read_document,
    read_noise,
    read_pose,
    stereo_pair,
)
from testbed.sequences.images import listed_frames
from testbed.sequences.recording import Recording, Request, Stream, not_used, unused_tables
from testbed.sequences.tables.columns import find_table
from testbed.sequences.tables.frames import read_frame_list
from testbed.sequences.tables.imu import read_imu_table
from testbed.sequences.tables.truth import FrameHints, Truth, read_ground_truth
from testbed.sequences.views import prefer_aligned

_TRUTH_TABLES = ("state_groundtruth_estimate0/data.csv", "mocap0/data.csv")
# V1_01_easy starts within this minute. The recomputed ground truth has a pose for each frame.
_V1_01_START_S = (1403715260.0, 1403715320.0)
_PUBLISHED_STEP_S = 0.005


class EurocFolder:
    """The files of one sequence, given its folder or the `mav0` in it."""

    def __init__(self, folder: Path) -> None:
        self.sensors = folder / "mav0" if (folder / "mav0").is_dir() else folder
        self.root = self.sensors.parent if self.sensors.name == "mav0" else folder
        self.imu_file = find_table(self.sensors, "imu0/data.csv")
        self.truth_file = find_table(self.sensors, *_TRUTH_TABLES) or find_table(
            self.root, "groundtruth.txt"
        )

    def frame_list(self, sensor: str = "cam0") -> Path:
        """The table of a camera's times."""
        if path := find_table(self.sensors, f"{sensor}/data.csv"):
            return path
        raise InputError(f"{self.sensors / sensor / 'data.csv'}: the list of frames is missing")

    def stream(self, sensor: str) -> Stream:
        """A camera's images."""
        listing = self.frame_list(sensor)
        times_s, names, warnings = read_frame_list(listing)
        pictures = listing.parent / "data"
        if not pictures.is_dir():
            raise InputError(
                f"{pictures}: the folder of images is missing; for a motion without images, "
                "`adaptslam render` makes them"
            )
        times_s, images, absent = listed_frames(listing, times_s, [pictures / x for x in names])
        return Stream(str(listing), times_s, images, warnings + absent)

    def calibration(self, given: Path | None, stereo: bool = False) -> Calibration:
        """The given or the folder's own calibration, with the IMU as the body."""
        folders = [self.sensors / "cam0", self.root, self.root / "dso"]
        calibration = find_calibration(folders, given)
        if calibration is None:
            raise missing_calibration(self.root, "mav0/cam0/sensor.yaml or a Kalibr camchain*.yaml")
        if calibration.body_from_camera is None and (own := find_calibration(folders, None)):
            calibration = replace(
                calibration,
                body_from_camera=own.body_from_camera,
                time_shift_s=own.time_shift_s,
                noise=own.noise,
                right=calibration.right or own.right,
            )
        right_sensor = self.sensors / "cam1/sensor.yaml"
        if stereo and calibration.right is None and right_sensor.is_file():
            calibration = stereo_pair(calibration, read_calibration(right_sensor))
        imu_sensor = self.sensors / "imu0/sensor.yaml"
        if calibration.noise is None and imu_sensor.is_file():
            calibration = replace(calibration, noise=read_noise(read_document(imu_sensor)))
        source = Path(calibration.source)
        if source.name == "sensor.yaml" and calibration.body_from_camera is not None:
            imu_from_camera = (
                np.linalg.inv(self._sensor_pose("imu0")) @ calibration.body_from_camera
            )
            calibration = replace(calibration, body_from_camera=imu_from_camera)
        return calibration

    def ground_truth(self, hints: FrameHints | None = None) -> Truth:
        """The IMU's true poses, if there are any, and warnings."""
        path = self.truth_file
        of_sensor = path is not None and path.parent != self.root
        truth, warnings = read_ground_truth(path, hints, scalar_first=of_sensor)
        if path is None or truth is None:
            return None, warnings
        times_s, poses = truth
        marker = self._sensor_pose(path.parent.name) if of_sensor else np.eye(4)
        poses = poses @ (np.linalg.inv(marker) @ self._sensor_pose("imu0"))
        return Trajectory(times_s, poses), warnings + _published_v1_01(path, times_s)

    def _sensor_pose(self, sensor: str) -> Array:
        """A sensor's pose on the vehicle. In EuRoC itself the IMU's is the identity."""
        path = self.sensors / sensor / "sensor.yaml"
        if path.is_file() and "T_BS" in (document := read_document(path)):
            return read_pose(document, "T_BS")
        return np.eye(4)


def matches(folder: Path) -> bool:
    """Whether a folder has this layout."""
    return (folder / "mav0").is_dir() or (folder / "cam0" / "data").is_dir()


def read(folder: Path, request: Request) -> Recording:
    """The recording of `cam0`, with `cam1` as the right camera and `depth0` as depth."""
    files = EurocFolder(folder)
    frames, second = files.stream("cam0"), None
    depths = prefer_aligned(sorted(x.parent.name for x in files.sensors.glob("*depth*/data.csv*")))
    sensor = "cam1" if request.uses.right else next(iter(depths), "depth0")
    if (request.uses.right or request.uses.depth) and (files.sensors / sensor).is_dir():
        second = files.stream(sensor)
    calibration = files.calibration(request.calibration, request.uses.right)
    right = "/cam1/image_raw" if request.uses.right else None
    calibration = ownership.for_topics(calibration, "/cam0/image_raw", right)
    return Recording(
        "euroc",
        files.root.name,
        files.root,
        frames,
        calibration,
        second,
        second_expected=f"mav0/{sensor}/",
        read_imu=partial(read_imu_table, files.imu_file) if files.imu_file else None,
        truth_source=files.truth_file,
        read_truth=files.ground_truth,
        warnings=_unused(files, calibration),
    )


def _unused(files: EurocFolder, calibration: Calibration) -> list[str]:
    warnings = unused_tables(files.root, files.truth_file, calibration.source)
    if files.truth_file:
        return warnings
    trackers = (files.sensors / name for name in ("vicon0", "leica0", "gt", "groundtruth"))
    advice = f". The ground truth is looked for in {' and '.join(_TRUTH_TABLES)}"
    return warnings + not_used(files.sensors, filter(Path.is_dir, trackers), advice)


def _published_v1_01(path: Path, times_s: Array) -> list[str]:
    if not _V1_01_START_S[0] < times_s[0] < _V1_01_START_S[1] or len(times_s) < 2:
        return []
    if np.median(np.diff(times_s)) > 2 * _PUBLISHED_STEP_S:
        return []
    return [
        f"{path}: seems to be the published ground truth of V1_01, which lies 35 mm from the one "
        "that OpenVINS recomputed, and with which this project's figures were measured; "
        "errors against the two do not compare"
    ]
