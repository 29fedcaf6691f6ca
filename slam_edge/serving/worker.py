"""The slow half of serving one device: feeds its map, and decides when to optimise."""

import math
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from slam_core.errors import MessageError
from slam_core.jobs import Job
from slam_core.protocol import wire
from slam_core.protocol.advice import encode_advice
from slam_core.protocol.calibration import encode_calibration
from slam_core.protocol.encodings import PlainEncoding
from slam_core.protocol.payloads import KeyframeMessage
from slam_core.protocol.submaps import Request, encode_submap
from slam_core.work import Mailbox

if TYPE_CHECKING:
    from slam_edge.slam import EdgeSlam


class Result(NamedTuple):
    """The answer to one chunk of work, before it is numbered and sent."""

    payload: bytes
    final: bool
    work_s: float
    topic: wire.Topic = wire.Topic.CORRECTION
    moments_s: tuple[float, float] = (0.0, 0.0)  # from when the work was allowed, and its start


class Worker(ABC):
    """Serves one device. Its jobs may each run in a thread: others touch only queues and flags.

    `stopwatch` only times work for the records; no decision depends on it.
    """

    kinds: tuple[wire.RecordKind, ...]  # the records that it takes

    def __init__(self, name: str, stopwatch: Callable[[], float]) -> None:
        self.name = name
        self.abilities: frozenset[str] = frozenset()  # from the device's hello
        self.encoding = PlainEncoding()  # unless the hello asks for another
        self.inbox: deque[tuple[wire.RecordKind, bytes]] = Mailbox()
        self.outbox: deque[Result] = Mailbox()
        self.ended = False  # no record follows those in the inbox
        self.is_throttled = False  # the device has too many corrections still to confirm
        self.throttled_until_s = 0.0
        self.finished = False
        self.failure: str | None = None
        self.refused_messages: Counter[str] = Counter()
        self._stopwatch = stopwatch

    # Properties, so that a `MapWorker` holds no reference to itself. Such a cycle would keep a
    # dropped map in memory until Python's next full collection.
    @property
    @abstractmethod
    def map(self) -> "MapWorker":
        """The worker that keeps the device's global map."""

    @property
    def jobs(self) -> Sequence[Job]:
        return [self.map]

    def put(self, kind: wire.RecordKind, payload: bytes) -> None:
        """Queue a record. Raises MessageError if it is of the wrong kind."""
        if kind not in self.kinds and kind not in self.encoding.extra_kinds:
            raise MessageError(f"this stream cannot hold a record of kind {kind.name}")
        self.inbox.append((kind, payload))

    def takes(self, topic: wire.Topic) -> bool:
        """Whether the device declared that it can use notices of this topic."""
        return topic.ability in self.abilities

    def notify(self, topic: wire.Topic, payload: bytes) -> None:
        """Queue a notice behind the results so far, if the device takes it."""
        if self.takes(topic):
            self.outbox.append(Result(payload, False, 0.0, topic))

    def take_results(self) -> list[tuple[bytes, bool, float, wire.Topic, tuple[float, float]]]:
        """The results that are ready, oldest first."""
        return [self.outbox.popleft() for _ in range(len(self.outbox))]


class MapWorker(Worker):
    """Keeps the global map of a device that sends keyframes. It is its own only job."""

    kinds = (wire.RecordKind.IMU, wire.RecordKind.KEYFRAME, wire.RecordKind.REGION_REQUEST)

    def __init__(
        self, name: str, slam: "EdgeSlam", interval_s: float, stopwatch: Callable[[], float]
    ) -> None:
        super().__init__(name, stopwatch)
        self.slam = slam
        self.steps = 0  # rises whenever the map may have changed
        self.interval_s = interval_s
        self._optimised_s = -math.inf
        self._has_new_keyframes = False

    @property
    def map(self) -> "MapWorker":
        return self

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
            if self.slam.is_asked:
                self._give_submap()
            return
        allowed_s = min(max(self._optimised_s + self.interval_s, self.throttled_until_s), now_s)
        self._optimised_s, self._has_new_keyframes = now_s, False
        started_s = self._stopwatch()
        correction = self.slam.optimise(final=final)
        self.steps += 1
        payload = self.encoding.encode_correction(correction) if correction else b""
        is_refined = payload and self.takes(wire.Topic.CALIBRATION)
        if is_refined and (terms := self.slam.take_calibration()) is not None:
            self.notify(wire.Topic.CALIBRATION, encode_calibration(terms))
        if payload or final:
            work_s = self._stopwatch() - started_s
            self.outbox.append(Result(payload, final, work_s, moments_s=(allowed_s, now_s)))
        if not final and (advice := self.slam.advice()):
            self.notify(wire.Topic.ADVICE, encode_advice(advice))
        if not final:
            self._give_submap()
        self.finished = final

    def _give_submap(self) -> None:
        if self.takes(wire.Topic.SUBMAP) and (submap := self.slam.give_submap()):
            self.notify(wire.Topic.SUBMAP, encode_submap(submap))

    def take_in(self) -> None:
        """Add the records that have arrived to the map."""
        for _ in range(len(self.inbox)):
            self._add(*self.inbox.popleft())
            self.steps += 1

    @property
    def _optimisation_due_s(self) -> float:
        if (self._has_new_keyframes or self.slam.has_news) and not self.is_throttled:
            return self._optimised_s + self.interval_s
        return math.inf

    def _add(self, kind: wire.RecordKind, payload: bytes) -> None:
        try:
            match self.encoding.decode_record(kind, payload):
                case KeyframeMessage() as keyframe:
                    self.slam.add_keyframe(keyframe)
                    self._has_new_keyframes = True
                case Request() as request:
                    self.slam.take_request(request)
                case samples:
                    self.slam.add_imu(samples)
        except MessageError as error:
            self.refused_messages[wire.cause_of(error)] += 1
