"""ORB-SLAM3's settings file, from a sequence's own calibration."""

import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from testbed.sequences.sequence import Sequence

# What no calibration gives is as in ORB-SLAM3's settings for EuRoC, KITTI and TUM RGB-D.
_EXTRACTOR = {"scaleFactor": 1.2, "nLevels": 8, "iniThFAST": 20, "minThFAST": 7}
_FEATURES, _STEREO_FEATURES, _WIDE_FEATURES = 1000, 1200, 2000
_WIDE_PX = 1000
_STEREO_NEAR_BASELINES, _DEPTH_NEAR_BASELINES, _DEPTH_BASELINE_M = 60.0, 40.0, 0.077
# It demands these even with the viewer off.
_VIEWER = (
    "KeyFrameSize KeyFrameLineWidth GraphLineWidth PointSize CameraSize CameraLineWidth "
    "ViewpointX ViewpointY ViewpointZ ViewpointF"
)
_MODELS = {
    "radtan": ("PinHole", ("k1", "k2", "p1", "p2", "k3")),
    "equidistant": ("KannalaBrandt8", ("k1", "k2", "k3", "k4")),
}

Value = str | int | float | Array


def settings_text(sequence: Sequence) -> str:
    """The file in the format of version 1.0."""
    camera = sequence.rig.camera
    features = _STEREO_FEATURES if sequence.rig.right else _FEATURES
    values: dict[str, Value] = {
        "File.version": "1.0",
        "Camera.type": _MODELS[camera.model][0],
        "Camera.width": camera.width,
        "Camera.height": camera.height,
        "Camera.fps": round(_rate_hz(sequence.times_s)),
        "Camera.RGB": 1,
        **_lens("Camera1", camera),
        **_second(sequence),
        **_imu(sequence),
        "ORBextractor.nFeatures": _WIDE_FEATURES if camera.width > _WIDE_PX else features,
        **{f"ORBextractor.{key}": value for key, value in _EXTRACTOR.items()},
        **{f"Viewer.{key}": 1.0 for key in _VIEWER.split()},
    }
    return "%YAML:1.0\n" + "".join(f"{key}: {_written(value)}\n" for key, value in values.items())


def _lens(name: str, camera: Camera) -> dict[str, Value]:
    terms = _MODELS[camera.model][1]
    if any(camera.distortion[len(terms) :]):
        raise SystemExit(f"ORB-SLAM3 has no distortion terms beyond {', '.join(terms)}")
    values = {key: getattr(camera, key) for key in ("fx", "fy", "cx", "cy")}
    values |= dict.fromkeys(terms, 0) | dict(zip(terms, camera.distortion, strict=False))
    return {f"{name}.{key}": float(value) for key, value in values.items()}


def _second(sequence: Sequence) -> dict[str, Value]:
    rig = sequence.rig
    if rig.depth:
        return {
            "Stereo.ThDepth": _DEPTH_NEAR_BASELINES,
            "Stereo.b": _DEPTH_BASELINE_M,
            "RGBD.DepthMapFactor": 1.0,
        }
    if rig.right is None:
        return {}
    values = _lens("Camera2", rig.right.camera)
    values |= {
        "Stereo.ThDepth": _STEREO_NEAR_BASELINES,
        "Stereo.T_c1_c2": rig.right.left_from_right,
    }
    for name, camera in (("Camera1", rig.camera), ("Camera2", rig.right.camera)):
        values |= {f"{name}.overlappingBegin": 0, f"{name}.overlappingEnd": camera.width - 1}
    return values


def _imu(sequence: Sequence) -> dict[str, Value]:
    noise = sequence.rig.imu
    if noise is None or sequence.imu is None:
        return {}
    return {
        "IMU.T_b_c1": sequence.rig.body_from_camera,
        "IMU.NoiseGyro": noise.gyro_noise,
        "IMU.NoiseAcc": noise.accel_noise,
        "IMU.GyroWalk": noise.gyro_walk,
        "IMU.AccWalk": noise.accel_walk,
        "IMU.Frequency": _rate_hz(sequence.imu[:, 0]),
    }


def _rate_hz(times_s: Array) -> float:
    return float(1 / np.median(np.diff(times_s)))


def _written(value: Value) -> str:
    """ORB-SLAM3 refuses a real number that has no decimal point."""
    if isinstance(value, np.ndarray):
        data = ", ".join(_written(float(each)) for each in value.flat)
        return f"!!opencv-matrix\n  rows: 4\n  cols: 4\n  dt: f\n  data: [{data}]"
    if isinstance(value, str):
        return f'"{value}"'
    return f"{value:.9e}" if isinstance(value, float) else str(value)
