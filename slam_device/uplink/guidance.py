"""What the edge's advice changes: fewer keyframes of known places, and those it asks for first."""

import math
from collections import deque
from collections.abc import Mapping

from slam_core.protocol.advice import Advice
from slam_device.uplink.candidates import UploadCandidates
from slam_device.uplink.records import KeyframeRecord

# In a place that the edge has, a keyframe goes this often: it ties the device to the map, and
# shows where new ground begins.
SCOUT_S = 1.5
_NEIGHBOURS = 2  # sent for each keyframe that the edge names
_MOST_REQUESTS = 4  # that wait; older ones lapse


class Guidance:
    """While the newest keyframe that the edge has judged is in a known place, later ones are held
    back but for scouts. They are spared once the next scout is known too, and released if not.

    Only a common map has known places. In a device's own, a second visit is what closes loops.
    """

    def __init__(
        self, upload_candidates: UploadCandidates, records: Mapping[int, KeyframeRecord]
    ) -> None:
        self.spared_keyframes = 0
        self._upload_candidates, self._records = upload_candidates, records
        self._requests: deque[int] = deque(maxlen=_MOST_REQUESTS)
        self.restart()

    def restart(self) -> None:
        self._judged, self._is_known = -1, False
        self._requests.clear()

    @property
    def held_from(self) -> float:
        """Unsent keyframes with a higher id are kept from the selector."""
        return self._judged if self._is_known else math.inf

    def take(self, advice: Advice) -> None:
        known = set(advice.known)
        for keyframe_id in sorted(known.union(advice.novel)):
            if keyframe_id > self._judged and keyframe_id in self._records:
                if self._is_known and keyframe_id in known:
                    self._spare_until(keyframe_id)
                self._judged, self._is_known = keyframe_id, keyframe_id in known
        for keyframe_id in advice.wanted:
            if keyframe_id not in self._requests:
                self._requests.append(keyframe_id)

    def scout(self, unsent: list[int], sequence_ended: bool) -> int | None:
        """The newest keyframe, if it is held back and is either due or the last."""
        if not unsent or unsent[-1] <= self.held_from:
            return None
        last = max(self._upload_candidates.sent(), default=self._judged)
        waited_s = self._records[unsent[-1]].time_s - self._records[last].time_s
        is_due = waited_s >= SCOUT_S or (sequence_ended and waited_s > 0)
        return unsent[-1] if is_due else None

    def requested(self, unsent: list[int]) -> list[int]:
        """For the latest request that can be met, the unsent keyframes most tied to it."""
        while self._requests:
            weights = self._upload_candidates.graph.neighbours(self._requests.pop())
            if near := sorted(weights.keys() & unsent, key=lambda each: (-weights[each], each)):
                return near[:_NEIGHBOURS]
        return []

    def _spare_until(self, known: int) -> None:
        for keyframe_id in self._upload_candidates.unsent():
            if self._judged < keyframe_id < known:
                self._upload_candidates.spare(keyframe_id)
                self.spared_keyframes += 1
