"""The sending half of a TCP endpoint: what to send when, and which segments were lost.

It follows RACK-TLP (RFC 8985) and the retransmission timer of RFC 6298 with Linux's constants. A
timeout that proves spurious is undone (RFC 4015). The path never reorders, so RACK never errs.
"""

import math
import random
from collections import OrderedDict, deque
from collections.abc import Callable
from heapq import heappop, heappush

from netem.link import MAX_TIMEOUT_S, SEGMENT_BYTES
from netem.sim.congestion.control import INITIAL_WINDOW, Control, Feedback, Flow, Phase
from netem.sim.events import Events, Timer

_MIN_TIMEOUT_S = 0.2  # Linux's floor, which is on the margin above the smoothed round trip
_TICK_S = 0.004  # the kernel's timers count in these, and so expire this much late
_MIN_RTT_S = 1e-4  # what the hosts themselves take
_DUPLICATE_THRESHOLD = 3
_SEND_BUFFER_BYTES = 4 << 20  # Linux's default limit


class Segment:
    """Bytes `start` to `end` of the stream, and the state of the flow when they last left."""

    __slots__ = (
        "delivered_s", "end", "first_sent_s", "is_application_limited", "is_delivered",
        "is_repeated", "number", "prior_delivered", "sent_s", "serial", "start",
    )  # fmt: skip

    serial: int  # counts transmissions
    sent_s: float
    prior_delivered: int
    delivered_s: float
    first_sent_s: float
    is_application_limited: bool

    def __init__(self, number: int, start: int, end: int) -> None:
        self.number, self.start, self.end = number, start, end
        self.is_delivered = self.is_repeated = False


# One transmission of a segment, and when it left, as TCP's timestamps tell.
Copy = tuple[Segment, float]


class Sender:
    """Cuts what is written into segments, and gives each to `transmit` until it is delivered."""

    def __init__(
        self,
        events: Events,
        transmit: Callable[[Segment], None],
        control: type[Control],
        handshake_rtt_s: float,
        rng: random.Random,
    ) -> None:
        self.smoothed_rtt_s = rtt_s = max(handshake_rtt_s, _MIN_RTT_S)
        self.flow = Flow(rtt_s)
        self.control = control(self.flow, rng)
        self._events, self._transmit = events, transmit
        self._written_bytes: float = 0
        self._sent_bytes = 0
        self._outstanding: deque[Segment] = deque()  # from the first that is not delivered
        self._flight: OrderedDict[int, Segment] = OrderedDict()  # by number, oldest sent first
        self._lost: dict[int, Segment] = {}  # by number; not yet sent again
        self._lost_numbers: list[int] = []  # a heap, which may hold some that no longer are
        self._timer, self._pacer = Timer(events), Timer(events)
        self._release_s = self._last_sent_s = 0.0
        self._usage_end = self._recovery_end = self._rtt_round_end = 0

        self._deviation_s = rtt_s / 2
        self._margin_s = self._round_margin_s = max(4 * self._deviation_s, _MIN_TIMEOUT_S)
        self.timeout_s = min(rtt_s + self._margin_s, MAX_TIMEOUT_S)
        self._timeouts = 0  # in a row
        self._undo_before_s = -math.inf  # a copy this old shows that the timeout was spurious
        self._rack_serial, self._rack_rtt_s = -1, 0.0  # of the newest transmission that arrived
        self._probe_end: int | None = None  # `Flow.sent` at the probe that is outstanding
        self._probed: Segment | None = None  # which it repeated, until that proves needless
        self._delivered_s = self._first_sent_s = 0.0

    def write(self, size_bytes: float) -> None:
        """Append to the stream, and send without Nagle's delay. A bulk flow writes infinity."""
        flow = self.flow
        is_drained = self._written_bytes - self._sent_bytes < SEGMENT_BYTES and not self._lost
        if is_drained and flow.in_flight < self.control.window:
            flow.application_limited_until = max(flow.delivered + flow.in_flight, 1)
        self._written_bytes += size_bytes
        self._send()

    def acknowledge(self, copies: list[Copy]) -> None:
        """Take in an acknowledgement, which reports that these copies have arrived."""
        flow, now_s = self.flow, self._events.now_s
        feedback = Feedback(flow.in_flight)
        is_spurious = self._note_delivered(copies, feedback)
        outstanding = self._outstanding
        while outstanding and outstanding[0].is_delivered:
            outstanding.popleft()
            flow.acknowledged += 1
            feedback.has_advanced, self._timeouts = True, 0
        if self._probe_end is not None and flow.acknowledged >= self._probe_end:
            self._settle_probe(self._probe_end)
        if flow.phase is Phase.TIMEOUT and is_spurious:
            self._undo_timeout()
        elif flow.phase is not Phase.OPEN and flow.acknowledged >= self._recovery_end:
            if flow.phase is Phase.RECOVERY:
                self.control.on_recovered()
            flow.phase = Phase.OPEN
        if feedback.has_advanced:
            self._set_timer(now_s + self.timeout_s)
        self._detect_losses(feedback)
        self.control.on_feedback(now_s, feedback)
        self._send()

    def _send(self) -> None:
        flow, control, now_s = self.flow, self.control, self._events.now_s
        prior_sent, prior_transmissions = flow.sent, flow.transmissions
        while flow.in_flight < control.window and (self._lost or self._has_new_data()):
            if control.pacing_bytes_per_s == math.inf or flow.transmissions < INITIAL_WINDOW:
                self._send_next()
            elif now_s < self._release_s:
                self._pacer.set(self._release_s, self._send)
                break
            else:
                self._send_quantum()
        is_limited = flow.in_flight >= control.window
        if is_limited or flow.transmissions > prior_transmissions:
            self._note_window_use(is_limited)
        if flow.sent > prior_sent and (self._timer.action is None or self._may_probe()):
            self._set_timer(self._outstanding[0].sent_s + self.timeout_s)

    def _has_new_data(self) -> bool:
        return self._sent_bytes < self._written_bytes and (
            not self._outstanding
            or self._sent_bytes - self._outstanding[0].start < _SEND_BUFFER_BYTES
        )

    def _send_quantum(self) -> None:
        control, now_s, size_bytes = self.control, self._events.now_s, 0
        for _ in range(min(control.quantum, control.window - self.flow.in_flight)):
            if self._lost or self._has_new_data():
                size_bytes += self._send_next()
        gap_s = size_bytes / control.pacing_bytes_per_s
        self._release_s = now_s + gap_s - min(gap_s / 2, now_s - self._release_s)

    def _send_next(self) -> int:
        """Send the first lost segment, or else a new one; returns its size."""
        if self._lost:
            while (segment := self._lost.pop(heappop(self._lost_numbers), None)) is None:
                pass
            segment.is_repeated = True
            if segment is self._outstanding[0]:
                self._timer.set(self._events.now_s + self.timeout_s + _TICK_S, self._time_out)
        else:
            end = int(min(self._sent_bytes + SEGMENT_BYTES, self._written_bytes))
            segment = Segment(self.flow.sent, self._sent_bytes, end)
            if not self._outstanding:
                self._first_sent_s = self._delivered_s = self._events.now_s
            self._outstanding.append(segment)
            self._sent_bytes = end
            self.flow.sent += 1
        self._send_segment(segment)
        return segment.end - segment.start

    def _send_segment(self, segment: Segment) -> None:
        flow, now_s = self.flow, self._events.now_s
        if not flow.in_flight:
            self.control.on_restart(now_s, now_s - self._last_sent_s)
        segment.serial, segment.sent_s = flow.transmissions, now_s
        segment.prior_delivered, segment.delivered_s = flow.delivered, self._delivered_s
        segment.first_sent_s = self._first_sent_s
        segment.is_application_limited = flow.application_limited_until > 0
        self._flight[segment.number] = segment
        flow.in_flight = len(self._flight)
        flow.transmissions += 1
        self._last_sent_s = now_s
        self._transmit(segment)

    def _note_window_use(self, is_limited: bool) -> None:
        flow, outstanding = self.flow, len(self._outstanding)
        is_higher = not flow.is_window_limited and outstanding > flow.most_outstanding
        if is_limited or is_higher or flow.acknowledged >= self._usage_end:
            flow.is_window_limited, flow.most_outstanding = is_limited, outstanding
            self._usage_end = flow.sent

    def _note_delivered(self, copies: list[Copy], feedback: Feedback) -> bool:
        """Returns whether one of the copies shows the last timeout to have been spurious."""
        flow, now_s = self.flow, self._events.now_s
        newest: Segment | None = None
        oldest_s, is_spurious = math.inf, False
        for segment, sent_s in copies:
            if segment.is_delivered:  # a duplicate, which D-SACK reports
                if segment is self._probed:
                    self._probed = self._probe_end = None
                continue
            segment.is_delivered = True
            if self._flight.pop(segment.number, None) is None:
                del self._lost[segment.number]
            feedback.delivered += 1
            is_spurious |= sent_s < self._undo_before_s
            if sent_s == segment.sent_s:
                self._rack_serial, self._rack_rtt_s = segment.serial, now_s - sent_s
            if not segment.is_repeated and sent_s < oldest_s:
                oldest_s = sent_s
            if newest is None or segment.serial > newest.serial:
                newest = segment
        if newest is not None:
            flow.in_flight = len(self._flight)
            flow.delivered += feedback.delivered
            feedback.rtt_s = max(now_s - copies[-1][1], _MIN_RTT_S)
            flow.min_rtt_s = min(flow.min_rtt_s, feedback.rtt_s)
            self._sample_rtt(max(now_s - oldest_s, feedback.rtt_s))
            self._sample_rate(newest, feedback)
        return is_spurious

    def _sample_rtt(self, rtt_s: float) -> None:
        """The timeout's margin rises at once, and falls only once a round trip."""
        error_s = rtt_s - self.smoothed_rtt_s
        self.smoothed_rtt_s += error_s / 8
        is_sudden_fall = -error_s > self._deviation_s  # which is no reason to wait longer
        self._deviation_s += (abs(error_s) - self._deviation_s) / (32 if is_sudden_fall else 4)
        self._round_margin_s = max(self._round_margin_s, 4 * self._deviation_s)
        self._margin_s = max(self._margin_s, self._round_margin_s)
        if self.flow.acknowledged >= self._rtt_round_end:
            self._margin_s -= (self._margin_s - self._round_margin_s) / 4
            self._rtt_round_end, self._round_margin_s = self.flow.sent, _MIN_TIMEOUT_S
        self.timeout_s = min(self.smoothed_rtt_s + self._margin_s, MAX_TIMEOUT_S)

    def _sample_rate(self, newest: Segment, feedback: Feedback) -> None:
        flow, now_s = self.flow, self._events.now_s
        if flow.delivered > flow.application_limited_until:
            flow.application_limited_until = 0
        self._delivered_s, self._first_sent_s = now_s, newest.sent_s
        interval_s = max(
            newest.sent_s - newest.first_sent_s, now_s - newest.delivered_s, _MIN_RTT_S
        )
        if interval_s >= flow.min_rtt_s:
            feedback.segments_per_s = (flow.delivered - newest.prior_delivered) / interval_s
            feedback.prior_delivered = newest.prior_delivered
            feedback.is_application_limited = newest.is_application_limited

    @property
    def _selectively_acknowledged(self) -> int:
        return self.flow.delivered - self.flow.acknowledged

    def _detect_losses(self, feedback: Feedback) -> None:
        """A segment is lost once a later one has arrived, and the reordering window has passed."""
        flow, now_s = self.flow, self._events.now_s
        while self._flight:
            oldest = next(iter(self._flight.values()))
            if oldest.serial > self._rack_serial:
                break
            if flow.phase is Phase.OPEN and self._selectively_acknowledged < _DUPLICATE_THRESHOLD:
                lost_s = oldest.sent_s + self._rack_rtt_s + flow.min_rtt_s / 4
                if lost_s > now_s:
                    self._timer.set(lost_s + _TICK_S, self._end_reordering_window)
                    break
            self._mark_lost(oldest)
            feedback.lost += 1
        if self._lost and flow.phase is Phase.OPEN:
            self.control.on_congestion()
            self._begin(Phase.RECOVERY)

    def _mark_lost(self, segment: Segment) -> None:
        self._lost[segment.number] = self._flight.pop(segment.number)
        heappush(self._lost_numbers, segment.number)
        self.flow.in_flight -= 1
        self.flow.lost += 1

    def _begin(self, phase: Phase) -> None:
        self.flow.phase, self._recovery_end = phase, self.flow.sent
        self._probe_end = self._probed = None
        self._timer.set(self._events.now_s + self.timeout_s + _TICK_S, self._time_out)

    def _end_reordering_window(self) -> None:
        feedback = Feedback(self.flow.in_flight)
        self._set_timer(self._events.now_s + self.timeout_s)
        self._detect_losses(feedback)
        self.control.on_feedback(self._events.now_s, feedback)
        self._send()

    def _may_probe(self) -> bool:
        return self.flow.phase is Phase.OPEN and not self._selectively_acknowledged

    def _set_timer(self, timeout_at_s: float) -> None:
        """Wait for a tail loss probe where one is allowed, and else for the timeout."""
        now_s = self._events.now_s
        if not self._outstanding:
            self._timer.cancel()
        elif self._may_probe():
            is_alone = len(self._outstanding) == 1  # its acknowledgement may be delayed
            probe_s = now_s + 2 * self.smoothed_rtt_s + (_MIN_TIMEOUT_S if is_alone else _TICK_S)
            if timeout_at_s > now_s:
                probe_s = min(probe_s, timeout_at_s)
            self._timer.set(probe_s + _TICK_S, self._probe)
        else:
            self._timer.set(timeout_at_s + _TICK_S, self._time_out)

    def _probe(self) -> None:
        """Provoke an acknowledgement with a new segment, or else with the last one."""
        if self._probe_end is None:
            if self._has_new_data():
                self._send_next()
            else:
                self._probed = last = self._outstanding[-1]
                if self._flight.pop(last.number, None) is not None:
                    last.is_repeated = True
                    self._send_segment(last)
            self._probe_end = self.flow.sent
        self._timer.set(self._events.now_s + self.timeout_s + _TICK_S, self._time_out)

    def _settle_probe(self, probe_end: int) -> None:
        """A repeated segment that was not reported as a duplicate has repaired a loss."""
        if self._probed is not None:
            if self.flow.acknowledged == probe_end:
                return
            self.control.on_congestion()
            self.control.on_recovered()
        self._probe_end = self._probed = None

    def _time_out(self) -> None:
        flow, now_s = self.flow, self._events.now_s
        if flow.phase is Phase.OPEN or (flow.phase is Phase.TIMEOUT and not self._timeouts):
            self.control.on_congestion()
        if flow.phase is Phase.OPEN:
            self._undo_before_s = now_s
        elif not self._timeouts:
            self._undo_before_s = -math.inf
        first = self._outstanding[0]
        for segment in list(self._flight.values()):
            if segment is first or segment.sent_s + self._rack_rtt_s <= now_s:
                self._mark_lost(segment)
        self.control.on_timeout()
        self._timeouts += 1
        self.timeout_s = min(2 * self.timeout_s, MAX_TIMEOUT_S)
        self._begin(Phase.TIMEOUT)
        self._send_next()

    def _undo_timeout(self) -> None:
        segments = sorted([*self._lost.values(), *self._flight.values()], key=lambda s: s.serial)
        self._flight = OrderedDict((segment.number, segment) for segment in segments)
        self._lost.clear()
        self._lost_numbers.clear()
        self.flow.in_flight, self.flow.phase = len(segments), Phase.OPEN
        self.control.on_spurious_timeout()
