"""Follows the edge's advice: fewer keyframes of known places, and requested ones first."""

import math
from collections import deque
from collections.abc import Mapping

from slam_core.protocol.advice import Advice
from slam_device.uplink.candidates import UploadCandidates
from slam_device.uplink.records import KeyframeRecord

# In a place that the edge has, a keyframe goes this often: it connects the device to the map, and
# shows where new ground begins.
SCOUT_S = 1.5
_NEIGHBOURS = 2  # sent for each keyframe that the edge names
_MOST_REQUESTS = 4  # that wait; older ones lapse


class Guidance:
    """Defers keyframes while the newest one that the edge has advised on is in a known place.

    Only a scout goes now and then. The deferred keyframes are spared if the next scout is in a
    known place too, and released if not. Only a shared map has known places: in a private one, a
    second visit is what closes loops.
    """

    def __init__(self, candidates: UploadCandidates, records: Mapping[int, KeyframeRecord]) -> None:
        self.spared_keyframes = 0
        self._candidates = candidates
        self._records = records
        self._requests: deque[int] = deque(maxlen=_MOST_REQUESTS)
        self.restart()

    def restart(self) -> None:
        self._last_advised = -1
        self._is_known = False
        self._requests.clear()

    @property
    def deferred_after(self) -> float:
        """Unsent keyframes with a higher id are kept from the selector."""
        return self._last_advised if self._is_known else math.inf

    def take(self, advice: Advice) -> None:
        known = set(advice.known)
        for keyframe_id in sorted(known.union(advice.novel)):
            if keyframe_id > self._last_advised and keyframe_id in self._records:
                if self._is_known and keyframe_id in known:
                    self._spare_until(keyframe_id)
                self._last_advised = keyframe_id
                self._is_known = keyframe_id in known
        for keyframe_id in advice.wanted:
            if keyframe_id not in self._requests:
                self._requests.append(keyframe_id)

    def scout(self, unsent: list[int], sequence_ended: bool) -> int | None:
        """The newest keyframe, if it is deferred and is either due as a scout or the last."""
        if not unsent or unsent[-1] <= self.deferred_after:
            return None
        last = max(self._candidates.sent(), default=self._last_advised)
        waited_s = self._records[unsent[-1]].time_s - self._records[last].time_s
        is_due = waited_s >= SCOUT_S or (sequence_ended and waited_s > 0)
        return unsent[-1] if is_due else None

    def requested(self, unsent: list[int]) -> list[int]:
        """For the latest request that can be met, the unsent keyframes most covisible with it."""
        while self._requests:
            weights = self._candidates.graph.neighbours(self._requests.pop())
            if near := sorted(weights.keys() & unsent, key=lambda each: (-weights[each], each)):
                return near[:_NEIGHBOURS]
        return []

    def _spare_until(self, known: int) -> None:
        for keyframe_id in self._candidates.unsent():
            if self._last_advised < keyframe_id < known:
                self._candidates.spare(keyframe_id)
                self.spared_keyframes += 1
