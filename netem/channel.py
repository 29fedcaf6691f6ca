"""One direction of the path, a packet at a time: a queue, the link that serves it, loss, delay.

It does no I/O and reads no clock, so the simulation and the emulated packet-level link both run it.
"""

import math
import random
from bisect import bisect_left
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

from netem.link import ETHERNET_BYTES, PACKET_BYTES, Direction, bucket_bytes, gilbert
from netem.trace import Steps, Trace

Packet = TypeVar("Packet")

# RFC 8289's defaults, which are also Linux's.
CODEL_TARGET_S = 0.005
CODEL_INTERVAL_S = 0.1
_ROUNDING = 1e-6  # of a bit, or of an opportunity


class Channel(Generic[Packet]):
    """Carries any object as a packet. Calls must come in the order of their times.

    `send` packets; at `next_event_s` or later, `receive` gives those that have arrived.
    """

    def __init__(self, direction: Direction, rng: random.Random) -> None:
        self.direction = direction
        self.queued_bytes = 0
        self.dropped = 0  # packets, by the queue
        self.lost = 0  # packets, after they had used their share of the rate
        self.served_bytes: list[int] = []  # what left the queue in each second from time 0
        self._rng = rng
        self._server = _server(direction.rate)
        self._codel = _CoDel() if direction.queue == "codel" else None
        self._delay_ms, self._loss = _reader(direction.delay_ms), _reader(direction.loss)
        self._queue: deque[tuple[float, int, Packet]] = deque()
        self._departure_s = math.inf  # of the head of the queue
        self._in_flight: deque[tuple[float, Packet]] = deque()
        self._last_arrival_s = -math.inf
        self._in_burst = False

    @property
    def next_event_s(self) -> float:
        """Nothing arrives before this time, unless more is sent. Infinity if nothing will."""
        return self._in_flight[0][0] if self._in_flight else self._departure_s

    def send(self, time_s: float, size_bytes: int, packet: Packet) -> bool:
        """Offer a frame of this size, headers included. False if the queue has no room for it.

        Before time 0 the rate is not limited.
        """
        if self._server is None or time_s < 0:
            self._propagate(time_s, packet)
            return True
        if self._departure_s <= time_s:
            self._serve(time_s)
        if self.queued_bytes + size_bytes > self.direction.queue_bytes:
            self.dropped += 1
            return False
        if not self._queue:
            self._departure_s = self._server.departure_s(time_s, size_bytes)
        self._queue.append((time_s, size_bytes, packet))
        self.queued_bytes += size_bytes
        if self._departure_s <= time_s:
            self._serve(time_s)
        return True

    def receive(self, time_s: float) -> list[tuple[float, Packet]]:
        """The packets that have arrived by `time_s`, in order, each after its time of arrival."""
        if self._departure_s <= time_s:
            self._serve(time_s)
        arrived, in_flight = [], self._in_flight
        while in_flight and in_flight[0][0] <= time_s:
            arrived.append(in_flight.popleft())
        return arrived

    def _serve(self, until_s: float) -> None:
        """Take packets off the queue, each at its own time of departure."""
        queue, server, codel, served = self._queue, self._server, self._codel, self.served_bytes
        while (now_s := self._departure_s) <= until_s and queue and server and now_s < math.inf:
            queued_s, size_bytes, packet = queue.popleft()
            self.queued_bytes -= size_bytes
            if codel and codel.drops(now_s, now_s - queued_s, self.queued_bytes):
                self.dropped += 1
            else:
                while len(served) < now_s or not served:
                    served.append(0)
                served[-1] += server.charge()
                self._propagate(now_s, packet)
            if queue:
                self._departure_s = max(server.departure_s(queue[0][0], queue[0][1]), now_s)
            else:
                self._departure_s = math.inf

    def _propagate(self, time_s: float, packet: Packet) -> None:
        direction = self.direction
        if loss := self._loss(time_s):
            if direction.loss_burst is not None:
                start, end = gilbert(loss, direction.loss_burst)
                loss = 1 - end if self._in_burst else start
            self._in_burst = self._rng.random() < loss
            if self._in_burst:
                self.lost += 1
                return
        self._in_burst = False
        delay_s = self._delay_ms(time_s) / 1e3
        if direction.jitter_ms:
            delay_s = max(self._rng.gauss(delay_s, direction.jitter_ms / 1e3), 0.0)
        if time_s + delay_s > self._last_arrival_s:
            self._last_arrival_s = time_s + delay_s
        self._in_flight.append((self._last_arrival_s, packet))


class _CoDel:
    """Controlled Delay (RFC 8289), asked about each packet as it leaves the queue."""

    def __init__(self) -> None:
        self._too_long_from_s = math.inf  # when the sojourn will have been high for an interval
        self._dropping = False
        self._next_drop_s = -math.inf
        self._count = self._last_count = 0

    def drops(self, now_s: float, sojourn_s: float, behind_bytes: int) -> bool:
        if sojourn_s < CODEL_TARGET_S or behind_bytes <= PACKET_BYTES:
            self._too_long_from_s, self._dropping = math.inf, False
            return False
        if self._dropping:
            if now_s < self._next_drop_s:
                return False
            self._count += 1
            self._next_drop_s += CODEL_INTERVAL_S / math.sqrt(self._count)
            return True
        if self._too_long_from_s == math.inf:
            self._too_long_from_s = now_s + CODEL_INTERVAL_S
        if now_s < self._too_long_from_s:
            return False
        # Soon after the last dropping state, go on at the drop rate that controlled the queue then.
        drops = self._count - self._last_count
        is_recent = now_s - self._next_drop_s < 16 * CODEL_INTERVAL_S
        self._count = self._last_count = drops if drops > 1 and is_recent else 1
        self._dropping = True
        self._next_drop_s = now_s + CODEL_INTERVAL_S / math.sqrt(self._count)
        return True


class _TokenBucket:
    """Serves at the trace's rate, as tc's filter does. It counts in the trace's total of bits."""

    def __init__(self, trace: Trace) -> None:
        self._trace = trace
        self._used_bits = self._end_bits = -math.inf
        self._size_bytes = 0
        # The interval of the trace in which the last packet was queued, and that in which it left.
        self._in_s = self._in_end_s = -math.inf
        self._in_bits = self._in_bps = self._bucket_bits = 0.0
        self._out_bits = self._out_end_bits = -math.inf
        self._out_s = self._out_bps = 0.0

    def departure_s(self, queued_s: float, size_bytes: int) -> float:
        """When the next packet would leave. It uses nothing of the link until `charge`."""
        trace = self._trace
        if queued_s >= self._in_end_s:
            self._in_s, self._in_end_s = queued_s, trace.next_edge(queued_s)
            self._in_bits, self._in_bps = trace.bits_until(queued_s), trace.rate_at(queued_s)
            self._bucket_bits = 8 * bucket_bytes(self._in_bps) if self._in_bps else 0
        now_bits = self._in_bits + self._in_bps * (queued_s - self._in_s)
        end_bits = max(self._used_bits, now_bits - self._bucket_bits) + 8 * size_bytes
        self._end_bits, self._size_bytes = end_bits, size_bytes
        if end_bits <= now_bits + _ROUNDING:
            return queued_s
        if self._out_bits < end_bits < self._out_end_bits:
            return self._out_s + (end_bits - self._out_bits) / self._out_bps
        if (time_s := trace.time_of(end_bits)) < math.inf:
            self._out_s, self._out_bits, self._out_bps = time_s, end_bits, trace.rate_at(time_s)
            self._out_end_bits = end_bits + self._out_bps * (trace.next_edge(time_s) - time_s)
        return time_s

    def charge(self) -> int:
        """Send the packet last asked about. Gives the bytes that it counts for."""
        self._used_bits = self._end_bits
        return self._size_bytes


class _Opportunities:
    """Serves as Mahimahi does, at its delivery opportunities. What is not used at one is lost.

    Small packets share an opportunity, and a packet may span two. Only IP's bytes count, so that
    an opportunity of 1,500 bytes carries one full packet.
    """

    def __init__(self, trace: Trace) -> None:
        assert trace.deliveries_ms is not None
        self._times_ms = trace.deliveries_ms.data  # gives Python's integers, without a copy
        self._lap_ms, self._offset_ms = 1e3 * trace.duration_s, 1e3 * trace.offset_s
        self._bytes_each = trace.delivery_bytes
        self._used = self._end = -math.inf  # in opportunities since the start of the recording
        self._used_s = self._end_s = -math.inf
        self._size_bytes = 0

    def departure_s(self, queued_s: float, size_bytes: int) -> float:
        """When the next packet would leave. It uses nothing of the link until `charge`."""
        times_ms, start = self._times_ms, self._used
        if queued_s > self._used_s:
            laps, within_ms = divmod(1e3 * queued_s + self._offset_ms, self._lap_ms)
            start = max(start, laps * len(times_ms) + bisect_left(times_ms, within_ms))
        self._size_bytes = size_bytes - ETHERNET_BYTES
        self._end = start + self._size_bytes / self._bytes_each
        laps, index = divmod(math.ceil(self._end - _ROUNDING) - 1, len(times_ms))
        self._end_s = max((laps * self._lap_ms + times_ms[index] - self._offset_ms) / 1e3, queued_s)
        return self._end_s

    def charge(self) -> int:
        """Send the packet last asked about. Gives the bytes that it counts for."""
        self._used, self._used_s = self._end, self._end_s
        return self._size_bytes


def _server(trace: Trace | None) -> _TokenBucket | _Opportunities | None:
    if trace is None:
        return None
    return _TokenBucket(trace) if trace.deliveries_ms is None else _Opportunities(trace)


def _reader(steps: Steps) -> Callable[[float], float]:
    """The value at a time. Before time 0 it is the first value, not that of the last lap."""
    first = steps.at(0)
    if steps.is_constant:
        return lambda _: first
    return lambda time_s: steps.at(time_s) if time_s > 0 else first
