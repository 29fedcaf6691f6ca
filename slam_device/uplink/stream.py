"""The device's end of a reliable stream: what is waiting, in flight and acknowledged."""

import math
from collections import deque
from typing import NamedTuple

from slam_core.errors import MessageError
from slam_core.protocol.wire import Acknowledgement
from slam_device.uplink.delay import PathDelay
from slam_device.uplink.estimators import Delivery

_SMOOTHING_GAIN = 1 / 8
_PATH_BURSTS = 2  # one late burst may have met an outage; a second shows that the delay has risen


class InFlight(NamedTuple):
    """A chunk that was sent and is not yet acknowledged."""

    serial: int
    end_offset: int
    delivery: Delivery  # all but its arrival time


class Stream:
    """Keeps bytes until the edge has them, and sends again what a broken connection lost."""

    def __init__(self) -> None:
        self.acknowledged = 0
        self.sent = 0
        self.next_serial = 0
        self.unacknowledged_bits = 0
        self.round_trip_s = math.inf  # the shortest seen
        self.smoothed_round_trip_s = 0.0  # with queueing, as in RFC 6298; 0 until measured
        self.edge_clock_offset_s = 0.0  # the edge's clock less ours, from that round trip
        self._kept = bytearray()  # from `acknowledged` on
        self._furthest_sent = 0
        self._in_flight: deque[InFlight] = deque()
        self._numbered_ends: deque[tuple[int, int]] = deque()
        self._first_serial_since_rewind = 0
        self._heard_s = -math.inf
        self._path = PathDelay(_PATH_BURSTS)
        self._departed_serial = 0  # the first chunk that has not been handed to the socket

    @property
    def waiting_bytes(self) -> int:
        """Appended and not yet sent."""
        return self.acknowledged + len(self._kept) - self.sent

    @property
    def path_round_trip_s(self) -> float:
        """The path's round trip at present, without this device's own queue; at first infinity."""
        return self._path.seconds

    @property
    def is_delivered(self) -> bool:
        """Whether the edge has every byte appended."""
        return not self._kept

    def append(self, record: bytes, number: int | None = None) -> None:
        """Add a record; `acknowledge` reports the arrival of those that have a number."""
        self._kept += record
        if number is not None:
            self._numbered_ends.append((self.acknowledged + len(self._kept), number))

    def cut(self, most_bytes: int) -> tuple[int, bytes]:
        """The offset and the data of the next chunk."""
        offset, start = self.sent, self.sent - self.acknowledged
        data = bytes(self._kept[start : start + most_bytes])
        self.sent += len(data)
        self._furthest_sent = max(self._furthest_sent, self.sent)
        return offset, data

    def note_sent(self, flight: InFlight) -> None:
        """Count a chunk as in flight."""
        self._in_flight.append(flight)
        self.unacknowledged_bits += flight.delivery.bits

    def note_departure(self, now_s: float) -> None:
        """The latest chunks leave only now: the time to make them is no delay of the path."""
        flights = self._in_flight
        for index in range(-min(self.next_serial - self._departed_serial, len(flights)), 0):
            flight = flights[index]
            flights[index] = flight._replace(delivery=flight.delivery._replace(sent_s=now_s))
        self._departed_serial = self.next_serial

    def stalled_s(self, now_s: float) -> float:
        """How long an acknowledgement has been overdue."""
        if not self._in_flight:
            return 0.0
        due_s = max(self._heard_s, self._in_flight[0].delivery.sent_s + self._path.seconds)
        return max(0.0, now_s - due_s)

    def check(self, message: Acknowledgement) -> None:
        """Refuse an acknowledgement of more than was sent."""
        if (
            not message.serials
            or max(message.serials) >= self.next_serial
            or message.received > self._furthest_sent
        ):
            raise MessageError("the edge acknowledged what was never sent")

    def acknowledge(
        self, message: Acknowledgement, now_s: float
    ) -> tuple[list[Delivery], dict[int, float]]:
        """The chunks that arrived, and when each numbered record did, by the edge's clock."""
        self._heard_s = now_s
        if message.received > self.acknowledged:
            del self._kept[: message.received - self.acknowledged]
            self.acknowledged = message.received
            self.sent = max(self.sent, self.acknowledged)
        arrivals_s = dict(zip(message.serials, message.arrivals_s, strict=True))
        deliveries, completed = [], {}
        # The connection keeps order, so an earlier chunk has arrived or never will.
        while self._in_flight and self._in_flight[0].serial <= message.serials[-1]:
            flight = self._in_flight.popleft()
            self.unacknowledged_bits -= flight.delivery.bits
            if (arrived_s := arrivals_s.get(flight.serial)) is None:
                continue
            deliveries.append(flight.delivery._replace(arrived_s=arrived_s))
            self._time_round_trip(deliveries[-1], message.sent_s, now_s)
            reached = min(flight.end_offset, self.acknowledged)
            while self._numbered_ends and self._numbered_ends[0][0] <= reached:
                completed[self._numbered_ends.popleft()[1]] = arrived_s
            if flight.end_offset > reached and flight.serial >= self._first_serial_since_rewind:
                self._rewind()
        while self._numbered_ends and self._numbered_ends[0][0] <= self.acknowledged:
            completed[self._numbered_ends.popleft()[1]] = message.arrivals_s[-1]
        return deliveries, completed

    def restart(self) -> None:
        """Begin an empty stream for an edge that has lost the old one."""
        self._kept.clear()
        self._numbered_ends.clear()
        self.acknowledged = self._furthest_sent = 0
        self._rewind()

    def _rewind(self) -> None:
        self.sent = self.acknowledged
        self._first_serial_since_rewind = self.next_serial

    def _time_round_trip(self, chunk: Delivery, answered_s: float, now_s: float) -> None:
        round_trip_s = max(0.0, now_s - chunk.sent_s - (answered_s - chunk.arrived_s))
        self._path.note(chunk.burst, chunk.bits, chunk.arrived_s, round_trip_s)
        gain = _SMOOTHING_GAIN if math.isfinite(self.round_trip_s) else 1.0
        self.smoothed_round_trip_s += gain * (round_trip_s - self.smoothed_round_trip_s)
        if round_trip_s < self.round_trip_s:
            self.round_trip_s = round_trip_s
            self.edge_clock_offset_s = chunk.arrived_s - chunk.sent_s - round_trip_s / 2
