"""A reliable, ordered stream of messages over a simulated path, as TCP gives ZeroMQ."""

import heapq
import math
from collections import deque
from collections.abc import Sized
from typing import Any, NamedTuple

from netem.link import HEADER_BYTES, MAX_TIMEOUT_S, SEGMENT_BYTES
from netem.sim.congestion import CongestionWindow
from netem.sim.path import Path

_MIN_TIMEOUT_S = 0.2  # Linux adds this to the round trip


class Arrival(NamedTuple):
    """A message, and when its last byte arrived."""

    time_s: float
    payload: Any


class _Outcome(NamedTuple):
    """What the sender will learn of a segment in flight."""

    known_s: float
    sent_s: float
    was_lost: bool


class Stream:
    """Messages are cut into segments, paced by a congestion window and sent again when lost."""

    def __init__(self, forward: Path, backward: Path) -> None:
        self._forward, self._backward = forward, backward
        self._window = CongestionWindow()
        self._in_flight: list[_Outcome] = []  # a heap
        self._sent_s = self._arrived_s = self._acknowledged_s = -math.inf  # the latest of each
        self._delivered_s = -math.inf
        self._arrivals: deque[Arrival] = deque()

    def send(self, now_s: float, payload: Sized) -> float:
        """Queue a message behind the earlier ones, and say when it will arrive."""
        self._sent_s = max(self._sent_s, now_s)
        remaining = max(len(payload), 1)
        while remaining > 0 and self._delivered_s < math.inf:
            size_bytes = min(remaining, SEGMENT_BYTES) + HEADER_BYTES
            remaining -= SEGMENT_BYTES
            self._wait_for_window()
            arrived_s = self._send_segment(size_bytes, is_last=remaining <= 0)
            self._delivered_s = max(self._delivered_s, arrived_s)
        self._arrivals.append(Arrival(self._delivered_s, payload))
        return self._delivered_s

    def receive(self, now_s: float) -> list[Arrival]:
        """The messages that have arrived by `now_s`, each once."""
        arrived = []
        while self._arrivals and self._arrivals[0].time_s <= now_s:
            arrived.append(self._arrivals.popleft())
        return arrived

    def next_arrival_s(self) -> float:
        """When the oldest message not yet received arrives; infinity if there is none."""
        return self._arrivals[0].time_s if self._arrivals else math.inf

    def _wait_for_window(self) -> None:
        flight = self._in_flight
        while flight and (
            flight[0].known_s <= self._sent_s or len(flight) + 1 > self._window.segments
        ):
            outcome = heapq.heappop(flight)
            self._sent_s = max(self._sent_s, outcome.known_s)
            learn = self._window.lost if outcome.was_lost else self._window.acknowledged
            learn(outcome.sent_s, outcome.known_s)
        self._window.sent(len(flight) + 1)

    def _send_segment(self, size_bytes: int, is_last: bool) -> float:
        """When the segment arrives, after as many attempts as it takes."""
        arrived_s, survived = self._forward.carry(self._sent_s, size_bytes)
        self._arrived_s = arrived_s = max(arrived_s, self._arrived_s)  # jitter keeps the order
        known_s = max(self._backward.carry_acknowledgement(arrived_s), self._acknowledged_s)
        self._acknowledged_s = known_s
        was_lost, timeout_s = not survived, _MIN_TIMEOUT_S
        # Later segments expose a loss after a round trip. The last has only a timer to do so.
        wait_s = timeout_s if is_last else self._forward.delay_s / 2
        while not survived:
            arrived_s, survived = self._forward.carry(known_s + wait_s, size_bytes)
            known_s = self._backward.carry_acknowledgement(arrived_s)
            wait_s, timeout_s = timeout_s, min(2 * timeout_s, MAX_TIMEOUT_S)
        heapq.heappush(self._in_flight, _Outcome(known_s, self._sent_s, was_lost))
        return arrived_s
