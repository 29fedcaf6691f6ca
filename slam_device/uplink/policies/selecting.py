"""A selector as a policy: the paper's, a baseline or a plug-in fills each window."""

import math
from collections import deque
from collections.abc import Iterator
from typing import TYPE_CHECKING

from slam_core.protocol.wire import RECORD_HEADER_BYTES
from slam_device.uplink.policies.guidance import Guidance
from slam_device.uplink.policies.slots import Slots
from slam_device.uplink.policy import Action, Policy, Send, WindowState

if TYPE_CHECKING:
    from slam_core.selection import Graph, Selector

# The budget in keyframes comes from the mean size of this many of the last sent.
_SIZES_KEPT = 8

# A selector that allows it has keyframes thinned so that the backlog fits in this many windows.
_THINNING_WINDOWS = 4
# They stay somewhat larger than the link can carry on average. So the selector has a choice, and
# some keyframes are left to show a revisit.
_OVERBOOKING = 1.3
_LOADS_KEPT = 40  # windows

# Of a keyframe in a place that the edge has. Any detail below 1 strips a compact keyframe of the
# features that gain nothing.
_SCOUT_DETAIL = {"plain": 1.0, "compact": 0.99}


class SelectorPolicy(Policy):
    """Sends a backlog that fits at once, and otherwise what the selector chooses for the slot."""

    probes = False  # it leaves room only where the edge has no need of what waits

    def __init__(self, selector: "Selector", slots: Slots, is_padded: bool) -> None:
        self._slots = slots
        self._selector = selector
        self._is_padded = is_padded
        self._guidance = Guidance()
        self._sizes: deque[int] = deque(maxlen=_SIZES_KEPT)
        self._loads: deque[tuple[int, int]] = deque(maxlen=_LOADS_KEPT)  # room and bytes made
        self._newest_bytes = 0
        self._edge_restarts, self._ended = 0, False

    @property
    def narrowed_selections(self) -> int:
        """How many selections left candidates out of their search."""
        return self._slots.narrowed_selections

    def decide(self, state: WindowState) -> Iterator[Action]:
        self._open_window(state)
        yield from self._guidance.follow(state)
        yield from self._before_all(state)
        if not state.budget_bytes:
            return
        detail = self._detail(state)
        yield from self._before_selection(state)
        while (budget := self._budget(state)) > 0:
            chosen = self._slots.next_keyframes(state, budget, self._guidance.deferred_after)
            if not chosen:
                return
            for keyframe_id in chosen:
                if state.budget_bytes and state.budget_keyframes > 0:
                    yield from self._send(state, Send(keyframe_id, detail))

    def keep(self, graph: "Graph", keyframes: list[int], count: int) -> list[int]:
        return self._selector.select_global(graph, [], keyframes, count).selected[:count]

    def _open_window(self, state: WindowState) -> None:
        if state.edge_restarts != self._edge_restarts:
            self._guidance = Guidance()
        if (state.edge_restarts, state.ended) != (self._edge_restarts, self._ended):
            self._edge_restarts, self._ended = state.edge_restarts, state.ended
            self._slots.end_slot()  # the last keyframes get their turn while there is time
        room_bytes = state.window_bytes - state.imu_bytes
        self._slots.open_window(state.now_s, room_bytes)
        self._loads.append((max(room_bytes, 0), sum(each.bytes for each in state.new)))
        if state.new:
            self._newest_bytes = state.new[-1].bytes

    def _before_all(self, state: WindowState) -> Iterator[Send]:
        """What goes even if the window is full."""
        yield from ()

    def _before_selection(self, state: WindowState) -> Iterator[Send]:
        """What goes in a window with room, without waiting for the selector."""
        scout = self._guidance.scout(state)
        if scout is not None and state.budget_keyframes > 0:
            yield from self._send(state, Send(scout, _SCOUT_DETAIL[state.encoding]))

    def _send(self, state: WindowState, send: Send) -> Iterator[Send]:
        yield send
        self._slots.note_upload()
        self._sizes.append(state.keyframe(send.id).bytes)

    def _detail(self, state: WindowState) -> float:
        """The share of their size that keyframes keep. Padded ones gain nothing by thinning."""
        least = self._selector.least_detail
        if least >= 1 or self._is_padded:
            return 1.0
        if not (waiting := sum(each.id <= self._guidance.deferred_after for each in state.waiting)):
            return 1.0
        whole_bytes = self._newest_bytes - RECORD_HEADER_BYTES
        fitting = _THINNING_WINDOWS * state.window_bytes / (waiting * whole_bytes)
        usual_bytes, made_bytes = self._mean_load()
        return min(max(fitting, _OVERBOOKING * usual_bytes / max(made_bytes, 1), least), 1.0)

    def _mean_load(self) -> tuple[float, float]:
        """The recent means of a window's room for keyframes and of the keyframes made, in bytes."""
        rooms, made = zip(*self._loads, strict=True)
        return sum(rooms) / len(rooms), sum(made) / len(made)

    def _budget(self, state: WindowState) -> int:
        """The keyframes that a slot may select: the paper's D / d, and at least this window's."""
        if not state.budget_bytes or state.budget_keyframes <= 0:
            return 0
        sizes = self._sizes or [self._newest_bytes]
        usual_bytes = sum(sizes) / len(sizes)
        in_slot = math.floor(self._slots.room_bytes / usual_bytes)
        in_window = math.ceil(state.budget_bytes / usual_bytes)
        return min(state.budget_keyframes, max(in_slot, in_window))
