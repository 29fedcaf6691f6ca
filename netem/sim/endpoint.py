"""One end of a TCP connection: it puts segments in order, and decides when to acknowledge them."""

import math
import random
from collections import deque
from collections.abc import Callable

from netem.link import HEADER_BYTES
from netem.sim.congestion.control import Control
from netem.sim.events import Events, Timer
from netem.sim.sender import Copy, Segment, Sender

_DELAYED_ACK_S = 0.04
_QUICK_ACKS = 16  # segments that are acknowledged singly at the start, and after a pause
_DEFAULT_SEGMENT_BYTES = 536
_SACK_OPTION_BYTES = 12  # with one block

# The copy that it carries, if any, and how many copies its sender has received. That count stands
# for the cumulative acknowledgement and the SACK blocks, as if there were room for all of those.
Packet = tuple[Copy | None, int]


class Endpoint:
    """Sends packets by `route(size_bytes, action, packet)`, which calls `action` on arrival.

    `on_data` is told how many bytes have arrived in order, whenever that grows.
    """

    peer: "Endpoint"

    def __init__(
        self,
        events: Events,
        route: Callable[[int, Callable[[Packet], None], Packet], None],
        control: type[Control],
        handshake_rtt_s: float,
        rng: random.Random,
    ) -> None:
        self.sender = Sender(events, self._transmit, control, handshake_rtt_s, rng)
        self.received_bytes = 0
        self.on_data: Callable[[int], None] = lambda _: None
        self._events, self._route = events, route
        self._out_of_order: dict[int, int] = {}  # the end of each segment, by its start
        self._unreported: deque[Copy] = deque()  # received, which the peer has yet to learn
        self._copies_received = self._copies_reported = 0
        self._ack_timer = Timer(events)
        self._last_received_s = -math.inf
        self._quick_acks = self._unacknowledged_bytes = self._short_segments = 0
        self._full_segment_bytes = _DEFAULT_SEGMENT_BYTES
        self._is_interactive = False  # replies come soon enough to carry the acknowledgements

    def _transmit(self, segment: Segment) -> None:
        if self._events.now_s - self._last_received_s < _DELAYED_ACK_S:
            self._is_interactive = True
        self._send_packet((segment, segment.sent_s), segment.end - segment.start)

    def _send_packet(self, copy: Copy | None = None, data_bytes: int = 0) -> None:
        if self._quick_acks and (self._unacknowledged_bytes or copy is None):
            self._quick_acks -= 1
        self._unacknowledged_bytes = self._short_segments = 0
        self._ack_timer.cancel()
        size_bytes = data_bytes or (_SACK_OPTION_BYTES if self._out_of_order else 0)
        self._route(HEADER_BYTES + size_bytes, self.peer._receive, (copy, self._copies_received))

    def _receive(self, packet: Packet) -> None:
        copy, reported = packet
        if (news := reported - self._copies_reported) > 0:
            self._copies_reported, unreported = reported, self.peer._unreported
            self.sender.acknowledge([unreported.popleft() for _ in range(news)])
        if copy is not None:
            self._receive_data(copy)

    def _receive_data(self, copy: Copy) -> None:
        segment, now_s = copy[0], self._events.now_s
        self._unreported.append(copy)
        self._copies_received += 1
        if now_s - self._last_received_s > self.sender.timeout_s:
            self._quick_acks = _QUICK_ACKS
        self._last_received_s = now_s
        is_urgent = segment.start != self.received_bytes or bool(self._out_of_order)
        if segment.start < self.received_bytes:
            self._quick_acks, self._is_interactive = _QUICK_ACKS, False
        elif segment.start > self.received_bytes:
            self._out_of_order[segment.start] = segment.end
        else:
            self.received_bytes = segment.end
            while self.received_bytes in self._out_of_order:
                self.received_bytes = self._out_of_order.pop(self.received_bytes)
            self.on_data(self.received_bytes)
        if self._is_ack_due(segment.end - segment.start) or is_urgent:
            self._send_packet()
        elif self._ack_timer.action is None:
            self._ack_timer.set(now_s + _DELAYED_ACK_S, self._send_delayed_ack)

    def _is_ack_due(self, size_bytes: int) -> bool:
        """After every second segment (RFC 5681), and sooner if no reply is expected."""
        self._unacknowledged_bytes += size_bytes
        self._full_segment_bytes = max(self._full_segment_bytes, size_bytes)
        self._short_segments += size_bytes < self._full_segment_bytes
        if self._unacknowledged_bytes > self._full_segment_bytes or self._short_segments > 1:
            return True
        return not self._is_interactive and bool(self._quick_acks or self._short_segments)

    def _send_delayed_ack(self) -> None:
        self._is_interactive = False
        self._send_packet()
