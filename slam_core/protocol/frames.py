"""What a device and an edge that tracks for it tell each other, as bytes.

Decoding checks every type, shape and value, and raises `MessageError` on anything else.
"""

import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from slam_core.arrays import Array
from slam_core.errors import MessageError
from slam_core.protocol import payloads
from slam_core.protocol.layout import Layout, pack, require_rigid, unpack
from slam_core.sensors.rig import Rig

_STATES = ("initialising", "tracking", "coasting", "lost")
_MOST_KEYFRAMES = 2**32 - 1  # of a local map; more means the same


class TrackerSettings(NamedTuple):
    """How a tracker's local map is chosen."""

    selector: str
    local_keyframes: int
    fixed_keyframes: int
    seed: int


class Request(NamedTuple):
    """Device to edge, once: what to track, and how."""

    rig: Rig
    codec: str
    tracking: TrackerSettings


class Frame(NamedTuple):
    """Device to edge. `imu` holds every sample since the last frame that was sent."""

    number: int  # counts the frames that are sent
    time_s: float
    image: bytes
    second: bytes
    imu: Array


class Ending(NamedTuple):
    """Edge to device, last of all: the final trajectory, and the tracker's statistics."""

    times_s: Array
    poses: Array
    statistics: dict[str, Any]


_REQUEST: Layout = {
    "rig": ("u1", ("a",)),
    "codec": ("u1", ("b",)),
    "selector": ("u1", ("c",)),
    "keyframes": ("<u4", (2,)),
    "seed": ("<u4", ()),
}
_FRAME: Layout = {
    "number": ("<u4", ()),
    "time_s": ("<f8", ()),
    "image": ("u1", ("a",)),
    "second": ("u1", ("b",)),
    "imu": ("u1", ("c",)),
}
_ANSWER: Layout = {
    "number": ("<u4", ()),
    "state": ("u1", ()),
    "inliers": ("<u4", ()),
    "keyframe_id": ("<u4", ()),
    "world": ("<u4", ()),
    "in_metres": ("u1", ()),
    "jump": ("<f4", ()),
    "pose": ("<f8", (4, 4)),
    "motion": ("<f4", (9,)),
}
_MAY_BE_NONE = ("keyframe_id", "pose", "motion")
_ENDING: Layout = {
    "times_s": ("<f8", ("n",)),
    "poses": ("<f8", ("n", 4, 4)),
    "statistics": ("u1", ("a",)),
}


def encode_request(request: Request) -> bytes:
    tracking = request.tracking
    keyframes = [tracking.local_keyframes, tracking.fixed_keyframes]
    values = {
        "rig": payloads.encode_rig(request.rig),
        "codec": request.codec.encode(),
        "selector": tracking.selector.encode(),
        "keyframes": np.minimum(keyframes, _MOST_KEYFRAMES),
        "seed": tracking.seed,
    }
    return pack(_REQUEST, values)


def decode_request(payload: bytes) -> Request:
    arrays = unpack("request", _REQUEST, payload)
    codec, selector = (
        arrays[name].tobytes().decode(errors="replace") for name in ("codec", "selector")
    )
    local, fixed = arrays["keyframes"].tolist()
    if local < 1:
        raise MessageError("request: a local map needs a keyframe")
    tracking = TrackerSettings(selector, local, fixed, arrays["seed"])
    return Request(payloads.decode_rig(arrays["rig"].tobytes()), codec, tracking)


def encode_frame(frame: Frame) -> bytes:
    imu = payloads.encode_imu(frame.imu) if len(frame.imu) else b""
    return pack(_FRAME, frame._asdict() | {"imu": imu})


def decode_frame(payload: bytes) -> Frame:
    arrays = unpack("frame", _FRAME, payload)
    image, second, imu = (arrays[name].tobytes() for name in ("image", "second", "imu"))
    samples = payloads.decode_imu(imu) if imu else np.zeros((0, 7))
    return Frame(arrays["number"], arrays["time_s"], image, second, samples)


def encode_answer(number: int, tracked: Mapping[str, Any]) -> bytes:
    """Edge to device: the fields of the tracker's result for that frame."""
    return pack(_ANSWER, {**tracked, "number": number, "state": _STATES.index(tracked["state"])})


def decode_answer(payload: bytes) -> tuple[int, dict[str, Any]]:
    fields: dict[str, Any] = dict.fromkeys(_MAY_BE_NONE)
    fields |= unpack("pose", _ANSWER, payload, optional=_MAY_BE_NONE)
    if fields["pose"] is not None:
        require_rigid("pose", fields["pose"])
    if fields["state"] >= len(_STATES) or fields["jump"] < 0:
        raise MessageError("pose: its state is unknown, or its jump is negative")
    fields |= {"state": _STATES[fields["state"]], "in_metres": bool(fields["in_metres"])}
    return fields.pop("number"), fields


def encode_ending(ending: Ending) -> bytes:
    statistics = json.dumps(ending.statistics).encode()
    return pack(_ENDING, ending._asdict() | {"statistics": statistics})


def decode_ending(payload: bytes) -> Ending:
    arrays = unpack("trajectory", _ENDING, payload)
    require_rigid("trajectory", arrays["poses"])
    if (np.diff(arrays["times_s"]) < 0).any():
        raise MessageError("trajectory: its times go back")
    try:
        statistics = json.loads(arrays["statistics"].tobytes())
    except (ValueError, RecursionError):
        statistics = None
    if not isinstance(statistics, dict) or not all(map(_is_figure, statistics.values())):
        raise MessageError("trajectory: its statistics are not named numbers")
    return Ending(arrays["times_s"], arrays["poses"], statistics)


def _is_figure(value: Any) -> bool:
    return value is None or (type(value) in (int, float) and abs(value) < math.inf)
