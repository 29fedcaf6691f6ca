"""The virtual clock of a simulated link, and the timers that run on it."""

import math
from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count
from typing import Any


class Events:
    """Calls actions in the order of their times, and of their scheduling where times are equal."""

    def __init__(self) -> None:
        self.now_s = 0.0
        self.is_paused = False  # an action sets this to make `run` return
        self._heap: list[tuple[float, int, Callable[[Any], None], Any]] = []
        self._order = count()

    @property
    def next_s(self) -> float:
        return self._heap[0][0] if self._heap else math.inf

    def at(self, time_s: float, action: Callable[[Any], None], argument: Any = None) -> None:
        """Schedule `action(argument)`, unless its time never comes."""
        if time_s < math.inf:
            heappush(self._heap, (time_s, next(self._order), action, argument))

    def run(self, until_s: float) -> None:
        """Call the actions up to `until_s`, or up to the time of one that pauses."""
        heap, self.is_paused = self._heap, False
        while heap and heap[0][0] <= until_s:
            self.now_s, _, action, argument = heappop(heap)
            action(argument)
            if self.is_paused:
                until_s = self.now_s

    def advance(self, now_s: float) -> None:
        """Call all actions before `now_s`, and set the clock to it."""
        while self._heap and self._heap[0][0] < now_s:
            self.run(math.nextafter(now_s, -math.inf))
        self.now_s = max(self.now_s, now_s)


class Timer:
    """One deadline at a time. TCP postpones its timers with every packet, so that is cheap."""

    def __init__(self, events: Events) -> None:
        self.action: Callable[[], None] | None = None
        self._events = events
        self._deadline_s = self._wake_s = math.inf

    def set(self, deadline_s: float, action: Callable[[], None]) -> None:
        self._deadline_s, self.action = deadline_s, action
        if deadline_s < self._wake_s:
            self._wake_s = max(deadline_s, self._events.now_s)
            self._events.at(self._wake_s, self._wake, self._wake_s)

    def cancel(self) -> None:
        self.action = None

    def _wake(self, wake_s: float) -> None:
        if wake_s != self._wake_s:
            return
        self._wake_s = math.inf
        if (action := self.action) is None:
            return
        if self._deadline_s > wake_s:
            self.set(self._deadline_s, action)
        else:
            self.action = None
            action()
