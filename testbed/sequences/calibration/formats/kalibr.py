"""Kalibr's camera chain, which OpenVINS shares, and EuRoC's `sensor.yaml`."""

from dataclasses import replace

import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import ImuNoise, RightCamera
from testbed.sequences.calibration import model
from testbed.sequences.calibration.document import Document
from testbed.sequences.calibration.formats import opencv
from testbed.sequences.calibration.model import Calibration

NOISE_KEYS = (
    "gyroscope_noise_density",
    "gyroscope_random_walk",
    "accelerometer_noise_density",
    "accelerometer_random_walk",
)


def matches(document: Document) -> bool:
    if "cam0" in document:
        return True
    return "intrinsics" in document and opencv.matrix_key(document) is None


def read(document: Document) -> Calibration:
    first = _read_camera_entry(document.section("cam0") if "cam0" in document else document)
    first = replace(first, noise=read_noise(document))
    if "cam1" not in document:
        return first
    section = document.section("cam1")
    if "T_cn_cnm1" in section:  # from the camera before this one, to this one
        left_from_right = np.linalg.inv(model.read_pose(section, "T_cn_cnm1"))
        return replace(first, right=RightCamera(_camera(section), left_from_right))
    second = _read_camera_entry(section)
    if first.body_from_camera is None or second.body_from_camera is None:
        return first
    return model.stereo_pair(first, second)


def read_noise(document: Document) -> ImuNoise | None:
    """The IMU's noise densities, if the file has them: at its top level or under `imu0`."""
    section = document.section("imu0") if "imu0" in document else document
    return model.read_noise_keys(section, *NOISE_KEYS)


def read_extrinsics(section: Document) -> Array | None:
    """`body_from_camera`, under any of the names that these tools give it."""
    if key := section.first("T_BS", "T_imu_cam"):
        return model.read_pose(section, key)
    if "T_cam_imu" in section:
        return np.linalg.inv(model.read_pose(section, "T_cam_imu"))
    return None


def _read_camera_entry(section: Document) -> Calibration:
    shift_s = section.number("timeshift_cam_imu", 0.0)
    return Calibration(section.source, _camera(section), read_extrinsics(section), shift_s)


def _camera(section: Document) -> Camera:
    if "intrinsics" not in section and not opencv.matrix_key(section):
        raise section.error("intrinsics", "is missing, so this is not a camera calibration")
    return opencv.read_camera(section)
