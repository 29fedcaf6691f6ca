"""Kalibr's camera chain, which OpenVINS shares, and EuRoC's `sensor.yaml`."""

import os
import re
from dataclasses import replace

import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import ImuNoise, RightCamera
from testbed.errors import InputError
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
    if "cam0" not in document:
        return replace(_read_camera_entry(document), noise=read_noise(document))
    cameras = [
        replace(_read_camera_entry(document.section("cam0")), rectified_from_camera=np.eye(4))
    ]
    while (key := f"cam{len(cameras)}") in document:
        try:
            cameras.append(_next_in_chain(document.section(key), cameras[-1]))
        except InputError:
            if len(cameras) == 1:
                raise
            break  # a further camera of a model that we lack does not spoil the first two
    right = None
    if len(cameras) > 1 and cameras[1].rectified_from_camera is not None:
        right = RightCamera(cameras[1].camera, cameras[1].rectified_from_camera)
    elif len(cameras) > 1 and all(each.body_from_camera is not None for each in cameras[:2]):
        right = model.stereo_pair(*cameras[:2]).right
    first = replace(cameras[0], rectified_from_camera=None)
    return replace(first, right=right, noise=read_noise(document), cameras=tuple(cameras))


def _next_in_chain(section: Document, before: Calibration) -> Calibration:
    """A camera with its pose from the first, where `T_cn_cnm1` leads from the one before to it."""
    camera = _read_camera_entry(section)
    if "T_cn_cnm1" not in section or before.rectified_from_camera is None:
        return camera
    before_from_camera = np.linalg.inv(model.read_pose(section, "T_cn_cnm1"))
    if camera.body_from_camera is None and before.body_from_camera is not None:
        camera = replace(camera, body_from_camera=before.body_from_camera @ before_from_camera)
    return replace(camera, rectified_from_camera=before.rectified_from_camera @ before_from_camera)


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
    topic = section.text("rostopic")
    if euroc := re.search(r"/(cam\d)/sensor\.yaml$", os.path.abspath(section.source)):
        topic = topic or f"/{euroc[1]}/image_raw"
    extrinsics = read_extrinsics(section)
    return Calibration(section.source, _camera(section), extrinsics, shift_s, topic=topic)


def _camera(section: Document) -> Camera:
    if "intrinsics" not in section and not opencv.matrix_key(section):
        raise section.error("intrinsics", "is missing, so this is not a camera calibration")
    return opencv.read_camera(section)
