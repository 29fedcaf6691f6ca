"""What OpenCV's samples and scripts write, and ROS's `camera_info`, which builds on it."""

from dataclasses import replace

import numpy as np

from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import RightCamera
from testbed.sequences.calibration import model
from testbed.sequences.calibration.document import Document
from testbed.sequences.calibration.model import Calibration, Distortion

_MATRIX_KEYS = ("camera_matrix", "cameraMatrix", "Camera_Matrix", "K", "k", "mtx")
_DISTORTION_KEYS = (
    "distortion_coefficients",
    "distortion_coeffs",
    "Distortion_Coefficients",
    "dist_coeffs",
    "dist_coeff",
    "distCoeffs",
    "dist",
    "D",
    "d",
)
_SIZE_KEYS = {
    "resolution": None,
    "image_size": None,
    "imageSize": None,
    "cameraResolution": None,
    "image_width": "image_height",
    "image_Width": "image_Height",
    "width": "height",
}
_PROJECTION_KEYS = ("projection_matrix", "P", "p")
_RECTIFICATION_KEYS = ("rectification_matrix", "R", "r")
# The matrix and the terms of each camera of `stereoCalibrate`, as scripts name them.
_PAIR_KEYS = {
    "M1": ("D1", "M2", "D2"),
    "K1": ("D1", "K2", "D2"),
    "cameraMatrix1": ("distCoeffs1", "cameraMatrix2", "distCoeffs2"),
}


def matrix_key(document: Document) -> str | None:
    return document.first(*_MATRIX_KEYS)


def matches(document: Document) -> bool:
    return bool(document.first(*_MATRIX_KEYS, *_PAIR_KEYS)) or _has_two_sections(document)


def read(document: Document) -> Calibration:
    if _has_two_sections(document):
        return model.stereo_pair(*(read_one(document.section(side)) for side in ("left", "right")))
    if matrix_key(document):
        return read_one(document)
    return _read_pair(document, str(document.first(*_PAIR_KEYS)))


def read_one(document: Document, rectified: bool = False) -> Calibration:
    """One camera. With `rectified`, as its images are once ROS has rectified them."""
    camera, rectified_pose = read_camera(document), None
    key = document.first(*_PROJECTION_KEYS)
    if key and (projection := document.numbers(key, 12))[0] > 0:
        rotation_key = None if rectified else document.first(*_RECTIFICATION_KEYS)
        rotation_key = (
            rotation_key if rotation_key and document.numbers(rotation_key, 9).any() else None
        )
        rectified_pose = model.rectified_pose(
            document, rotation_key, -projection[3] / projection[0]
        )
        if rectified:
            intrinsics, size = model.read_matrix(document, key, 4), (camera.width, camera.height)
            camera = model.make_camera(document, key, intrinsics, size, model.UNDISTORTED)
    return Calibration(
        document.source, _cropped_and_binned(camera, document), rectified_from_camera=rectified_pose
    )


def read_camera(document: Document) -> Camera:
    """A camera with a matrix, or with Kalibr's list of `intrinsics`."""
    if (projection := document.word("camera_model", "pinhole")) != "pinhole":
        raise model.unsupported(document, "camera_model", projection)
    if "intrinsics" in document:
        key, intrinsics = "intrinsics", document.numbers("intrinsics", *range(4, 7))
    else:
        key = str(matrix_key(document))
        intrinsics = model.read_matrix(document, key)
    distortion = _distortion(document, document.first(*_DISTORTION_KEYS) or _DISTORTION_KEYS[0])
    return model.make_camera(document, key, intrinsics, _size(document), distortion)


def _has_two_sections(document: Document) -> bool:
    sides = [document.entries.get(side) for side in ("left", "right")]
    return all(isinstance(side, dict) and side.keys() & _MATRIX_KEYS for side in sides)


def _read_pair(document: Document, left_key: str) -> Calibration:
    left_terms, right_key, right_terms = _PAIR_KEYS[left_key]
    left, right = (
        model.make_camera(
            document,
            key,
            model.read_matrix(document, key),
            _size(document),
            _distortion(document, terms),
        )
        for key, terms in ((left_key, left_terms), (right_key, right_terms))
    )
    if not document.first("R", "T"):
        return Calibration(document.source, left)
    left_from_right = np.linalg.inv(model.read_pose(document, "R", "T"))
    return Calibration(document.source, left, right=RightCamera(right, left_from_right))


def _size(document: Document) -> tuple[int, int]:
    key = document.first(*_SIZE_KEYS)
    return model.read_size(document, key, _SIZE_KEYS[key]) if key else (0, 0)


def _distortion(document: Document, key: str) -> Distortion:
    fisheye = document.word("fisheye_model", "0") in ("1", "true")
    name = document.word("distortion_model", "fisheye" if fisheye else "radtan") or "radtan"
    if "distortion_model" in document and key in document and document.is_empty(key):
        return model.UNDISTORTED  # ROS leaves the list empty for an ideal camera
    distortion = model.read_distortion(document, key, name, "distortion_model")
    if len(distortion[1]) == 4 and not document.first("distortion_model", "fisheye_model"):
        raise document.error(
            key,
            "holds 4 terms, as both OpenCV's fisheye model and its usual one may; "
            "add `distortion_model: equidistant` or `distortion_model: radtan`",
        )
    return distortion


def _cropped_and_binned(camera: Camera, document: Document) -> Camera:
    """Applies ROS's `roi` and `binning`, since its calibration is of the whole sensor."""
    left, top, width, height = 0.0, 0.0, float(camera.width), float(camera.height)
    if "roi" in document and (region := document.section("roi")).number("width", 0.0):
        left, top, width, height = map(region.number, ("x_offset", "y_offset", "width", "height"))
    binning_x, binning_y = (
        max(document.number(key, 1.0), 1.0) for key in ("binning_x", "binning_y")
    )
    return replace(
        camera,
        width=int(width // binning_x),
        height=int(height // binning_y),
        fx=camera.fx / binning_x,
        fy=camera.fy / binning_y,
        cx=(camera.cx - left - (binning_x - 1) / 2) / binning_x,
        cy=(camera.cy - top - (binning_y - 1) / 2) / binning_y,
    )
