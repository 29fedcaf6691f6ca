"""Reads a calibration, whichever tool wrote it.

Each family of tools has a module here with `matches(document)` and `read(document)`.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.sequences.calibration.document import Document, read_document
from testbed.sequences.calibration.formats import (
    advio,
    basalt,
    colmap,
    kalibr,
    matrix,
    opencv,
    orb_slam,
    vins,
    zed,
)
from testbed.sequences.calibration.model import Calibration
from testbed.sequences.unknown import what_it_is

_OPENCV = "OpenCV or ROS"
_FORMATS = {
    "Kalibr, OpenVINS or EuRoC": kalibr,
    "ORB-SLAM or stella_vslam": orb_slam,
    "VINS": vins,
    "Basalt": basalt,
    "ADVIO": advio,
    "ZED": zed,
    "COLMAP": colmap,
    "camera matrix": matrix,
    _OPENCV: opencv,
}


def format_of(document: Document) -> str | None:
    """The name of the format, if the document describes a camera."""
    return next((name for name, module in _FORMATS.items() if module.matches(document)), None)


def read_calibration(path: Path) -> Calibration:
    """The calibration in a file. Of several cameras, the first two are the left and the right."""
    document = read_document(path)
    if (name := format_of(document)) is None:
        if what := what_it_is(path):
            raise InputError(f"{path}: is not a calibration that can be read: it {what}")
        if document.first("imu0", *kalibr.NOISE_KEYS):
            raise InputError(
                f"{path}: is not a camera calibration but an IMU's; keep it beside the camera's "
                "file, and give that one"
            )
        raise InputError(
            f"{path}: is not a camera calibration of a known format ({'; '.join(_FORMATS)}). "
            "The shortest has `intrinsics: [fx, fy, cx, cy]` and `distortion_model: none`"
        )
    calibration: Calibration = _FORMATS[name].read(document)
    if name == _OPENCV:  # people add Kalibr's keys to such a file, to use it with an IMU
        calibration = replace(
            calibration,
            body_from_camera=kalibr.read_extrinsics(document),
            time_shift_s=document.number("timeshift_cam_imu", 0.0),
        )
    if calibration.noise is None:
        noise = kalibr.read_noise(document)
        calibration = replace(calibration, noise=noise, noise_is_discrete=False)
    return replace(calibration, format=name)


def from_camera_info(
    values: Mapping[str, Any], source: str, rectified: bool = False
) -> Calibration:
    """The calibration in a `CameraInfo` message, given by ROS's field names.

    ROS publishes the same message beside the raw and the rectified images, so the caller says which
    it has.
    """
    calibration = opencv.read_one(Document(source, dict(values)), rectified)
    return replace(calibration, format="ROS CameraInfo")
