"""What a calibration holds, and the checks of its parts that every format shares."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import ImuNoise, RightCamera
from testbed.errors import InputError
from testbed.sequences.calibration.document import Document

Model = Literal["radtan", "equidistant"]
Distortion = tuple[Model, tuple[float, ...]]
UNDISTORTED: Distortion = ("radtan", ())

_MODELS: dict[str, Model] = {
    "none": "radtan",
    "radtan": "radtan",
    "radial-tangential": "radtan",
    "plumb_bob": "radtan",
    "rational_polynomial": "radtan",
    "equidistant": "equidistant",
    "equi": "equidistant",
    "fisheye": "equidistant",
    "kannala_brandt": "equidistant",
    # RealSense's names. Its SDK projects with the three of Brown and Conrady as OpenCV does, but
    # for the product of the radial and the tangential terms.
    "brown conrady": "radtan",
    "modified brown conrady": "radtan",
    "inverse brown conrady": "radtan",
    "kannala brandt4": "equidistant",
}
_ROTATION_TOLERANCE = 0.01  # admits a matrix rounded to three decimals
_MAX_LEVER_M = 10.0  # further from each other than this, the sensors' places are in millimetres
_MAX_SKEW = 1e-3  # of the focal length: under half a pixel at the image's edge


@dataclass(frozen=True, eq=False)
class Calibration:
    """What is known of the sensors. The camera's size is 0 by 0 where the source gives none."""

    source: str
    camera: Camera
    body_from_camera: Array | None = None
    time_shift_s: float = 0.0  # IMU clock minus camera clock, Kalibr's timeshift_cam_imu
    noise: ImuNoise | None = None
    right: RightCamera | None = None
    depth_scale: float | None = None  # units of a depth image in a metre
    format: str = ""
    warnings: tuple[str, ...] = ()
    noise_is_discrete: bool = False  # per-sample deviations; `imu_noise` makes densities
    rectified_from_camera: Array | None = None  # its pose in a stereo pair, as ROS gives it
    depth: RightCamera | None = None  # the depth camera, if its images are not registered
    topic: str | None = None  # of the images that were calibrated
    imu_topic: str | None = None
    cameras: tuple["Calibration", ...] = ()  # each camera alone, where a file has several
    modes: tuple["Calibration", ...] = ()  # one for each resolution, where a file has several


def stereo_pair(left: Calibration, right: Calibration) -> Calibration:
    """The first calibration, with the second as its right camera."""
    for name in ("body_from_camera", "rectified_from_camera"):
        here, there = getattr(left, name), getattr(right, name)
        if here is not None and there is not None and (here[:3, 3] != there[:3, 3]).any():
            paired = RightCamera(right.camera, np.linalg.inv(here) @ there)
            return replace(left, right=paired, cameras=(left, right))
    raise InputError(
        f"{right.source}: does not say where the right camera sits beside the left one: it needs "
        "a pose (T_BS, T_cam_imu), or the baseline in its projection matrix"
    )


def make_camera(
    document: Document,
    key: str,
    intrinsics: Iterable[float],
    size: tuple[int, int],
    distortion: Distortion,
) -> Camera:
    """A camera from fx, fy, cx and cy. An error names `key`."""
    values = [float(each) for each in intrinsics]
    if len(values) == 4 and values[0] > 1 > -1 > values[1]:
        raise document.error(key, "has a negative fy, as ICL-NUIM publishes it; remove the sign")
    if len(values) != 4 or min(values[:2]) <= 1:
        raise document.error(key, "must give fx, fy, cx and cy, in pixels")
    fx, fy, cx, cy = values
    if all(size) and not (0 < cx < size[0] and 0 < cy < size[1]):
        raise document.error(
            key,
            f"puts the principal point at ({cx:g}, {cy:g}), outside the {size[0]}x{size[1]} image",
        )
    return Camera(*size, fx, fy, cx, cy, *distortion)


def unsupported(document: Document, key: str, name: str) -> InputError:
    """The error for a camera model that we lack."""
    return document.error(
        key,
        f"is {name!r}, a camera model that is not supported; calibrate as a pinhole with "
        "radial-tangential distortion, or as an equidistant (Kannala-Brandt) fisheye",
    )


def read_size(document: Document, width_key: str, height_key: str | None = None) -> tuple[int, int]:
    """Width and height, from two keys or from one; 0 by 0 if there are none."""
    if width_key not in document and height_key not in document.entries:
        return 0, 0
    size = (
        [document.number(width_key), document.number(height_key)]
        if height_key
        else document.numbers(width_key, 2).tolist()
    )
    if any(side < 1 or side % 1 for side in size):
        raise document.error(width_key, "must give the image's width and height in whole pixels")
    return int(size[0]), int(size[1])


def read_matrix(document: Document, key: str, columns: int = 3) -> Array:
    """fx, fy, cx and cy from a camera matrix, or from a projection matrix of four columns."""
    matrix = document.numbers(key, 3 * columns).reshape(3, columns)[:, :3]
    fx, skew, cx, zero, fy, cy, *last_row = matrix.ravel()
    if not matrix.any():
        raise document.error(key, "is all zero: the camera was never calibrated")
    if zero or last_row != [0, 0, 1]:
        raise document.error(key, "is not of the form [fx 0 cx, 0 fy cy, 0 0 1]")
    if abs(skew) > _MAX_SKEW * abs(fx):
        raise document.error(key, "has a skew, which is not supported; calibrate without one")
    return np.array([fx, fy, cx, cy])


def read_distortion(document: Document, key: str, name: str, name_key: str) -> Distortion:
    """The terms under `key`, in OpenCV's order, of the model that `name_key` calls `name`."""
    if name not in _MODELS:
        raise unsupported(document, name_key, name)
    if name == "none":
        return UNDISTORTED
    if key not in document:
        raise document.error(key, "is missing; for rectified images say `distortion_model: none`")
    if _MODELS[name] == "equidistant":
        terms = document.numbers(key, 4, 5)  # some drivers pad with a zero
        if terms[4:].any():
            raise document.error(key, "holds 5 numbers, but a fisheye has 4")
        return "equidistant", tuple(terms[:4].tolist())
    terms = document.numbers(key, 4, 5, 8, 12, 14)
    if terms[8:].any():
        raise document.error(key, "has thin-prism or tilt terms, which are not supported")
    return "radtan", tuple(terms[:8].tolist())


def read_named_terms(document: Document, model: Model, prefix: str = "") -> Distortion:
    """Terms that stand under their own names. Those that are left out are zero."""
    names = "k1 k2 p1 p2 k3 k4 k5 k6" if model == "radtan" else "k1 k2 k3 k4"
    keys = [prefix + name for name in names.split()]
    while keys and keys[-1] not in document:
        keys.pop()
    return model, tuple(document.number(key, 0.0) for key in keys)


def read_noise_keys(document: Document, *keys: str) -> ImuNoise | None:
    """The noise under four keys in the order of `ImuNoise`, if the file has any of them."""
    return ImuNoise(*map(document.positive, keys)) if document.first(*keys) else None


def read_pose(document: Document, key: str, translation_key: str | None = None) -> Array:
    """A rigid transform: a matrix, or a rotation matrix and a translation."""
    pose = np.eye(4)
    if translation_key:
        pose[:3, :3] = document.numbers(key, 9).reshape(3, 3)
        pose[:3, 3] = document.numbers(translation_key, 3)
    else:
        numbers = document.numbers(key, 12, 16).reshape(-1, 4)
        pose[: len(numbers)] = numbers
    return checked_pose(document, key, pose, translation_key)


def checked_pose(
    document: Document, key: str, pose: Array, translation_key: str | None = None
) -> Array:
    """The pose with its rotation made exact, unless it is no rigid transform in metres."""
    left, spread, right = np.linalg.svd(pose[:3, :3])
    rigid = np.abs(spread - 1).max() < _ROTATION_TOLERANCE and np.linalg.det(pose[:3, :3]) > 0
    if not rigid or not np.allclose(pose[3], (0, 0, 0, 1)):
        raise document.error(key, "is not a rotation and a translation, given row by row")
    if (lever_m := np.linalg.norm(pose[:3, 3])) > _MAX_LEVER_M:
        raise document.error(
            translation_key or key, f"puts the sensors {lever_m:.0f} m apart; it must be in metres"
        )
    pose[:3, :3] = left @ right
    return pose


def rectified_pose(document: Document, rotation_key: str | None, baseline_m: float) -> Array:
    """`rectified_from_camera` of a camera that is `baseline_m` right of the first."""
    pose = np.eye(4)
    pose[0, 3] = baseline_m
    if rotation_key is None:
        return pose
    pose[:3, :3] = document.numbers(rotation_key, 9).reshape(3, 3)
    return checked_pose(document, rotation_key, pose)
