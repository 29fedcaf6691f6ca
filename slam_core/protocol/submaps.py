"""How a device asks for the parts of the map that it lacks, and how the edge gives them."""

from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from slam_core.errors import MessageError
from slam_core.map import DESCRIPTOR_BYTES
from slam_core.protocol.layout import Layout, pack, unpack

MAX_LANDMARKS = 10_000  # a submap has up to 2,000
MAX_DESCRIPTORS = 2_000  # a lost device sends 250


class Request(NamedTuple):
    """Device to edge: which keyframes are resident and, if it is lost, what it sees."""

    runs: Array  # (n, 2) first and last ids, rising; it has evicted all others up to the last
    descriptors: Array

    def lacks(self, keyframe_ids: Array) -> Array:
        """Which of the device's keyframes it has evicted."""
        following = np.searchsorted(self.runs[:, 1], keyframe_ids)
        return keyframe_ids < np.append(self.runs[:, 0], 0)[following]


class Submap(NamedTuple):
    """Edge to device: landmarks to track in, which take the place of the last submap's.

    The points are in the camera frame of one of the device's keyframes, so they stay right however
    the device moves that. Only the landmarks that the last submap did not have bring descriptors.
    """

    anchor_id: int
    gravity_aligned: bool  # the map, as the edge knew it
    is_answer: bool  # to a lost device
    landmark_ids: Array  # under which the device is to report these landmarks
    points: Array
    descriptors: Array  # of the first so many


NO_DESCRIPTORS = np.zeros((0, DESCRIPTOR_BYTES), dtype=np.uint8)
EMPTY_SUBMAP = Submap(0, False, False, np.zeros(0, np.int64), np.zeros((0, 3)), NO_DESCRIPTORS)

_REQUEST: Layout = {"runs": ("<u4", ("n", 2)), "descriptors": ("u1", ("m", DESCRIPTOR_BYTES))}
_SUBMAP: Layout = {
    "anchor_id": ("<u4", ()),
    "gravity_aligned": ("u1", ()),
    "is_answer": ("u1", ()),
    "landmark_ids": ("<u4", ("n",)),
    "points": ("<f4", ("n", 3)),
    "descriptors": ("u1", ("m", DESCRIPTOR_BYTES)),
}


def encode_request(request: Request) -> bytes:
    return pack(_REQUEST, request._asdict())


def decode_request(payload: bytes) -> Request:
    request = Request(**unpack("request for a submap", _REQUEST, payload))
    if (np.diff(request.runs.ravel()) < 0).any():
        raise MessageError("request for a submap: its keyframes do not rise")
    if len(request.descriptors) > MAX_DESCRIPTORS:
        raise MessageError(f"request for a submap: over {MAX_DESCRIPTORS} descriptors")
    return request


def encode_submap(submap: Submap) -> bytes:
    return pack(_SUBMAP, submap._asdict())


def decode_submap(payload: bytes) -> Submap:
    anchor_id, *flags, ids, points, descriptors = unpack("submap", _SUBMAP, payload).values()
    if not len(descriptors) <= len(ids) <= MAX_LANDMARKS:
        raise MessageError(f"submap: over {MAX_LANDMARKS} landmarks, or fewer than descriptors")
    if len(np.unique(ids)) < len(ids):
        raise MessageError("submap: it holds a landmark twice")
    return Submap(anchor_id, bool(flags[0]), bool(flags[1]), ids, points, descriptors)
