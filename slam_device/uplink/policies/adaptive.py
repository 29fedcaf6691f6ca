"""The uploads of `--offload auto`: another policy's choice, sent plain, compact or in batches."""

from collections import deque
from collections.abc import Collection, Iterator
from dataclasses import replace
from statistics import median
from typing import TYPE_CHECKING, Any

from slam_device.uplink.policy import Action, Policy, Send, Sleep, WindowState

if TYPE_CHECKING:
    from slam_core.selection import Graph

_LOAD_S = 10.0  # over which the keyframes' rate is taken
_MOST_WAIT_S = 1.5  # of a plain keyframe
_HEADROOM, _DWELL_S = 2.0, 5.0  # by how much and for how long the link must suffice for them again
# Between two batches. An LTE radio stays awake for 11.6 s after each.
_PAUSE_S, _LONGEST_BATCH_S = 45.0, 3.0
# From this median load on, coding a backlog compactly would cost the tracker frames.
_BUSY_LOAD = 0.5


class AdaptivePolicy(Policy):
    """Keyframes go plain while the link keeps up with that or the CPU is busy, otherwise compact.

    If it `favours_energy`, they go in batches, between which the radio sleeps.
    """

    def __init__(self, inner: Policy, may_be_plain: bool, favours_energy: bool) -> None:
        self.probes = inner.probes
        self._inner = inner
        self._favours_energy = favours_energy
        self._is_plain = self._may_be_plain = may_be_plain
        self._made: deque[tuple[float, int]] = deque()  # times, and plain sizes
        self._cpu_loads: deque[tuple[float, float]] = deque()  # times, and loads
        self._behind_s = 0.0  # when the link last fell short
        self._wakes_s = _PAUSE_S
        self._unseen: tuple[list[Any], list[Any]] = [], []  # keyframes and advice, while asleep

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)  # its counters

    def keep(self, graph: "Graph", keyframes: list[int], count: int) -> Collection[int]:
        return self._inner.keep(graph, keyframes, count)

    def decide(self, state: WindowState) -> Iterator[Action]:
        self._cpu_loads.append((state.now_s, state.cpu_load))
        while self._cpu_loads[0][0] < state.now_s - _LOAD_S:
            self._cpu_loads.popleft()
        state.new, state.advice = self._unseen[0] + state.new, self._unseen[1] + state.advice
        if self._favours_energy and state.now_s < self._wakes_s and not state.ended:
            self._unseen = state.new, state.advice
            yield Sleep()
            return
        self._unseen = [], []
        if self._may_be_plain:
            self._choose_encoding(state)
        for action in self._inner.decide(state):
            yield (
                replace(action, plain=True)
                if self._is_plain and isinstance(action, Send)
                else action
            )
        if (
            state.budget_bytes and not state.waiting
        ) or state.now_s >= self._wakes_s + _LONGEST_BATCH_S:
            self._wakes_s = state.now_s + _PAUSE_S

    def _choose_encoding(self, state: WindowState) -> None:
        is_busy = median(load for _, load in self._cpu_loads) >= _BUSY_LOAD
        if self._favours_energy:
            self._is_plain = is_busy
            return
        self._made.extend((each.time_s, each.plain_bytes) for each in state.new)
        while self._made and self._made[0][0] < state.now_s - _LOAD_S:
            self._made.popleft()
        span_s = min(max(state.now_s, 1.0), _LOAD_S)
        load_bps = 8 * sum(size for _, size in self._made) / span_s
        if self._is_plain:
            waiting_bits = 8 * sum(each.plain_bytes for each in state.waiting[:-1])
            is_late = waiting_bits > _MOST_WAIT_S * state.rate_bps
            if is_late and state.budget_keyframes > 0 and not is_busy:
                self._is_plain, self._behind_s = False, state.now_s
        elif state.rate_bps < _HEADROOM * load_bps:
            self._behind_s = state.now_s
        elif state.now_s >= self._behind_s + _DWELL_S:
            self._is_plain = True
