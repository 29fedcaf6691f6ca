"""Spends each window's budget on frames, one burst each, as the camera gives them."""

import math
import statistics
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from slam_core.arrays import Array
from slam_core.protocol import frames, wire
from slam_device.uplink.chunks import data_bytes_within
from slam_device.uplink.estimators import Estimator
from slam_device.uplink.records import FrameUpload
from slam_device.uplink.sender import LEAST_BURST_BITS, Sender

if TYPE_CHECKING:
    from slam_core.protocol.codecs import FrameEncoder

# Frames aim at this share of D. The rest absorbs a link that falls short, without a queue.
BUDGET_SHARE = 0.7
# Quality follows D down at once, and up only to its mean over this many windows.
_WINDOWS_AVERAGED = 4
# No frame is sent into a queue that is longer than this many frame periods,
_LONGEST_QUEUE_PERIODS = 1.5
# or while an acknowledgement is this late.
_STALL_S = 0.15
# If frames have been too small to time for this long, padding tops one up.
_PROBE_INTERVAL_S = 0.5
# After a longer outage no tracker bridges the gap, and older samples would only delay the frame.
_IMU_KEPT_S = 5.0
# Before the link is measured, one good frame serves better than several poor ones: a map starts
# from it, and a burst of this size can show up to 50 Mbit/s.
_FIRST_BURST_BYTES = 30_000
_FIRST_PERIOD_S = 0.05  # until two frames have shown the camera's own


class Capture(NamedTuple):
    """A frame as the camera gave it, with the IMU samples since the one before."""

    upload: FrameUpload
    image: Array
    second: Array | None
    imu: Array | None


class FrameSender(Sender):
    """The uplink of `--offload frames`. Only the newest frame waits; the one before it is stale.

    Another thread may append to `captures`.
    """

    def __init__(
        self,
        hello: bytes,
        session: int,
        make_encoder: Callable[[], "FrameEncoder"],
        estimator: Estimator,
        window_s: float,
        window_phase: float = 0.0,
    ) -> None:
        record = wire.encode_record(wire.RecordKind.TRACKING_HELLO, hello)
        super().__init__(record, session, estimator, window_s, window_phase)
        self.captures: deque[Capture] = deque()
        self.unanswered: dict[int, FrameUpload] = {}  # by number, rising
        self._make_encoder = make_encoder
        self._encoder = make_encoder()
        self._newest: Capture | None = None
        self._imu = np.zeros((0, 7))
        self._times_s: deque[float] = deque(maxlen=9)
        self._rate_bps = 0.0
        self._spendable_bps: deque[float] = deque(maxlen=_WINDOWS_AVERAGED)
        self._is_unmeasured = True  # this window opened before the edge had ever answered
        self._number = 0
        self._timed_s = -math.inf

    def send(self, now_s: float) -> list[bytes]:
        if is_new_window := now_s >= self.next_window_s:
            self._set_rate(now_s)
        elif not self.windows:  # The run has not begun.
            return []
        window, stream = self.windows[-1], self.stream
        self._take_captures()
        left_bits = window.budget_bits - window.sent_bits if self._is_in_time(now_s) else 0
        room_bytes = data_bytes_within(left_bits) if left_bits > 0 else 0
        free_bytes = room_bytes - stream.waiting_bytes
        if self._newest is not None and free_bytes > 0 and self._is_clear(now_s):
            target_bytes = self._target_bytes(free_bytes)
            # What would mostly have to wait for the next window is better taken fresh then.
            if is_new_window or 2 * free_bytes >= target_bytes:
                self._append(self._newest, target_bytes)
                self._newest.upload.sent_s, self.being_encoded = now_s, [self._newest.upload]
                self._newest = None
        was_open = self.closed_s is None
        self._close_if_over(now_s, drained=stream.is_delivered and self._newest is None)
        has_closed = was_open and self.closed_s is not None

        window.limited |= stream.waiting_bytes > room_bytes
        data_bytes = min(stream.waiting_bytes, room_bytes)
        if not (data_bytes or is_new_window or has_closed):
            return []
        return self._burst(data_bytes, self._padding_bytes(data_bytes, room_bytes, now_s), now_s)

    def _set_rate(self, now_s: float) -> None:
        _, self._rate_bps = self._open_window(now_s)
        if self._is_unmeasured:
            self._spendable_bps.clear()
        self._is_unmeasured = math.isinf(self.stream.round_trip_s)
        queued_bps = self._queued_bits(self._rate_bps) / self.window_s
        self._spendable_bps.append(max(0.0, self._rate_bps - queued_bps))

    def _take_captures(self) -> None:
        for _ in range(len(self.captures)):
            if self._newest is not None:
                self._newest.upload.is_settled = self.windows[-1].limited = True
            self._newest = capture = self.captures.popleft()
            self._times_s.append(capture.upload.time_s)
            if capture.imu is not None:
                samples = np.concatenate([self._imu, capture.imu])
                self._imu = samples[samples[:, 0] >= capture.upload.time_s - _IMU_KEPT_S]

    @property
    def _period_s(self) -> float:
        steps_s = np.diff(self._times_s).tolist()
        return float(statistics.median(steps_s)) if steps_s else _FIRST_PERIOD_S

    def _is_clear(self, now_s: float) -> bool:
        """Whether a frame would go straight through, and not grow stale in a queue."""
        queued_bits = self._queued_bits(self._rate_bps) + 8 * self.stream.waiting_bytes
        longest_bits = _LONGEST_QUEUE_PERIODS * self._period_s * self._rate_bps
        return queued_bits <= longest_bits and self.stream.stalled_s(now_s) <= _STALL_S

    def _target_bytes(self, free_bytes: int) -> int:
        if self._is_unmeasured and not self._number:
            return min(free_bytes, _FIRST_BURST_BYTES)
        rate_bps = min(self._spendable_bps[-1], statistics.fmean(self._spendable_bps))
        return wire.message_bytes_within(BUDGET_SHARE * rate_bps * self._period_s)

    def _append(self, capture: Capture, target_bytes: int) -> None:
        frame = frames.Frame(self._number, capture.upload.time_s, b"", b"", self._imu)
        # The samples that an outage has piled up are no reason for a poor image.
        target_bytes = max(target_bytes - len(frames.encode_frame(frame)), target_bytes // 2, 0)
        image, second = self._encoder.encode(capture.image, capture.second, target_bytes)
        payload = frames.encode_frame(frame._replace(image=image, second=second))
        record = wire.encode_record(wire.RecordKind.FRAME, payload)
        self.stream.append(record, self._number)
        self.unanswered[self._number] = capture.upload
        capture.upload.bytes = len(record)
        self._number = self._number + 1
        self._imu = self._imu[:0]
        self.windows[-1].offered_bits += wire.link_bits(len(record))
        self.windows[-1].limited |= not self._encoder.is_at_best

    def _padding_bytes(self, data_bytes: int, room_bytes: int, now_s: float) -> int:
        """Probe padding follows the frame, so delays none. Alone, it detects a restored link."""
        least_bytes, padding_bytes = data_bytes_within(LEAST_BURST_BITS), 0
        if self._is_unmeasured and self._number == 1 and data_bytes:
            least_bytes = max(least_bytes, min(room_bytes, _FIRST_BURST_BYTES))
        is_due = now_s >= self._timed_s + _PROBE_INTERVAL_S and self.closed_s is None
        if is_due and room_bytes >= least_bytes and not self._queued_bits(self._rate_bps):
            padding_bytes = max(0, least_bytes - data_bytes)
        if data_bytes + padding_bytes >= least_bytes:
            self._timed_s = now_s
        return padding_bytes

    def _record_of(self, number: int) -> FrameUpload | None:
        return self.unanswered.get(number)

    def _forget_edge(self) -> None:
        for upload in self.unanswered.values():
            upload.is_settled = True
        self.unanswered.clear()
        self._encoder = self._make_encoder()
