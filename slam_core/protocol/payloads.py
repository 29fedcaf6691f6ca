"""The SLAM's messages, and their plain encoding: keyframes, corrections, IMU samples and rigs."""

from dataclasses import astuple, dataclass
from typing import Final

import numpy as np

from slam_core.arrays import Array
from slam_core.errors import MessageError
from slam_core.map import DESCRIPTOR_BYTES
from slam_core.protocol.layout import Layout, pack, require_rigid, unpack
from slam_core.protocol.reference_depths import REFERENCE_DEPTHS
from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import ImuNoise, Rig, RightCamera

MAX_FEATURES = 10_000  # a keyframe has about 500
FIRST_FOREIGN_ID = 1 << 31  # from here on, a landmark's id is the edge's for another device's
MAX_IMAGE_SIDE_PX = 8192
_PIXEL_STEPS = 65535  # across the image's longer side
_MODELS: Final = ("radtan", "equidistant")


@dataclass(frozen=True)
class KeyframeMessage:
    """One keyframe, and its anchor: a keyframe that the edge has, as the device sees it now.

    The edge places the new one relative to the anchor, so corrections still under way do no harm.
    """

    keyframe_id: int
    time_s: float
    map_id: int
    gravity_aligned: bool
    pose: Array
    motion: Array  # velocity and IMU biases
    anchor_id: int  # -1 if there is none
    anchor_pose: Array
    anchor_landmarks: Array  # with the next, the anchor's reference depths
    anchor_distances: Array
    landmarks: Array
    pixels: Array  # in steps of `pixel_step_px`
    shapes: Array  # see `slam_core.sensors.lens`
    distances: Array  # of the landmarks; zero if not yet triangulated
    descriptors: Array  # of the first so many features
    inverse_depths: Array | None = None  # as measured, zero for none; only if the rig measures any
    views: Array | None = None  # keyframes that see each landmark; for the uplink, and never sent


_KEYFRAME: Layout = {
    "keyframe_id": ("<u4", ()),
    "time_s": ("<f8", ()),
    "map_id": ("<u4", ()),
    "gravity_aligned": ("u1", ()),
    "pose": ("<f8", (4, 4)),
    "motion": ("<f4", (9,)),
    "anchor_id": ("<i8", ()),
    "anchor_pose": ("<f8", (4, 4)),
    "anchor_landmarks": ("<u4", (REFERENCE_DEPTHS,)),
    "anchor_distances": ("<f4", (REFERENCE_DEPTHS,)),
    "landmarks": ("<u4", ("n",)),
    "pixels": ("<u2", ("n", 2)),
    "shapes": ("u1", ("n",)),
    "distances": ("<f2", ("n",)),
    "descriptors": ("u1", ("m", DESCRIPTOR_BYTES)),
    "inverse_depths": ("<f2", ("n",)),
}
KEYFRAME_HEADER_BYTES = 740  # at most; then so much a feature, and its descriptor
FEATURE_BYTES = 11
DEPTH_HEADER_BYTES, DEPTH_BYTES = 32, 2  # what measured depths add to those two


@dataclass(frozen=True)
class MapCorrection:
    """The keyframes that changed on the edge, and pairs that it found to show the same place."""

    keyframe_ids: Array
    map_ids: Array
    gravity_aligned: Array
    poses: Array
    motions: Array
    reference_landmarks: Array
    reference_distances: Array
    loops: Array


_CORRECTION: Layout = {
    "keyframe_ids": ("<u4", ("n",)),
    "map_ids": ("<u4", ("n",)),
    "gravity_aligned": ("u1", ("n",)),
    "poses": ("<f8", ("n", 4, 4)),
    "motions": ("<f4", ("n", 9)),
    "reference_landmarks": ("<u4", ("n", REFERENCE_DEPTHS)),
    "reference_distances": ("<f4", ("n", REFERENCE_DEPTHS)),
    "loops": ("<u4", ("m", 2)),
}
_IMU: Layout = {"times_s": ("<f8", ("n",)), "readings": ("<f4", ("n", 6))}
_CAMERA: Layout = {
    "size": ("<u4", (2,)),
    "intrinsics": ("<f8", (4,)),
    "model": ("u1", ()),
    "distortion": ("<f8", ("n",)),
}
_RIGHT_CAMERA: Layout = {
    **{f"right_{name}": field for name, field in _CAMERA.items()},
    "right_distortion": ("<f8", ("k",)),
    "left_from_right": ("<f8", (4, 4)),
}
_RIG: Layout = {
    **_CAMERA,
    "body_from_camera": ("<f8", (4, 4)),
    "imu": ("<f8", ("m", 4)),
    **_RIGHT_CAMERA,  # only with one
    "depth": ("u1", ()),  # only if true
}


def pixel_step_px(camera: Camera) -> float:
    """The resolution at which pixels travel."""
    return max(camera.width, camera.height) / _PIXEL_STEPS


def keyframe_bytes(features: int, with_depths: bool) -> int:
    """An upper bound of a plain keyframe's size."""
    depth_bytes = with_depths * (DEPTH_HEADER_BYTES + DEPTH_BYTES * features)
    return int(KEYFRAME_HEADER_BYTES + (FEATURE_BYTES + DESCRIPTOR_BYTES) * features + depth_bytes)


def encode_keyframe(message: KeyframeMessage) -> bytes:
    return pack(_KEYFRAME, vars(message))


def decode_keyframe(payload: bytes) -> KeyframeMessage:
    arrays = unpack("keyframe", _KEYFRAME, payload, optional=["inverse_depths"])
    landmarks = arrays["landmarks"]
    require_rigid("keyframe", arrays["pose"], arrays["anchor_pose"])
    if not len(arrays["descriptors"]) <= len(landmarks) <= MAX_FEATURES:
        raise MessageError(f"keyframe: over {MAX_FEATURES} features, or fewer than descriptors")
    if len(set(landmarks.tolist())) < len(landmarks):
        raise MessageError("keyframe: it sees a landmark twice")
    return KeyframeMessage(**arrays)


def encode_correction(correction: MapCorrection) -> bytes:
    return pack(_CORRECTION, vars(correction))


def decode_correction(payload: bytes) -> MapCorrection:
    arrays = unpack("correction", _CORRECTION, payload)
    require_rigid("correction", arrays["poses"])
    return MapCorrection(**arrays)


def encode_imu(samples: Array) -> bytes:
    return pack(_IMU, {"times_s": samples[:, 0], "readings": samples[:, 1:]})


def decode_imu(payload: bytes) -> Array:
    arrays = unpack("IMU samples", _IMU, payload)
    return np.column_stack([arrays["times_s"], arrays["readings"]])


def quantise_imu(samples: Array) -> Array:
    """The samples at the plain encoding's precision, and checked as decoded ones are."""
    return decode_imu(encode_imu(samples))


def quantise_correction(correction: MapCorrection) -> MapCorrection:
    """The correction at the plain encoding's precision, and checked as a decoded one is."""
    return decode_correction(encode_correction(correction))


def encode_rig(rig: Rig) -> bytes:
    values = dict.fromkeys(_RIG) | _camera_values(rig.camera, "")
    values |= {"body_from_camera": rig.body_from_camera, "depth": rig.depth or None}
    values["imu"] = astuple(rig.imu) if rig.imu else ()
    if rig.right:
        values |= _camera_values(rig.right.camera, "right_")
        values["left_from_right"] = rig.right.left_from_right
    return pack(_RIG, values)


def decode_rig(payload: bytes) -> Rig:
    arrays = unpack("calibration", _RIG, payload, optional=[*_RIGHT_CAMERA, "depth"])
    require_rigid("calibration", arrays["body_from_camera"])
    if (arrays["imu"] < 0).any():
        raise MessageError("calibration: bad IMU noise")
    imu = ImuNoise(*arrays["imu"][0].tolist()) if len(arrays["imu"]) else None
    right = None
    if arrays.keys() & _RIGHT_CAMERA.keys():
        if _RIGHT_CAMERA.keys() - arrays.keys():
            raise MessageError("calibration: the right camera is incomplete")
        require_rigid("calibration", arrays["left_from_right"])
        right = RightCamera(_camera_from(arrays, "right_"), arrays["left_from_right"])
    depth = bool(arrays.get("depth", False))
    return Rig(_camera_from(arrays, ""), arrays["body_from_camera"], imu, right, depth)


def _camera_values(camera: Camera, prefix: str) -> dict[str, object]:
    return {
        f"{prefix}size": (camera.width, camera.height),
        f"{prefix}intrinsics": (camera.fx, camera.fy, camera.cx, camera.cy),
        f"{prefix}model": _MODELS.index(camera.model),
        f"{prefix}distortion": camera.distortion,
    }


def _camera_from(arrays: dict[str, Array], prefix: str) -> Camera:
    (width, height), (fx, fy, cx, cy), model, distortion = (
        np.asarray(arrays[prefix + name]).tolist() for name in _CAMERA
    )
    if not (min(width, height) > 0 and max(width, height) <= MAX_IMAGE_SIDE_PX):
        raise MessageError(f"calibration: images must be 1 to {MAX_IMAGE_SIDE_PX} pixels a side")
    if min(fx, fy) <= 0 or model >= len(_MODELS):
        raise MessageError("calibration: bad focal length or camera model")
    return Camera(width, height, fx, fy, cx, cy, _MODELS[model], tuple(distortion))
