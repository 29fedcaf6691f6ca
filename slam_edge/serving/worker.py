"""The slow half of serving one device: feeds its map, and decides when to optimise."""

import math
from collections import Counter, deque
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from slam_core.errors import MessageError
from slam_core.protocol import wire

if TYPE_CHECKING:
    from slam_edge.slam import EdgeSlam


class Result(NamedTuple):
    """One optimisation's correction, before it is numbered and sent."""

    payload: bytes
    final: bool
    work_s: float


class MapWorker:
    """`work` may run in a thread of its own: the server touches only the queues and the flags.

    `stopwatch` only times work for the records; no decision depends on it.
    """

    def __init__(
        self, name: str, slam: "EdgeSlam", interval_s: float, stopwatch: Callable[[], float]
    ) -> None:
        self.name = name
        self.slam = slam
        self.inbox: deque[tuple[wire.RecordKind, bytes]] = deque()
        self.outbox: deque[Result] = deque()
        self.ended = False  # no record follows those in the inbox
        self.held = False  # the device has too many corrections still to confirm
        self.finished = False
        self.failure: str | None = None
        self.refused_messages: Counter[str] = Counter()
        self._interval_s = interval_s
        self._stopwatch = stopwatch
        self._optimised_s = -math.inf
        self._has_new_keyframes = False

    @property
    def due_s(self) -> float:
        """When `work` next has something to do."""
        if self.finished:
            return math.inf
        if self.inbox or self.ended:
            return -math.inf
        return self._optimisation_due_s

    def work(self, now_s: float) -> None:
        """Take in what has arrived, and optimise if that is due."""
        if self.finished:
            return
        final = self.ended  # read first: every record is in the inbox before it is set
        self.take_in()
        if not final and now_s < self._optimisation_due_s:
            return
        self._optimised_s, self._has_new_keyframes = now_s, False
        started_s = self._stopwatch()
        payload = self.slam.optimise(final=final)
        if payload or final:
            self.outbox.append(Result(payload or b"", final, self._stopwatch() - started_s))
        self.finished = final

    def take_in(self) -> None:
        """Add the records that have arrived to the map."""
        for _ in range(len(self.inbox)):
            self._add(*self.inbox.popleft())

    @property
    def _optimisation_due_s(self) -> float:
        if self._has_new_keyframes and not self.held:
            return self._optimised_s + self._interval_s
        return math.inf

    def _add(self, kind: wire.RecordKind, payload: bytes) -> None:
        try:
            if kind == wire.RecordKind.IMU:
                self.slam.add_imu(payload)
            else:
                self.slam.add_keyframe(payload)
                self._has_new_keyframes = True
        except MessageError as error:
            self.refused_messages[wire.cause_of(error)] += 1
