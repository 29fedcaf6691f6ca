"""Basalt's `calibration.json`: lists with an entry for each camera, under `value0`."""

from dataclasses import replace

import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import ImuNoise
from testbed.sequences.calibration import model
from testbed.sequences.calibration.document import Document
from testbed.sequences.calibration.model import Calibration, Model

_MODELS: dict[str, Model] = {"pinhole": "radtan", "pinhole-radtan8": "radtan", "kb4": "equidistant"}
# The models that are a plain pinhole when these terms are zero, as converters write them.
_PINHOLE_WITHOUT = {"ds": ("xi", "alpha"), "eucm": ("alpha",), "ucm": ("alpha",)}
# Densities, despite their names, for each axis.
_NOISE_KEYS = ("gyro_noise_std", "gyro_bias_std", "accel_noise_std", "accel_bias_std")


def matches(document: Document) -> bool:
    return isinstance(document.entries.get("value0"), dict)


def read(document: Document) -> Calibration:
    root = document.section("value0")
    first, *others = (
        _read_camera_entry(root, number) for number in list(root.items("intrinsics").entries)[:2]
    )
    noise = None
    if root.first(*_NOISE_KEYS):
        densities = [float(root.numbers(key, 1, 3).max()) for key in _NOISE_KEYS]
        noise = ImuNoise(*densities) if min(densities) > 0 else None
    warnings = tuple(
        f"{document.source}: {key} corrects the raw IMU samples, and is not applied."
        for key, count in (("calib_accel_bias", 9), ("calib_gyro_bias", 12))
        if key in root and root.numbers(key, count)[3:].any()  # the first three are the bias
    )
    return replace(
        model.stereo_pair(first, others[0]) if others else first,
        time_shift_s=root.number("cam_time_offset_ns", 0.0) / 1e9,
        noise=noise,
        warnings=warnings,
    )


def _read_camera_entry(root: Document, number: str) -> Calibration:
    size = model.read_size(root.items("resolution"), number) if "resolution" in root else (0, 0)
    camera = _camera(root.items("intrinsics").section(number), size)
    body_from_camera = (
        _pose(root.items("T_imu_cam").section(number)) if "T_imu_cam" in root else None
    )
    return Calibration(root.source, camera, body_from_camera)


def _camera(entry: Document, size: tuple[int, int]) -> Camera:
    name, values = entry.word("camera_type", ""), entry.section("intrinsics")
    if name in _PINHOLE_WITHOUT and not any(map(values.number, _PINHOLE_WITHOUT[name])):
        name = "pinhole"
    if name not in _MODELS:
        raise model.unsupported(entry, "camera_type", name)
    intrinsics = map(values.number, ("fx", "fy", "cx", "cy"))
    distortion = model.read_named_terms(values, _MODELS[name])
    return model.make_camera(values, "fx", intrinsics, size, distortion)


def _pose(entry: Document) -> Array:
    from scipy.spatial.transform import Rotation

    quaternion = [entry.number(f"q{axis}") for axis in "xyzw"]
    if abs(np.linalg.norm(quaternion) - 1) > 0.01:
        raise entry.error("qw", "is part of a quaternion whose length is not 1")
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_quat(quaternion).as_matrix()
    pose[:3, 3] = [entry.number(f"p{axis}") for axis in "xyz"]
    return model.checked_pose(entry, "px", pose)
