"""The settings of ORB-SLAM2 and ORB-SLAM3, and those of stella_vslam, which grew out of them."""

from dataclasses import replace

from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import RightCamera
from testbed.sequences.calibration import model
from testbed.sequences.calibration.document import Document
from testbed.sequences.calibration.model import Calibration, Model

_MODELS: dict[str, Model] = {
    "pinhole": "radtan",
    "perspective": "radtan",
    "rectified": "radtan",
    "kannalabrandt8": "equidistant",
    "fisheye": "equidistant",
}
_MODEL_KEYS = ("Camera.type", "Camera.model")
_DEPTH_KEYS = (
    "DepthMapFactor",
    "RGBD.DepthMapFactor",
    "Preprocessing.depthmap_factor",
    "Camera.depthmap_factor",
    "depthmap_factor",
)
_NOISE_KEYS = ("IMU.NoiseGyro", "IMU.GyroWalk", "IMU.NoiseAcc", "IMU.AccWalk")  # densities
# The matrix, terms and rectifying rotation of each camera as recorded.
_RAW_KEYS = (("{}.K", "{}.D", "{}.R"), ("LEFT", "RIGHT"))
_STELLA_RAW_KEYS = (
    ("StereoRectifier.K_{}", "StereoRectifier.D_{}", "StereoRectifier.R_{}"),
    ("left", "right"),
)


def matches(document: Document) -> bool:
    return bool(document.flattened().first("Camera.fx", "Camera1.fx", *_MODEL_KEYS))


def read(document: Document) -> Calibration:
    document = document.flattened()
    extrinsics_key, depth_key = document.first("IMU.T_b_c1", "Tbc"), document.first(*_DEPTH_KEYS)
    calibration = Calibration(
        document.source,
        _camera(document, "Camera1." if "Camera1.fx" in document else "Camera."),
        model.read_pose(document, extrinsics_key) if extrinsics_key else None,
        noise=model.read_noise_keys(document, *_NOISE_KEYS),
        depth_scale=document.positive(depth_key) if depth_key else None,
    )
    if key := document.first("Stereo.T_c1_c2", "Tlr"):
        right = RightCamera(_camera(document, "Camera2."), model.read_pose(document, key))
        return replace(calibration, right=right)
    return _with_baseline(document, calibration)


def _with_baseline(document: Document, calibration: Calibration) -> Calibration:
    """Adds a rectified pair's right camera. A depth camera's virtual baseline is ignored."""
    camera = calibration.camera
    key = document.first("Stereo.b", "Camera.bf", "Camera.focal_x_baseline")
    if not key or not document.number(key) or (calibration.depth_scale or 1) != 1:
        return calibration
    baseline_m = document.positive(key) / (1 if key == "Stereo.b" else camera.fx)
    for patterns, sides in (_RAW_KEYS, _STELLA_RAW_KEYS):
        if patterns[0].format(sides[0]) in document:
            left, right = (
                _raw(document, [each.format(side) for each in patterns], calibration, offset_m)
                for side, offset_m in zip(sides, (0, baseline_m), strict=True)
            )
            warning = (
                f"{document.source} describes the cameras both as recorded and as rectified. "
                f"The images are taken to be as recorded; if they are rectified, remove "
                f"{patterns[0].format(sides[0])}."
            )
            return replace(model.stereo_pair(left, right), warnings=(warning,))
    left_from_right = model.checked_pose(
        document, key, model.rectified_pose(document, None, baseline_m)
    )
    return replace(calibration, right=RightCamera(camera, left_from_right))


def _raw(document: Document, keys: list[str], base: Calibration, offset_m: float) -> Calibration:
    matrix, terms, rotation = keys
    name = document.word("StereoRectifier.model", "perspective")
    name = "radtan" if name == "perspective" else name
    distortion = model.read_distortion(document, terms, name, "StereoRectifier.model")
    size, intrinsics = (base.camera.width, base.camera.height), model.read_matrix(document, matrix)
    return replace(
        base,
        camera=model.make_camera(document, matrix, intrinsics, size, distortion),
        rectified_from_camera=model.rectified_pose(document, rotation, offset_m),
    )


def _camera(document: Document, prefix: str) -> Camera:
    key = document.first(*_MODEL_KEYS) or _MODEL_KEYS[0]
    if (name := document.word(key, "pinhole")) not in _MODELS:
        raise model.unsupported(document, key, name)
    distortion = model.read_named_terms(document, _MODELS[name], prefix)
    sides = ("cols", "rows") if "Camera.cols" in document else ("width", "height")
    return model.make_camera(
        document,
        f"{prefix}fx",
        [document.number(prefix + each) for each in ("fx", "fy", "cx", "cy")],
        model.read_size(document, *(f"Camera.{side}" for side in sides)),
        model.UNDISTORTED if name == "rectified" else distortion,
    )
