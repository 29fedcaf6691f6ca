"""Follows the edge's advice: fewer keyframes of known places, and requested ones first."""

import math
from collections import deque
from collections.abc import Iterator

from slam_device.uplink.policy import Drop, WindowState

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

    def __init__(self) -> None:
        self._requests: deque[int] = deque(maxlen=_MOST_REQUESTS)
        self._last_advised = -1
        self._is_known = False

    @property
    def deferred_after(self) -> float:
        """Unsent keyframes with a higher id are kept from the selector."""
        return self._last_advised if self._is_known else math.inf

    def follow(self, state: WindowState) -> Iterator[Drop]:
        """Take in the new advice, and drop the keyframes between two scouts in known places."""
        for advice in state.advice:
            known = set(advice.known)
            for advised in sorted(known.union(advice.novel)):
                if advised > self._last_advised:
                    if self._is_known and advised in known:
                        between = range(self._last_advised + 1, advised)
                        yield from (Drop(each.id) for each in state.waiting if each.id in between)
                    self._last_advised, self._is_known = advised, advised in known
            for keyframe_id in advice.wanted:
                if keyframe_id not in self._requests:
                    self._requests.append(keyframe_id)

    def scout(self, state: WindowState) -> int | None:
        """The newest keyframe, if it is deferred and is either due as a scout or the last."""
        if not (self._is_known and (waiting := state.waiting)):
            return None
        newest, last = waiting[-1], (state.sent or [state.keyframe(self._last_advised)])[-1]
        waited_s = newest.stamp_s - last.stamp_s
        is_due = waited_s >= SCOUT_S or (state.ended and waited_s > 0)
        return newest.id if is_due and newest.id > self._last_advised else None

    def requested(self, state: WindowState) -> list[int]:
        """For the latest request that can be met, the unsent keyframes most covisible with it."""
        while self._requests:
            weights = state.graph.neighbours(self._requests.pop())
            if near := [each.id for each in state.waiting if each.id in weights]:
                return sorted(near, key=lambda each: (-weights[each], each))[:_NEIGHBOURS]
        return []
