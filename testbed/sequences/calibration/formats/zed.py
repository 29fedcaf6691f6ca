"""Stereolabs' `SN*.conf`: a left and a right section for each resolution, and one for the pair."""

from dataclasses import replace

import cv2
import numpy as np

from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import RightCamera
from testbed.errors import InputError
from testbed.sequences.calibration import model
from testbed.sequences.calibration.document import Document
from testbed.sequences.calibration.model import Calibration

_SIZES = {
    "2k": (2208, 1242),
    "fhd": (1920, 1080),
    "hd": (1280, 720),
    "vga": (672, 376),
    "fhd1200": (1920, 1200),
    "svga": (960, 600),
    "4k": (3840, 2160),
    "qhdplus": (3200, 1800),
}


def matches(document: Document) -> bool:
    return any(f"left_cam_{mode}" in document for mode in _SIZES)


def read(document: Document) -> Calibration:
    modes = tuple(_read_mode(document, mode) for mode in _SIZES if f"left_cam_{mode}" in document)
    warning = (
        f"{document.source} describes the raw images. The ZED's SDK exports rectified ones unless "
        "asked otherwise, and those need the intrinsics that it reports for them."
    )
    return replace(modes[0], modes=modes, warnings=(warning,))


def _read_mode(document: Document, mode: str) -> Calibration:
    left, right = (_camera(document, side, mode) for side in ("left", "right"))
    stereo = document.section("stereo")
    offsets_mm = [stereo.number(stereo.first(f"{x}_{mode}") or x, 0.0) for x in ("ty", "tz")]
    rotation = [stereo.number(f"{axis}_{mode}") for axis in ("rx", "cv", "rz")]
    right_from_left = np.eye(4)  # OpenCV's R and T, whose x is the baseline's negative
    right_from_left[:3, :3] = cv2.Rodrigues(np.array(rotation))[0]
    right_from_left[:3, 3] = np.array([-stereo.positive("baseline"), *offsets_mm]) / 1e3
    return Calibration(
        document.source, left, right=RightCamera(right, np.linalg.inv(right_from_left))
    )


def _camera(document: Document, side: str, mode: str) -> Camera:
    values = terms = document.section(f"{side}_cam_{mode}")
    if "k1" not in values:  # later models give the terms once, for all resolutions
        terms = document.section(f"{side}_disto")
    if "k2" not in terms:
        raise InputError(f"{document.source}: {terms.prefix}k2 is missing")
    fisheye = "k4" in terms and "p1" not in terms
    distortion = model.read_named_terms(terms, "equidistant" if fisheye else "radtan")
    intrinsics = map(values.number, ("fx", "fy", "cx", "cy"))
    return model.make_camera(values, "fx", intrinsics, _SIZES[mode], distortion)
