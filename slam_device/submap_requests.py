"""When the device tells the edge what it lacks."""

import math

import numpy as np

from slam_core.arrays import Array
from slam_core.map import DESCRIPTOR_BYTES
from slam_core.protocol.submaps import Request, encode_request
from slam_device.mapping.device_map import DeviceMap
from slam_device.mapping.pose_table import PoseTable
from slam_device.tracking.features import describe, detect_corners

_CORNERS, _FEWEST_CORNERS = 250, 50  # that a lost device describes: 8 kB
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.25, 8.0  # between questions; it doubles while it stays lost
_TELLING_S = 1.0  # at least, between two lists of what it holds
_NOTHING = np.zeros((0, DESCRIPTOR_BYTES), dtype=np.uint8)


class SubmapRequester:
    """A request is due when keyframes were forgotten, and now and then while the tracker is lost.

    One question is under way at most. The thread that tracks calls only `note_frame`.
    """

    def __init__(self) -> None:
        self.is_due = False  # the edge does not know which keyframes the device holds
        self.may_lack = False  # the edge may have a part of the map that the device has not
        self.awaits_answer = False
        self._descriptors: Array | None = None
        self._told_s = -math.inf
        self._next_s, self._pause_s = -math.inf, _FIRST_PAUSE_S

    def note_frame(self, time_s: float, image: Array, is_lost: bool) -> None:
        if not is_lost:
            self._next_s, self._pause_s = -math.inf, _FIRST_PAUSE_S
        elif self.may_lack and not self.awaits_answer and time_s >= self._next_s:
            spacing_px = 0.5 * math.sqrt(image.size / _CORNERS)
            pixels = detect_corners(image, np.zeros((0, 2)), spacing_px, _CORNERS)
            if len(pixels) >= _FEWEST_CORNERS:
                self.awaits_answer, self._descriptors = True, describe(image, pixels)
                self._next_s = time_s + self._pause_s
                self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S)

    def take_request(self, slam_map: DeviceMap, pose_table: PoseTable) -> bytes | None:
        """The request that is due, if any."""
        if not pose_table.count:
            return None
        if (descriptors := self._descriptors) is not None:
            self._descriptors = None
        elif (
            not self.is_due or pose_table.times_s[pose_table.count - 1] < self._told_s + _TELLING_S
        ):
            return None
        self.is_due, self._told_s = False, pose_table.times_s[pose_table.count - 1]
        held = slam_map.keyframe_ids[slam_map.held]
        places = np.cumsum(~pose_table.culled[: pose_table.count])[held]  # culled ones break no run
        breaks = np.flatnonzero(np.diff(places) > 1)
        runs = np.column_stack([held[[0, *(breaks + 1)]], held[[*breaks, -1]]])
        return encode_request(Request(runs, _NOTHING if descriptors is None else descriptors))
