"""The edge's side of the protocol, for any number of devices. It does no I/O and reads no clock.

Everything here is quick, so acknowledgements go on while a `Worker` optimises.
"""

import math
from collections import Counter, deque
from collections.abc import Callable
from typing import NamedTuple

from slam_core.errors import MessageError
from slam_core.protocol import compact, wire
from slam_core.protocol.encodings import CompactEncoding, PlainEncoding
from slam_core.protocol.payloads import decode_rig
from slam_edge.serving.worker import Worker

MAX_SESSIONS = 256  # that have not finished

# A finished session is kept for this long, in case its last correction must be sent again.
FINISHED_LINGER_S = 20.0

# A full edge makes room by releasing a device that has missed its heartbeats for this long.
EVICTABLE_AFTER_S = 3.0

REVOKED = "its key was revoked"

# Chunks are acknowledged together, at the end of their burst or after this long.
ACKNOWLEDGEMENT_DELAY_S = 0.04

# A device that times its stages is told if its chunks may have lain unread for longer than this.
NOTABLY_UNREAD_S = 0.005

# With this many corrections unconfirmed the edge stops optimising, so that a slow downlink gets
# fewer corrections instead of a growing queue of them.
MAX_UNCONFIRMED_CORRECTIONS = 3

MakeWorker = Callable[[str, bytes, wire.RecordKind, int, frozenset[str], str], Worker]
_HELLOS = (wire.RecordKind.HELLO, wire.RecordKind.TRACKING_HELLO)


class _Sent(NamedTuple):
    number: int
    topic: wire.Topic
    message: bytes


class Caller(NamedTuple):
    """Who sent a message, as the transport vouches for it."""

    key: str = ""  # its public key, if the edge has keys
    address: str = ""


_ANYONE = Caller()


class Session:
    """One device's stream and corrections. It belongs to the key that opened it."""

    def __init__(self, number: int, epoch: int, peer: bytes, caller: Caller, now_s: float) -> None:
        self.number = number
        self.epoch = epoch
        self.peer = peer
        self.caller = caller
        self.opened_s = self.heard_s = now_s
        self.received_bytes = self.sent_bytes = 0  # of whole messages
        self.reader = wire.RecordReader()
        self.received = 0  # bytes of the stream
        self.worker: Worker | None = None
        self.refusal: str | None = None
        self.is_expired = False  # its worker is being released
        self.serials: list[int] = []
        self.arrivals_s: list[float] = []
        self.acknowledgement_due_s = math.inf
        self.unread_since_s = math.inf  # of the latest chunk
        self.corrections = 0
        self.unconfirmed: deque[_Sent] = deque()
        self.repeat_request = 0

    @property
    def is_open(self) -> bool:
        """Whether it takes more of the stream."""
        is_finished = self.worker is not None and self.worker.finished
        return self.refusal is None and not self.is_expired and not is_finished


class EdgeServer:
    """Turns chunks into records for each device's worker, and its results into corrections.

    `make_worker` takes a device's name, its setup, the kind of its hello, its session, its
    abilities and its key. It may raise MessageError. `admits` says whether a key is still valid,
    and `on_refusal` is told who was turned away and why.

    A device starts its stream again when the epoch changes. So one that returns after its release
    is answered with the next epoch, just as if the edge had restarted. The epochs from `epoch`
    up, one more for each release, must differ from 0 and from those of any earlier edge.
    """

    def __init__(
        self,
        epoch: int,
        make_worker: MakeWorker,
        *,
        idle_timeout_s: float = math.inf,
        admits: Callable[[str], bool] = lambda key: True,
        on_refusal: Callable[[Caller, str], None] = lambda caller, reason: None,
    ) -> None:
        self.workers: list[Worker] = []
        self.sessions: dict[int, Session] = {}
        self._epochs = range(epoch, epoch + 1)
        self._make_worker = make_worker
        self._idle_timeout_s = idle_timeout_s
        self._admits = admits
        self._on_refusal = on_refusal
        self._expired: list[Worker] = []
        self._outgoing: list[tuple[bytes, bytes]] = []
        self._refused: Counter[str] = Counter()

    @property
    def refused_messages(self) -> Counter[str]:
        """How many messages and records were refused, by cause."""
        return sum((worker.refused_messages for worker in self.workers), self._refused.copy())

    @property
    def due_s(self) -> float:
        """When `send` next has an acknowledgement to give."""
        times_s = (session.acknowledgement_due_s for session in self.sessions.values())
        return min(times_s, default=math.inf)

    def refuse(self, error: MessageError) -> None:
        """Count a message that was refused."""
        self._refused[wire.cause_of(error)] += 1

    def receive(
        self,
        peer: bytes,
        data: bytes,
        now_s: float,
        caller: Caller = _ANYONE,
        unread_since_s: float = math.inf,
    ) -> None:
        """Take in a message. A bad one is counted and harms no other device.

        `unread_since_s` is the earliest that it may have arrived, if this thread was busy then.
        """
        if not self._admits(caller.key):
            self._turn_away(peer, caller, REVOKED)
            return
        try:
            chunk = wire.decode(data, wire.MAX_UPLINK_MESSAGE_BYTES)
            if not isinstance(chunk, wire.Chunk):
                raise MessageError("a device sends only chunks")
        except MessageError as error:
            self.refuse(error)
            if isinstance(error, wire.VersionError):
                self._turn_away(peer, caller, str(error))
            return
        session = self.sessions.get(chunk.session) or self._open(peer, caller, chunk, now_s)
        if session is None:
            return
        if session.caller.key != caller.key:
            self._turn_away(peer, caller, "its session belongs to another key")
        elif not session.is_expired or session.refusal:  # or it is answered once its map is saved
            session.peer, session.caller, session.heard_s = peer, caller, now_s
            session.received_bytes += len(data)
            session.unread_since_s = unread_since_s
            self._receive_chunk(session, chunk, now_s)

    def send(self, now_s: float) -> list[tuple[bytes, bytes]]:
        """The messages to send now, each after its peer."""
        for session in self.sessions.values():
            if now_s >= session.acknowledgement_due_s:
                self._acknowledge(session, now_s)
            if session.worker is not None:
                self._send_corrections(session, session.worker, now_s)
        outgoing, self._outgoing = self._outgoing, []
        return outgoing

    def expire(self, now_s: float) -> list[Worker]:
        """The workers of sessions that have become idle, refused or revoked.

        The caller stops each one's jobs, saves its map, and then calls `forget`.
        """
        for session in list(self.sessions.values()):
            if session.refusal is None and not self._admits(session.caller.key):
                session.refusal = REVOKED
                self._turn_away(session.peer, session.caller, REVOKED)
            timeout_s = self._idle_timeout_s
            if session.worker is not None and session.worker.finished:
                timeout_s = min(timeout_s, FINISHED_LINGER_S)
            is_refused = session.refusal is not None and session.worker is not None
            if is_refused or now_s - session.heard_s >= timeout_s:
                self._expire(session)
        expired, self._expired = self._expired, []
        return expired

    def forget(self, worker: Worker) -> None:
        """Drop an expired worker. A refused session stays until it is idle, to repeat why."""
        session = next(each for each in self.sessions.values() if each.worker is worker)
        self.workers.remove(worker)
        self._refused += worker.refused_messages
        session.worker = None
        session.unconfirmed.clear()
        if session.refusal is None:
            self._drop(session)

    def _expire(self, session: Session) -> None:
        if session.worker is None:
            self._drop(session)
        elif not session.is_expired:
            session.is_expired = True
            self._expired.append(session.worker)

    def _drop(self, session: Session) -> None:
        del self.sessions[session.number]
        self._epochs = range(self._epochs.start, self._epochs.stop + 1)

    def _queue(self, peer: bytes, message: wire.Message) -> int:
        """Returns the message's size in bytes."""
        self._outgoing.append((peer, data := wire.encode(message)))
        return len(data)

    def _turn_away(self, peer: bytes, caller: Caller, reason: str) -> None:
        self._queue(peer, wire.Refusal(reason))
        self._on_refusal(caller, reason)

    def _open(self, peer: bytes, caller: Caller, chunk: wire.Chunk, now_s: float) -> Session | None:
        """A session if `chunk` starts a stream. Otherwise the device is told which epoch to use."""
        epoch = chunk.epoch if chunk.epoch in self._epochs else self._epochs[0]
        if chunk.offset == 0 and chunk.data and chunk.epoch in (0, epoch):
            if not self._make_room(now_s):
                self._turn_away(peer, caller, f"the edge already serves {MAX_SESSIONS} devices")
                return None
            session = Session(chunk.session, epoch, peer, caller, now_s)
            return self.sessions.setdefault(chunk.session, session)
        if chunk.offset and chunk.epoch == epoch and epoch + 1 in self._epochs:
            epoch += 1  # It may be in the middle of a stream that was released.
        self._queue(peer, wire.Acknowledgement(epoch, 0, [chunk.serial], [now_s], now_s, 0, 0))
        if chunk.ended and chunk.epoch == epoch:
            self._turn_away(peer, caller, "none of this device's data reached the running edge")
        return None

    def _make_room(self, now_s: float) -> bool:
        """Whether another session may open, if need be in place of the one longest silent."""
        serving = [each for each in self.sessions.values() if each.is_open]
        if len(serving) < MAX_SESSIONS:
            return True
        stalest = min(serving, key=lambda each: each.heard_s)
        if math.isinf(self._idle_timeout_s) or now_s - stalest.heard_s < EVICTABLE_AFTER_S:
            return False
        self._expire(stalest)
        return True

    def _receive_chunk(self, session: Session, chunk: wire.Chunk, now_s: float) -> None:
        if chunk.epoch in (0, session.epoch) and session.refusal is None:
            try:
                self._take(session, chunk)
            except MessageError as error:
                self.refuse(error)
                session.refusal = str(error)
                self._on_refusal(session.caller, session.refusal)
        session.serials.append(chunk.serial)
        session.arrivals_s.append(now_s)
        delay_s = 0.0 if chunk.last_of_burst else ACKNOWLEDGEMENT_DELAY_S
        session.acknowledgement_due_s = min(session.acknowledgement_due_s, now_s + delay_s)
        if len(session.serials) == wire.MAX_ARRIVALS:
            self._acknowledge(session, now_s)

    def _take(self, session: Session, chunk: wire.Chunk) -> None:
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
            session.sent_bytes += sum(len(each.message) for each in session.unconfirmed)
        if chunk.ended and session.worker is not None:
            session.worker.ended = True

    def _take_record(self, session: Session, kind: wire.RecordKind, payload: bytes) -> None:
        if (kind in _HELLOS) != (session.worker is None):
            raise MessageError("a stream must hold one hello, at its start")
        if session.worker is None:
            hello = wire.decode_hello(payload)
            is_compact = kind == wire.RecordKind.HELLO and compact.ABILITY in hello.abilities
            encoding = CompactEncoding(decode_rig(hello.setup)) if is_compact else PlainEncoding()
            session.worker = self._make_worker(
                hello.name, hello.setup, kind, session.number, hello.abilities, session.caller.key
            )
            session.worker.abilities, session.worker.encoding = hello.abilities, encoding
            self.workers.append(session.worker)
        else:
            session.worker.put(kind, payload)

    def _acknowledge(self, session: Session, now_s: float) -> None:
        message = wire.Acknowledgement(
            epoch=session.epoch,
            received=session.received,
            serials=session.serials,
            arrivals_s=session.arrivals_s,
            sent_s=now_s,
            corrections=session.corrections,
            repeat_request=session.repeat_request,
        )
        is_timed = session.worker is not None and wire.TIMING in session.worker.abilities
        is_late = is_timed and session.unread_since_s < session.arrivals_s[-1] - NOTABLY_UNREAD_S
        late = wire.LateAcknowledgement(*message, session.unread_since_s)
        session.sent_bytes += self._queue(session.peer, late if is_late else message)
        session.serials, session.arrivals_s, session.acknowledgement_due_s = [], [], math.inf
        if session.refusal is not None:
            self._queue(session.peer, wire.Refusal(session.refusal))

    def _send_corrections(self, session: Session, worker: Worker, now_s: float) -> None:
        session.refusal = session.refusal or worker.failure
        if worker.outbox and session.serials:
            self._acknowledge(session, now_s)  # or it would wait behind a large correction
        for payload, final, work_s, topic, moments_s in worker.take_results():
            number = session.corrections
            fields = session.epoch, number, payload, final, work_s
            if topic != wire.Topic.CORRECTION:
                message: wire.Message = wire.Notice(session.epoch, number, topic, payload)
            elif wire.TIMING in worker.abilities:
                allowed_s, started_s = map(float, moments_s)
                message = wire.TimedCorrection(*fields, allowed_s, started_s, float(now_s))
            else:
                message = wire.Correction(*fields)
            session.sent_bytes += self._queue(session.peer, message)
            session.unconfirmed.append(_Sent(number, topic, self._outgoing[-1][1]))
            session.corrections += 1
        waiting = sum(each.topic == wire.Topic.CORRECTION for each in session.unconfirmed)
        if worker.is_throttled:
            worker.throttled_until_s = now_s
        worker.is_throttled = waiting >= MAX_UNCONFIRMED_CORRECTIONS
