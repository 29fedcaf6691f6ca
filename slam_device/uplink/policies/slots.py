"""Slots: one global selection chooses the uploads of several windows."""

import math
import statistics
from collections import defaultdict, deque
from itertools import pairwise
from typing import TYPE_CHECKING

from slam_core.selection.readings import READINGS
from slam_device.uplink.policy import WindowState

if TYPE_CHECKING:
    from slam_core.selection import Selector

# The link's pace is the median time between this many of the last uploads, so it skips an outage.
_PACE_UPLOADS = 8


class Slots:
    """Decides which keyframes go next.

    A window of a slow link holds one keyframe at most, which leaves a search nothing to combine.
    So the selector chooses for a whole slot. The slot ends after `slot_s`, or sooner if all that
    was chosen has gone. Waiting keyframes are never split into slots of under `least_keyframes`.
    """

    def __init__(
        self,
        selector: "Selector",
        *,
        reading: str,
        slot_s: float,
        least_keyframes: int,
        unripe_keyframes: int,
    ) -> None:
        self.narrowed_selections = 0
        self._selector = selector
        self._reading = READINGS[reading]
        self._slot_s = slot_s
        self._least_keyframes = least_keyframes
        self._unripe_keyframes = unripe_keyframes
        self._rooms: deque[tuple[float, int]] = deque()  # time and bytes of the latest windows
        self._uploads_s: deque[float] = deque(maxlen=_PACE_UPLOADS)
        self._chosen: list[int] = []
        self._passed_over: set[int] = set()
        self._now_s = 0.0
        self._ends_s = -math.inf

    def open_window(self, now_s: float, room_bytes: int) -> None:
        """Note how much of a new window's budget is for keyframes."""
        self._now_s = now_s
        self._rooms.append((now_s, room_bytes))
        while self._rooms and self._rooms[0][0] <= now_s - self._slot_s:
            self._rooms.popleft()

    def note_upload(self) -> None:
        """Note that a keyframe was sent."""
        self._uploads_s.append(self._now_s)

    @property
    def room_bytes(self) -> int:
        """What a slot is expected to carry: as much as the windows of the last `slot_s` could."""
        return sum(room_bytes for _, room_bytes in self._rooms)

    def end_slot(self) -> None:
        """End the slot, so that `next_keyframes` selects afresh."""
        self._ends_s = -math.inf

    def next_keyframes(self, state: WindowState, budget: int, most_id: float) -> list[int]:
        """What is left of this slot's choice or else, rising, up to `budget` for a new slot."""
        waiting = {each.id for each in state.waiting if each.id <= most_id}
        self._passed_over &= waiting
        self._chosen = [keyframe for keyframe in self._chosen if keyframe in waiting]
        if not self._chosen or self._now_s >= self._ends_s:
            self._chosen = self._choose(state, waiting, budget) if waiting else []
            self._ends_s = self._now_s + self._slot_s
        return self._chosen

    def _choose(self, state: WindowState, waiting: set[int], budget: int) -> list[int]:
        """Keyframes of one map: that of which the edge has the smallest share."""
        problems, maps = [], defaultdict(list)
        for keyframe in (*map(state.keyframe, waiting), *state.sent):
            maps[keyframe.map].append(keyframe.id)
        for keyframes in map(sorted, maps.values()):
            if unsent := [each for each in keyframes if each in waiting]:
                fresh = [each for each in unsent if each not in self._passed_over]
                problems.append((bool(fresh), len(unsent) / len(keyframes), keyframes, unsent))
        for *_, keyframes, unsent in sorted(problems, reverse=True):
            if len(unsent) <= budget:
                return unsent
            if chosen := self._choose_in_map(state, keyframes, unsent, budget):
                return chosen
        return []

    def _choose_in_map(
        self, state: WindowState, keyframes: list[int], unsent: list[int], budget: int
    ) -> list[int]:
        on_edge = sorted(set(keyframes).difference(unsent))
        if unripe := self._unripe_keyframes:
            unsent = [each for each in unsent if each not in keyframes[-unripe:]] or unsent
        fresh = [each for each in unsent if each not in self._passed_over]
        if not self._reading.by_slot:
            return self._select(state, on_edge, unsent, keyframes[-1], budget)
        if len(fresh) > budget:
            slots = self._slots_in(state, fresh)
            oldest, share = fresh[: math.ceil(len(fresh) / slots)], max(budget // slots, 1)
            if len(oldest) <= share:
                return oldest
            chosen = self._select(state, on_edge, oldest, keyframes[-1], share)
            self._passed_over.update(set(oldest).difference(chosen))
            return chosen
        if len(fresh) == budget:
            return fresh
        older = [each for each in unsent if each in self._passed_over]
        spare = budget - len(fresh)
        return fresh + self._select(state, sorted(on_edge + fresh), older, keyframes[-1], spare)

    def _slots_in(self, state: WindowState, fresh: list[int]) -> int:
        """How many slots these keyframes span: after an outage, several.

        Those slots take turns and share one budget, since a single selection would leave one wide
        gap. A slot counts as no shorter than two uploads, so one keyframe from each still catches
        up.
        """
        intervals_s = [later - earlier for earlier, later in pairwise(self._uploads_s)]
        length_s = max(self._slot_s, 2 * statistics.median(intervals_s or [0.0]))
        span_s = state.keyframe(fresh[-1]).stamp_s - state.keyframe(fresh[0]).stamp_s
        by_time = math.floor(span_s / length_s) if length_s else 1
        return max(min(by_time, len(fresh) // self._least_keyframes), 1)

    def _select(
        self,
        state: WindowState,
        on_edge: list[int],
        candidates: list[int],
        newest: int,
        budget: int,
    ) -> list[int]:
        selection = self._reading.select(
            self._selector,
            state.graph,
            on_edge=on_edge,
            candidates=candidates,
            newest=newest,
            budget=budget,
        )
        self.narrowed_selections += bool(selection.narrowed)
        return sorted(selection.selected)[:budget]  # `full` offers its whole backlog
