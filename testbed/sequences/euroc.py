"""The EuRoC layout, which TUM-VI and rendered sequences share."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.scoring.trajectory import Trajectory
from testbed.sequences.calibration import (
    Calibration,
    find_calibration,
    missing_calibration,
    read_document,
    read_noise,
    read_pose,
)
from testbed.sequences.images import listed_frames
from testbed.sequences.sequence import Recording
from testbed.sequences.tables import Truth, find_table, read_frame_list, read_ground_truth

_TRUTH_TABLES = ("state_groundtruth_estimate0/data.csv", "mocap0/data.csv")


class EurocFolder:
    """The files of one sequence, given its folder or the `mav0` in it."""

    def __init__(self, folder: Path) -> None:
        self.sensors = folder / "mav0" if (folder / "mav0").is_dir() else folder
        self.root = self.sensors.parent if self.sensors.name == "mav0" else folder
        self.imu_file = find_table(self.sensors, "imu0/data.csv")

    def frame_list(self) -> Path:
        """The table of frame times."""
        if path := find_table(self.sensors, "cam0/data.csv"):
            return path
        raise InputError(f"{self.sensors / 'cam0/data.csv'}: the list of frames is missing")

    def calibration(self, given: Path | None) -> Calibration:
        """The given or the folder's own calibration, with the IMU as the body."""
        folders = [self.sensors / "cam0", self.root, self.root / "dso"]
        calibration = find_calibration(folders, given)
        if calibration is None:
            raise missing_calibration(self.root, "mav0/cam0/sensor.yaml or a Kalibr camchain*.yaml")
        if calibration.body_from_camera is None and (own := find_calibration(folders, None)):
            calibration = replace(own, source=calibration.source, camera=calibration.camera)
        imu_sensor = self.sensors / "imu0/sensor.yaml"
        if calibration.noise is None and imu_sensor.is_file():
            calibration = replace(calibration, noise=read_noise(read_document(imu_sensor)))
        source = Path(calibration.source)
        if source.name == "sensor.yaml" and calibration.body_from_camera is not None:
            imu_from_camera = np.linalg.inv(self._place("imu0")) @ calibration.body_from_camera
            calibration = replace(calibration, body_from_camera=imu_from_camera)
        return calibration

    def ground_truth(self) -> Truth:
        """The IMU's true poses, if there are any, and warnings."""
        table = find_table(self.sensors, *_TRUTH_TABLES)
        path = table or find_table(self.root, "groundtruth.txt")
        truth, warnings = read_ground_truth(path)
        if truth is None:
            return None, warnings
        times_s, poses = truth
        marker = self._place(table.parent.name) if table else np.eye(4)
        return Trajectory(times_s, poses @ (np.linalg.inv(marker) @ self._place("imu0"))), warnings

    def _place(self, sensor: str) -> Array:
        """A sensor's pose on the vehicle. In EuRoC itself the IMU's is the identity."""
        path = self.sensors / sensor / "sensor.yaml"
        if path.is_file() and "T_BS" in (document := read_document(path)):
            return read_pose(document, "T_BS")
        return np.eye(4)


def matches(folder: Path) -> bool:
    """Whether a folder has this layout."""
    return (folder / "mav0").is_dir() or (folder / "cam0" / "data").is_dir()


def read(folder: Path, calibration: Path | None) -> Recording:
    """The recording of the first camera."""
    files = EurocFolder(folder)
    listing = files.frame_list()
    times_s, names, warnings = read_frame_list(listing)
    pictures = listing.parent / "data"
    if not pictures.is_dir():
        raise InputError(
            f"{pictures}: the folder of images is missing; for a motion without images, "
            "`adaptslam render` makes them"
        )
    times_s, images, absent = listed_frames(listing, times_s, [pictures / name for name in names])
    return Recording(
        files.root.name,
        times_s,
        images,
        files.calibration(calibration),
        files.imu_file,
        files.ground_truth,
        warnings + absent,
    )
