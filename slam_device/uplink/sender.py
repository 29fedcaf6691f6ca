"""Upload windows: sets each one's budget D, and sends the stream in bursts of chunks."""

import math
from abc import ABC, abstractmethod
from itertools import accumulate

from slam_core.errors import SlamError
from slam_core.logs import Log
from slam_core.protocol import wire
from slam_core.work import count
from slam_device.uplink.chunks import HEARTBEAT_BITS, chunk_bytes_for
from slam_device.uplink.estimators import Delivery, Estimator
from slam_device.uplink.records import FrameUpload, KeyframeRecord, WindowRecord
from slam_device.uplink.stream import InFlight, Stream

# After its sequence ends a device may upload for this long. Draining the backlog would make
# every selector look the same.
GRACE_S = 2.0

# With no budget, an empty chunk still goes out this often. Its answer shows what a broken
# connection lost, and that an edge has restarted.
HEARTBEAT_S = 1.0

# The smallest burst that can be timed: five packets. On a link slower than that a window, the
# excess is unacknowledged in the next windows and comes off their budgets.
LEAST_BURST_BITS = 5 * 1514 * 8


class Sender(ABC):
    """The sending half of a device. `hello` is the record that opens its stream.

    Window n opens at `(n + window_phase) * window_s`, where the phase is from 0 to below 1.
    """

    def __init__(
        self,
        hello: bytes,
        session: int,
        estimator: Estimator,
        window_s: float,
        window_phase: float = 0.0,
    ) -> None:
        self.stream = Stream()
        self.windows: Log[WindowRecord] = Log()
        self.compared: dict[str, Estimator] = {}  # hear the same, and are scored, but set no D
        self.being_encoded: list[KeyframeRecord | FrameUpload] = []  # by the latest `send`
        self.epoch = 0
        self.corrections = 0
        self.repeat_request = 0
        self.edge_restarts = 0
        self.sequence_ended_s: float | None = None
        self.closed_s: float | None = None  # since when it has told the edge that no data follows
        self._hello = hello
        self._session = session
        self._estimator = estimator
        self.window_s = window_s
        self._window_phase = window_phase
        self._next_window = self._bursts = 0
        self._last_sent_s = -math.inf
        self.stream.append(self._hello)

    @property
    def next_window_s(self) -> float:
        """When the next window opens."""
        return (self._next_window + self._window_phase) * self.window_s

    @abstractmethod
    def send(self, now_s: float) -> list[bytes]:
        """The messages to send now. Together, those of a window stay within its budget."""

    def end_step(self, now_s: float) -> None:
        """Note when the records of the latest `send` were ready for the socket."""
        self.stream.note_departure(now_s)
        while self.being_encoded:
            self.being_encoded.pop().encoded_s = now_s

    def acknowledge(
        self, message: wire.Acknowledgement, now_s: float, unread_since_s: float = math.inf
    ) -> None:
        """Take in an acknowledgement; raises MessageError if it cannot be true."""
        self.stream.check(message)
        if message.epoch != self.epoch:
            self._note_epoch(message.epoch, now_s)
        deliveries, arrivals_s = self.stream.acknowledge(message, now_s)
        for estimator in (self._estimator, *self.compared.values()):
            estimator.observe(deliveries)
        for number, arrived_s in arrivals_s.items():
            if (record := self._record_of(number)) is not None:
                record.arrived_edge_clock_s = arrived_s
                record.unread_edge_clock_s = min(unread_since_s, arrived_s)
        if message.corrections > self.corrections and message.repeat_request == self.repeat_request:
            self.repeat_request += 1

    def post(self, kind: wire.RecordKind, payload: bytes) -> None:
        """Send a record in the next window, ahead of all that has not yet been chosen."""
        self.stream.append(wire.encode_record(kind, payload))

    def keyframe_counts(self) -> dict[str, int]:
        """How many keyframes were dropped, spared and requested; empty if it sends none."""
        return {}

    def count_received(self, message_bytes: int) -> None:
        """Note a message from the edge. Those that end a run count in its last window."""
        if self.windows:
            last = len(self.windows) - 1
            if self.closed_s is not None:
                last = min(last, math.floor(self.closed_s / self.window_s - self._window_phase))
            self.windows[last].received_bits += wire.link_bits(message_bytes)

    def _is_in_time(self, now_s: float) -> bool:
        ended_s = self.sequence_ended_s
        return ended_s is None or (self.closed_s is None and now_s < ended_s + GRACE_S)

    def _close_if_over(self, now_s: float, drained: bool) -> None:
        """Once the sequence has ended, stop when all is delivered or the time is up."""
        is_closing = self.sequence_ended_s is not None and self.closed_s is None
        if is_closing and (drained or not self._is_in_time(now_s)):
            self.closed_s = now_s

    @abstractmethod
    def _record_of(self, number: int) -> KeyframeRecord | FrameUpload | None:
        """Of what was appended to the stream under this number, unless it is settled."""

    @abstractmethod
    def _forget_edge(self) -> None:
        """Drop what rested on the old stream, since the edge has restarted."""

    def _note_epoch(self, epoch: int, now_s: float) -> None:
        self.edge_restarts += self.epoch != 0
        self.epoch = epoch
        self.corrections = self.repeat_request = 0
        if self.stream.acknowledged:
            self._forget_edge()
            self.stream.restart()
            self.stream.append(self._hello)
            self.closed_s = None
            if self.sequence_ended_s is not None:  # or there would be no time left for the hello
                self.sequence_ended_s = now_s

    def _open_window(self, now_s: float) -> tuple[WindowRecord, float]:
        """The window that `now_s` falls in, with its budget, and the rate that this rests on."""
        while (self._next_window + 1 + self._window_phase) * self.window_s <= now_s:
            self._begin_window()  # missed by a busy device
        window = self._begin_window()
        count("window")
        rate_bps = self._estimate_bps(window, now_s)
        budget_bits = math.floor(rate_bps * self.window_s - self._queued_bits(rate_bps))
        window.budget_bits = max(budget_bits, LEAST_BURST_BITS) if budget_bits > 0 else 0
        return window, rate_bps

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
        round_trip_s = self.stream.path_round_trip_s
        travelling_bits = rate_bps * round_trip_s if math.isfinite(round_trip_s) else 0.0
        return max(0.0, self.stream.unacknowledged_bits - travelling_bits)

    def _burst(self, data_bytes: int, padding_bytes: int, now_s: float) -> list[bytes]:
        """Chunks to send back to back. With nothing to carry, a heartbeat if one is due."""
        window, total_bytes = self.windows[-1], data_bytes + padding_bytes
        if total_bytes == 0:
            if self.closed_s != now_s and now_s < self._last_sent_s + HEARTBEAT_S:
                return []
            window.budget_bits = max(window.budget_bits, window.sent_bits + HEARTBEAT_BITS)
        chunk_bytes = chunk_bytes_for(total_bytes, window.budget_bits - window.sent_bits)
        chunks = []
        for start in range(0, max(total_bytes, 1), chunk_bytes):
            size = min(chunk_bytes, total_bytes - start)
            offset, data = self.stream.cut(max(0, min(size, data_bytes - start)))
            chunks.append(self._chunk(offset, data, size, last=start + size >= total_bytes))
        messages = [wire.encode(chunk) for chunk in chunks]
        sizes_bits = [wire.link_bits(len(message)) for message in messages]
        count("sent_message", len(messages))
        count("sent_byte", total_bytes)
        burst_bits = sum(sizes_bits)
        self._bursts += 1
        for chunk, bits, so_far in zip(chunks, sizes_bits, accumulate(sizes_bits), strict=True):
            delivery = Delivery(self._bursts, bits, so_far, burst_bits, now_s, 0.0)
            self.stream.note_sent(InFlight(chunk.serial, chunk.offset + len(chunk.data), delivery))
        window.sent_bits += burst_bits
        window.probe_bits += burst_bits * padding_bytes // max(total_bytes, 1)
        self._last_sent_s = now_s
        return messages

    def _chunk(self, offset: int, data: bytes, size: int, last: bool) -> wire.Chunk:
        self.stream.next_serial += 1
        return wire.Chunk(
            session=self._session,
            epoch=self.epoch,
            serial=self.stream.next_serial - 1,
            offset=offset,
            data=data,
            padding=bytes(size - len(data)),
            last_of_burst=last,
            ended=self.closed_s is not None,
            corrections=self.corrections,
            repeat_request=self.repeat_request,
        )
