"""What the keys of a device's summary mean for its sensor and its way to offload."""

from typing import Any

from slam_core.sensors.rig import SENSORS

_POSE_AGE = "how old the newest pose is, one frame period after a frame was due"
_LOCAL_MAPPING = "selection and local optimisation"
_LATENCIES = {
    "keyframes": {
        "tracking": "a frame's due time to its pose",
        "local_mapping": _LOCAL_MAPPING,
        "upload": "a keyframe's creation to its arrival",
        "correction": "its creation to its corrected pose",
        "pose_age": _POSE_AGE,
    },
    "frames": {
        "tracking": "a frame's due time to its pose, back from the edge",
        "upload": "a frame's way to the edge",
        "pose_age": _POSE_AGE,
    },
    "none": {
        "tracking": "a frame's due time to its pose",
        "local_mapping": _LOCAL_MAPPING,
        "correction": "a keyframe's creation to its pose from the global map",
        "pose_age": _POSE_AGE,
    },
}


def offload_of(device: dict[str, Any]) -> str:
    """The way to offload. The first release knew one alone, and did not name it."""
    offload = str(device.get("offload"))
    return offload if offload in _LATENCIES else "keyframes"


def alignment_of(device: dict[str, Any]) -> str:
    """How the trajectories are aligned, and what they are of."""
    sensor = SENSORS.get(str(device.get("sensor")))
    kind = "SE(3)" if device.get("alignment") == "se3" else "Sim(3)"
    return f"{kind}, {'body' if sensor and sensor.imu else 'camera'}"


def latencies_of(device: dict[str, Any]) -> dict[str, str]:
    """The latencies that the run recorded and that its way to offload has, with their meanings."""
    recorded = device.get("latency_ms") or {}
    return {name: text for name, text in _LATENCIES[offload_of(device)].items() if name in recorded}


def uploads_nothing(device: dict[str, Any]) -> bool:
    """Whether its settings let no keyframe go, whatever the link."""
    return device.get("upload_fraction") == 0


def link_was_ample(device: dict[str, Any]) -> bool:
    """Whether the link carried all that it was asked to, and was asked to carry keyframes."""
    limited = (device.get("link") or {}).get("limited_windows")
    return limited == 0 and not uploads_nothing(device)
