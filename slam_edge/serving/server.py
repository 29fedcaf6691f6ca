"""The edge's side of the protocol, for any number of devices. It does no I/O and reads no clock.

Everything here is quick, so acknowledgements go on while a `Worker` optimises.
"""

import math
from collections import Counter, deque
from collections.abc import Callable
from typing import NamedTuple

from slam_core.errors import MessageError
from slam_core.protocol import compact, wire
from slam_core.protocol.compact.stream import Transcoder
from slam_core.protocol.payloads import decode_rig
from slam_edge.serving.worker import Worker

MAX_SESSIONS = 256  # that have not finished

# Chunks are acknowledged together, at the end of their burst or after this long.
ACKNOWLEDGEMENT_DELAY_S = 0.04

# With this many corrections unconfirmed the edge stops optimising, so that a slow downlink gets
# fewer corrections instead of a growing queue of them.
MAX_UNCONFIRMED_CORRECTIONS = 3

MakeWorker = Callable[[str, bytes, wire.RecordKind, int, frozenset[str]], Worker]
_HELLOS = (wire.RecordKind.HELLO, wire.RecordKind.TRACKING_HELLO)


class _Sent(NamedTuple):
    number: int
    topic: wire.Topic
    message: bytes


class _Session:
    """One device's stream and corrections."""

    def __init__(self, number: int, peer: bytes) -> None:
        self.number, self.peer = number, peer
        self.reader = wire.RecordReader()
        self.received = 0
        self.worker: Worker | None = None
        self.refusal: str | None = None
        self.serials: list[int] = []
        self.arrivals_s: list[float] = []
        self.acknowledgement_due_s = math.inf
        self.corrections = 0
        self.unconfirmed: deque[_Sent] = deque()
        self.repeat_request = 0

    @property
    def is_open(self) -> bool:
        return self.refusal is None and not (self.worker and self.worker.finished)


class EdgeServer:
    """Turns chunks into records for each device's worker, and its results into corrections.

    `epoch` must differ from that of any earlier edge, and from 0. `make_worker` takes a device's
    name, its setup, the kind of its hello, its session and its abilities. It may raise
    MessageError.
    """

    def __init__(self, epoch: int, make_worker: MakeWorker) -> None:
        self.workers: list[Worker] = []
        self._epoch = epoch
        self._make_worker = make_worker
        self._sessions: dict[int, _Session] = {}
        self._outgoing: list[tuple[bytes, bytes]] = []
        self._refused: Counter[str] = Counter()

    @property
    def refused_messages(self) -> Counter[str]:
        """How many messages and records were refused, by cause."""
        return sum((worker.refused_messages for worker in self.workers), self._refused.copy())

    @property
    def due_s(self) -> float:
        """When `send` next has an acknowledgement to give."""
        times_s = (session.acknowledgement_due_s for session in self._sessions.values())
        return min(times_s, default=math.inf)

    def refuse(self, error: MessageError) -> None:
        """Count a message that was refused."""
        self._refused[wire.cause_of(error)] += 1

    def receive(self, peer: bytes, data: bytes, now_s: float) -> None:
        """Take in a message. A bad one is counted and harms no other device."""
        try:
            chunk = wire.decode(data, wire.MAX_UPLINK_MESSAGE_BYTES)
            if not isinstance(chunk, wire.Chunk):
                raise MessageError("a device sends only pieces")
        except MessageError as error:
            self.refuse(error)
            if isinstance(error, wire.VersionError):
                self._queue(peer, wire.Refusal(str(error)))
            return
        session = self._sessions.get(chunk.session) or self._open_session(peer, chunk, now_s)
        if session is None:
            return
        session.peer = peer
        if chunk.epoch in (0, self._epoch) and session.refusal is None:
            try:
                self._take(session, chunk)
            except MessageError as error:
                self.refuse(error)
                session.refusal = str(error)
        session.serials.append(chunk.serial)
        session.arrivals_s.append(now_s)
        delay_s = 0.0 if chunk.last_of_burst else ACKNOWLEDGEMENT_DELAY_S
        session.acknowledgement_due_s = min(session.acknowledgement_due_s, now_s + delay_s)
        if len(session.serials) == wire.MAX_ARRIVALS:
            self._acknowledge(session, now_s)

    def send(self, now_s: float) -> list[tuple[bytes, bytes]]:
        """The messages to send now, each after its peer."""
        for session in self._sessions.values():
            if now_s >= session.acknowledgement_due_s:
                self._acknowledge(session, now_s)
            if session.worker is not None:
                self._send_corrections(session, session.worker, now_s)
        outgoing, self._outgoing = self._outgoing, []
        return outgoing

    def _queue(self, peer: bytes, message: wire.Message) -> None:
        self._outgoing.append((peer, wire.encode(message)))

    def _open_session(self, peer: bytes, chunk: wire.Chunk, now_s: float) -> _Session | None:
        """A session if `chunk` starts a stream; any other stranger only learns of this edge."""
        if chunk.offset == 0 and chunk.data and chunk.epoch in (0, self._epoch):
            if sum(session.is_open for session in self._sessions.values()) < MAX_SESSIONS:
                return self._sessions.setdefault(chunk.session, _Session(chunk.session, peer))
            self._queue(peer, wire.Refusal(f"the edge already serves {MAX_SESSIONS} devices"))
            return None
        self._queue(
            peer, wire.Acknowledgement(self._epoch, 0, [chunk.serial], [now_s], now_s, 0, 0)
        )
        if chunk.ended and chunk.epoch == self._epoch:
            self._queue(peer, wire.Refusal("none of this device's data reached the running edge"))
        return None

    def _take(self, session: _Session, chunk: wire.Chunk) -> None:
        if chunk.offset <= session.received < chunk.offset + len(chunk.data) and session.is_open:
            fresh = chunk.data[session.received - chunk.offset :]
            for kind, payload in session.reader.feed(fresh):
                self._take_record(session, kind, payload)
            session.received += len(fresh)
        while session.unconfirmed and session.unconfirmed[0].number < chunk.corrections:
            session.unconfirmed.popleft()
        if chunk.repeat_request > session.repeat_request:
            session.repeat_request = chunk.repeat_request
            self._outgoing.extend((session.peer, each.message) for each in session.unconfirmed)
        if chunk.ended and session.worker is not None:
            session.worker.ended = True

    def _take_record(self, session: _Session, kind: wire.RecordKind, payload: bytes) -> None:
        if (kind in _HELLOS) != (session.worker is None):
            raise MessageError("a stream must hold one hello, at its start")
        if session.worker is None:
            hello = wire.decode_hello(payload)
            is_compact = kind == wire.RecordKind.HELLO and compact.ABILITY in hello.abilities
            transcoder = Transcoder(decode_rig(hello.setup)) if is_compact else None
            session.worker = self._make_worker(
                hello.name, hello.setup, kind, session.number, hello.abilities
            )
            session.worker.abilities, session.worker.transcoder = hello.abilities, transcoder
            self.workers.append(session.worker)
        else:
            session.worker.put(kind, payload)

    def _acknowledge(self, session: _Session, now_s: float) -> None:
        message = wire.Acknowledgement(
            epoch=self._epoch,
            received=session.received,
            serials=session.serials,
            arrivals_s=session.arrivals_s,
            sent_s=now_s,
            corrections=session.corrections,
            repeat_request=session.repeat_request,
        )
        self._queue(session.peer, message)
        session.serials, session.arrivals_s, session.acknowledgement_due_s = [], [], math.inf
        if session.refusal is not None:
            self._queue(session.peer, wire.Refusal(session.refusal))

    def _send_corrections(self, session: _Session, worker: Worker, now_s: float) -> None:
        session.refusal = session.refusal or worker.failure
        if worker.outbox and session.serials:
            self._acknowledge(session, now_s)  # or it would wait behind a large correction
        for payload, final, work_s, topic in worker.take_results():
            number = session.corrections
            if topic == wire.Topic.CORRECTION:
                message: wire.Message = wire.Correction(self._epoch, number, payload, final, work_s)
            else:
                message = wire.Notice(self._epoch, number, topic, payload)
            self._queue(session.peer, message)
            session.unconfirmed.append(_Sent(number, topic, self._outgoing[-1][1]))
            session.corrections += 1
        waiting = sum(each.topic == wire.Topic.CORRECTION for each in session.unconfirmed)
        worker.held = waiting >= MAX_UNCONFIRMED_CORRECTIONS
