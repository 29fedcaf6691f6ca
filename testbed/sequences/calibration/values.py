"""Calibration files: EuRoC's `sensor.yaml`, Kalibr's camera chain, and OpenCV's or ROS's."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import ImuNoise
from testbed.errors import InputError
from testbed.sequences.calibration.document import Document, read_document

_Model = Literal["radtan", "equidistant"]
_MODELS: dict[str, _Model] = {
    "none": "radtan",
    "radtan": "radtan",
    "radial-tangential": "radtan",
    "plumb_bob": "radtan",
    "rational_polynomial": "radtan",
    "equidistant": "equidistant",
    "equi": "equidistant",
    "fisheye": "equidistant",
}
_MATRIX_KEYS = ("camera_matrix", "cameraMatrix", "Camera_Matrix", "K", "mtx")
_DISTORTION_KEYS = (
    "distortion_coefficients",
    "distortion_coeffs",
    "Distortion_Coefficients",
    "dist_coeffs",
    "dist_coeff",
    "distCoeffs",
    "dist",
    "D",
)
_HEIGHT_KEYS = {"image_width": "image_height", "image_Width": "image_Height"}
NOISE_KEYS = (
    "gyroscope_noise_density",
    "gyroscope_random_walk",
    "accelerometer_noise_density",
    "accelerometer_random_walk",
)
_ROTATION_TOLERANCE = 0.01  # admits a matrix rounded to three decimals
_MAX_LEVER_M = 10.0  # further from the IMU than this, the camera's place is in millimetres
_MAX_SKEW = 1e-3  # of the focal length: under half a pixel at the image's edge


@dataclass(frozen=True, eq=False)
class Calibration:
    """What is known of the sensors. The camera's size is 0 by 0 where the source gives none."""

    source: str
    camera: Camera
    body_from_camera: Array | None = None
    time_shift_s: float = 0.0  # IMU clock minus camera clock, Kalibr's timeshift_cam_imu
    noise: ImuNoise | None = None


def read_calibration(path: Path) -> Calibration:
    """The calibration in a file of any of the formats; of `cam0` where it has several cameras."""
    document = read_document(path)
    section = document.section("cam0") if "cam0" in document else document
    if "intrinsics" in section:
        camera = _camera(section, "intrinsics", section.numbers("intrinsics", *range(4, 7)))
    elif key := section.first(*_MATRIX_KEYS):
        camera = _camera(section, key, _intrinsics_of_matrix(section, key))
    else:
        raise InputError(
            f"{path}: is not a camera calibration: it has neither `intrinsics` (Kalibr, EuRoC) "
            "nor `camera_matrix` (OpenCV, ROS)"
        )
    body_from_camera = None
    if key := section.first("T_BS", "T_imu_cam"):
        body_from_camera = read_pose(section, key)
    elif "T_cam_imu" in section:
        body_from_camera = np.linalg.inv(read_pose(section, "T_cam_imu"))
    shift_s = section.number("timeshift_cam_imu") if "timeshift_cam_imu" in section else 0.0
    return Calibration(str(path), camera, body_from_camera, shift_s, read_noise(document))


def read_noise(document: Document) -> ImuNoise | None:
    """The IMU's noise densities, if the file has them: at its top level or under `imu0`."""
    section = document.section("imu0") if "imu0" in document else document
    if not section.first(*NOISE_KEYS):
        return None
    for key in NOISE_KEYS:
        if section.number(key) <= 0:
            raise section.error(key, "must be above zero")
    return ImuNoise(*map(section.number, NOISE_KEYS))


def read_pose(document: Document, key: str) -> Array:
    """A rigid transform, with its rotation made exact."""
    pose = np.eye(4)
    numbers = document.numbers(key, 12, 16).reshape(-1, 4)
    pose[: len(numbers)] = numbers
    left, spread, right = np.linalg.svd(pose[:3, :3])
    rigid = np.abs(spread - 1).max() < _ROTATION_TOLERANCE and np.linalg.det(pose[:3, :3]) > 0
    if not rigid or not np.allclose(pose[3], (0, 0, 0, 1)):
        raise document.error(key, "is not a rotation and a translation, given row by row")
    if (lever_m := np.linalg.norm(pose[:3, 3])) > _MAX_LEVER_M:
        raise document.error(key, f"puts the sensors {lever_m:.0f} m apart; it must be in metres")
    pose[:3, :3] = left @ right
    return pose


def _intrinsics_of_matrix(document: Document, key: str) -> Array:
    fx, skew, cx, zero, fy, cy, *last_row = document.numbers(key, 9)
    if zero or last_row != [0, 0, 1]:
        raise document.error(key, "is not of the form [fx 0 cx, 0 fy cy, 0 0 1]")
    if abs(skew) > _MAX_SKEW * abs(fx):
        raise document.error(key, "has a skew, which is not supported; calibrate without one")
    return np.array([fx, fy, cx, cy])


def _camera(document: Document, key: str, intrinsics: Array) -> Camera:
    if (projection := document.word("camera_model", "pinhole")) != "pinhole":
        raise document.error("camera_model", f"is {projection!r}; only pinhole is supported")
    if len(intrinsics) != 4 or min(intrinsics[:2]) <= 1:
        raise document.error(key, "must give fx, fy, cx and cy, in pixels")
    width, height = _size(document)
    fx, fy, cx, cy = intrinsics.tolist()
    return Camera(width, height, fx, fy, cx, cy, *_distortion(document))


def _size(document: Document) -> tuple[int, int]:
    if key := document.first("resolution", "image_size", "imageSize", "cameraResolution"):
        size = document.numbers(key, 2).tolist()
    elif key := document.first(*_HEIGHT_KEYS):
        size = [document.number(key), document.number(_HEIGHT_KEYS[key])]
    else:
        return 0, 0
    if any(side < 1 or side % 1 for side in size):
        raise document.error(key, "must give the image's width and height in whole pixels")
    return int(size[0]), int(size[1])


def _distortion(document: Document) -> tuple[_Model, tuple[float, ...]]:
    fisheye = document.word("fisheye_model", "0") in ("1", "true")
    name = document.word("distortion_model", "fisheye" if fisheye else "radtan")
    if name not in _MODELS:
        raise document.error(
            "distortion_model", f"is {name!r}; supported are radtan, equidistant and none"
        )
    if name == "none":
        return "radtan", ()
    key = document.first(*_DISTORTION_KEYS)
    if key is None:
        raise document.error(
            _DISTORTION_KEYS[0], "is missing; for rectified images say `distortion_model: none`"
        )
    if _MODELS[name] == "equidistant":
        return "equidistant", tuple(document.numbers(key, 4).tolist())
    terms = document.numbers(key, 4, 5, 8, 12, 14)
    if len(terms) == 4 and not document.first("distortion_model", "fisheye_model"):
        raise document.error(
            key,
            "holds 4 terms, as both OpenCV's fisheye model and its usual one may; "
            "add `distortion_model: equidistant` or `distortion_model: radtan`",
        )
    if terms[8:].any():
        raise document.error(key, "has thin-prism or tilt terms, which are not supported")
    return "radtan", tuple(terms[:8].tolist())
