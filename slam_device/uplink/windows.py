"""Upload windows: sets each one's budget D, and spends it on one burst of pieces."""

import math

from slam_core.errors import SlamError
from slam_core.protocol import wire
from slam_device.uplink.backlog import Backlog
from slam_device.uplink.estimators import Delivery, Estimator
from slam_device.uplink.pieces import HEARTBEAT_BITS, data_bytes_within, piece_bytes_for
from slam_device.uplink.records import WindowRecord
from slam_device.uplink.stream import Flight, Stream

# After its sequence ends a device may upload for this long. Draining the backlog would make
# every selector look the same.
GRACE_S = 2.0

# A burst shorter than this cannot be timed, so filler makes up the difference, up to a limit
# that covers 100 Mbit/s.
PROBE_S = 0.02
MOST_PROBE_BITS = 2_000_000

# With no budget, an empty piece still goes out this often. Its answer shows what a broken
# connection lost, and that an edge has restarted.
HEARTBEAT_S = 1.0

# The smallest burst that can be timed: five packets. On a link slower than that a window, the
# excess is unacknowledged in the next windows and comes off their budgets.
LEAST_BURST_BITS = 5 * 1514 * 8


class Uplink:
    """The sending half of a device."""

    def __init__(
        self, hello: bytes, session: int, backlog: Backlog, estimator: Estimator, window_s: float
    ) -> None:
        self.backlog = backlog
        self.stream = Stream()
        self.windows: list[WindowRecord] = []
        self.compared: dict[str, Estimator] = {}  # hear the same, and are scored, but set no D
        self.epoch = 0
        self.corrections = 0
        self.repeat_request = 0
        self.edge_restarts = 0
        self.sequence_ended_s: float | None = None
        self.closed_s: float | None = None  # since when it has told the edge that no data follows
        self._hello = wire.encode_record(wire.RecordKind.HELLO, hello)
        self._session = session
        self._estimator = estimator
        self.window_s = window_s
        self._next_window = 0
        self._last_sent_s = -math.inf
        self.stream.append(self._hello)

    @property
    def next_window_s(self) -> float:
        """When `open_window` is next due."""
        return self._next_window * self.window_s

    def open_window(self, now_s: float) -> list[bytes]:
        """The messages of the window that `now_s` falls in."""
        while (self._next_window + 1) * self.window_s <= now_s:  # missed by a busy device
            self._begin_window().backlog_keyframes = self.backlog.waiting()
        window = self._begin_window()
        rate_bps = self._estimate_bps(window, now_s)
        queued_bits = self._queued_bits(rate_bps)
        budget_bits = math.floor(rate_bps * self.window_s - queued_bits)
        window.budget_bits = max(budget_bits, LEAST_BURST_BITS) if budget_bits > 0 else 0

        in_time = self._is_in_time(now_s)
        room_bytes = data_bytes_within(window.budget_bits) if in_time else 0
        self._fill(window, room_bytes, now_s)
        drained = self.stream.is_delivered and room_bytes > 0
        if self.sequence_ended_s is not None and self.closed_s is None and (drained or not in_time):
            self.closed_s = now_s

        data_bytes = min(self.stream.waiting_bytes, room_bytes)
        filler_bytes = 0
        if self.closed_s is None and not queued_bits:
            probe_bits = min(max(rate_bps * PROBE_S, LEAST_BURST_BITS), MOST_PROBE_BITS)
            filler_bytes = max(0, min(data_bytes_within(probe_bits), room_bytes) - data_bytes)
        if data_bytes + filler_bytes == 0:
            if self.closed_s != now_s and now_s < self._last_sent_s + HEARTBEAT_S:
                return []
            window.budget_bits = max(window.budget_bits, HEARTBEAT_BITS)
        return self._burst(window, data_bytes, filler_bytes, now_s)

    def acknowledge(self, message: wire.Acknowledgement, now_s: float) -> None:
        """Take in an acknowledgement; raises MessageError if it cannot be true."""
        self.stream.check(message)
        if message.epoch != self.epoch:
            self._meet_edge(message.epoch)
        deliveries, arrivals_s = self.stream.acknowledge(message, now_s)
        for estimator in (self._estimator, *self.compared.values()):
            estimator.observe(deliveries)
        for keyframe_id, arrived_s in arrivals_s.items():
            self.backlog.records[keyframe_id].arrived_edge_clock_s = arrived_s
        if message.corrections > self.corrections and message.repeat_request == self.repeat_request:
            self.repeat_request += 1

    def count_received(self, message_bytes: int) -> None:
        """Note a message from the edge. Those that end a run count in its last window."""
        if self.windows:
            last = len(self.windows) - 1
            if self.closed_s is not None:
                last = min(last, math.floor(self.closed_s / self.window_s))
            self.windows[last].received_bits += wire.link_bits(message_bytes)

    def _is_in_time(self, now_s: float) -> bool:
        ended_s = self.sequence_ended_s
        return ended_s is None or (self.closed_s is None and now_s < ended_s + GRACE_S)

    def _fill(self, window: WindowRecord, room_bytes: int, now_s: float) -> None:
        backlog, ended = self.backlog, self.sequence_ended_s is not None
        window.sent_keyframes = backlog.fill(self.stream, room_bytes, now_s, ended)
        window.backlog_keyframes = backlog.waiting()
        offered_bytes = backlog.take_offered_bytes()
        window.offered_bits = wire.link_bits(offered_bytes) if offered_bytes else 0
        wanted_more = window.backlog_keyframes > 0 and backlog.allowance(ended) > 0
        over_bytes = self.stream.waiting_bytes - room_bytes
        window.limited = over_bytes > 0 or (over_bytes == 0 and wanted_more)

    def _meet_edge(self, epoch: int) -> None:
        self.edge_restarts += self.epoch != 0
        self.epoch = epoch
        self.corrections = self.repeat_request = 0
        if self.stream.acknowledged:
            self.backlog.forget_edge()
            self.stream.restart()
            self.stream.append(self._hello)
            self.closed_s = None

    def _begin_window(self) -> WindowRecord:
        window = WindowRecord(self.next_window_s)
        window.unacknowledged_bits = self.stream.unacknowledged_bits
        self.windows.append(window)
        self._next_window += 1
        return window

    def _estimate_bps(self, window: WindowRecord, now_s: float) -> float:
        question = (window.time_s, self.window_s, self.stream.stalled_s(now_s))
        for name, estimator in self.compared.items():
            window.compared_bps[name] = estimator.estimate_bps(*question)
        window.estimate_bps = rate_bps = float(self._estimator.estimate_bps(*question))
        if not 0 <= rate_bps < math.inf:
            raise SlamError(f"the estimator gave {rate_bps} bit/s; it must be finite and >= 0")
        return rate_bps

    def _queued_bits(self, rate_bps: float) -> float:
        """Unacknowledged bits, less those that are only on their way there and back."""
        round_trip_s = self.stream.round_trip_s
        travelling_bits = rate_bps * round_trip_s if math.isfinite(round_trip_s) else 0.0
        return max(0.0, self.stream.unacknowledged_bits - travelling_bits)

    def _burst(
        self, window: WindowRecord, data_bytes: int, filler_bytes: int, now_s: float
    ) -> list[bytes]:
        total_bytes = data_bytes + filler_bytes
        piece_bytes = piece_bytes_for(total_bytes, window.budget_bits)
        pieces = []
        for start in range(0, max(total_bytes, 1), piece_bytes):
            size = min(piece_bytes, total_bytes - start)
            offset, data = self.stream.cut(max(0, min(size, data_bytes - start)))
            pieces.append(self._piece(offset, data, size, last=start + size >= total_bytes))
        messages = [wire.encode(piece) for piece in pieces]
        sizes_bits = [wire.link_bits(len(message)) for message in messages]
        burst_bits = sum(sizes_bits)
        for piece, bits in zip(pieces, sizes_bits, strict=True):
            window.sent_bits += bits
            delivery = Delivery(self._next_window, bits, window.sent_bits, burst_bits, now_s, 0.0)
            self.stream.note_sent(Flight(piece.serial, piece.offset + len(piece.data), delivery))
        window.probe_bits = burst_bits * filler_bytes // max(total_bytes, 1)
        self._last_sent_s = now_s
        return messages

    def _piece(self, offset: int, data: bytes, size: int, last: bool) -> wire.Piece:
        self.stream.next_serial += 1
        return wire.Piece(
            session=self._session,
            epoch=self.epoch,
            serial=self.stream.next_serial - 1,
            offset=offset,
            data=data,
            filler=bytes(size - len(data)),
            last_of_burst=last,
            ended=self.closed_s is not None,
            corrections=self.corrections,
            repeat_request=self.repeat_request,
        )
