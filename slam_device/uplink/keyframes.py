"""Spends each window's budget on one burst: IMU samples, and the keyframes that are chosen."""

from collections.abc import Callable

from slam_core.protocol import wire
from slam_device.uplink.backlog import Backlog
from slam_device.uplink.chunks import data_bytes_within
from slam_device.uplink.estimators import Estimator
from slam_device.uplink.policy import Conditions
from slam_device.uplink.records import KeyframeRecord, WindowRecord
from slam_device.uplink.sender import LEAST_BURST_BITS, Sender

# A burst shorter than this is hard to time, so padding may make up the difference, up to a limit
# that covers 100 Mbit/s.
PROBE_S = 0.003
MOST_PROBE_BITS = 300_000
# The rate matters only as far as there is something to send, so data earns the right to padding.
PADDING_SHARE = 0.2
# So does a policy that holds keyframes back: to the smallest burst that can be timed, each second.
_HELD_BACK_PROBE_BPS = LEAST_BURST_BITS
# A sleeping device still sends a heartbeat this often, or an edge would take it to have gone.
LONGEST_SLEEP_S = 50.0


class KeyframeSender(Sender):
    """The uplink of `--offload keyframes`."""

    def __init__(
        self,
        hello: bytes,
        session: int,
        backlog: Backlog,
        estimator: Estimator,
        window_s: float,
        window_phase: float = 0.0,
    ) -> None:
        record = wire.encode_record(wire.RecordKind.HELLO, hello)
        super().__init__(record, session, estimator, window_s, window_phase)
        self.backlog = backlog
        self.of_device: Callable[[float], Conditions] = lambda now_s: Conditions()
        self._padding_credit_bytes = float(data_bytes_within(LEAST_BURST_BITS))  # for a first look

    def send(self, now_s: float) -> list[bytes]:
        if now_s < self.next_window_s:
            return []
        with self.backlog.candidates.unchanging_map():
            window, rate_bps = self._open_window(now_s)
            in_time = self._is_in_time(now_s)
            room_bytes = data_bytes_within(window.budget_bits) if in_time else 0
            self._fill(window, room_bytes, rate_bps, now_s)
        if self.backlog.is_asleep:
            is_due = now_s >= max(self._last_sent_s, 0.0) + LONGEST_SLEEP_S
            return self._burst(0, 0, now_s) if is_due else []
        self._close_if_over(now_s, drained=self.stream.is_delivered and room_bytes > 0)

        data_bytes = min(self.stream.waiting_bytes, room_bytes)
        padding_bytes = self._padding_bytes(data_bytes, room_bytes, rate_bps)
        return self._burst(data_bytes, padding_bytes, now_s)

    def keyframe_counts(self) -> dict[str, int]:
        return {
            "dropped": self.backlog.candidates.dropped_keyframes,
            "spared": self.backlog.candidates.spared_keyframes,
            "requested": getattr(self.backlog.policy, "requested_keyframes", 0),
        }

    def _padding_bytes(self, data_bytes: int, room_bytes: int, rate_bps: float) -> int:
        """The padding that makes a short burst long enough to time; none while data queues."""
        earned_bytes = self._padding_credit_bytes + PADDING_SHARE * data_bytes
        self._padding_credit_bytes = min(earned_bytes, MOST_PROBE_BITS / 8)
        if self.closed_s is not None or self._queued_bits(rate_bps):
            return 0
        probe_bits = min(max(rate_bps * PROBE_S, LEAST_BURST_BITS), MOST_PROBE_BITS)
        padding_bytes = min(data_bytes_within(probe_bits), room_bytes) - data_bytes
        if not 0 < padding_bytes <= self._padding_credit_bytes:
            return 0
        self._padding_credit_bytes -= padding_bytes
        return padding_bytes

    def _fill(self, window: WindowRecord, room_bytes: int, rate_bps: float, now_s: float) -> None:
        backlog = self.backlog
        conditions = self.of_device(now_s)._replace(
            rate_bps=rate_bps,
            rtt_s=self.stream.smoothed_round_trip_s,
            stalled_s=self.stream.stalled_s(now_s),
            edge_restarts=self.edge_restarts,
            ended=self.sequence_ended_s is not None,
        )
        backlog.fill(self.stream, room_bytes, now_s, conditions)
        window.sent_keyframes, window.compact_keyframes = (
            len(backlog.last_chosen),
            backlog.last_compact,
        )
        self.being_encoded = [*backlog.last_chosen]
        window.backlog_keyframes = backlog.waiting()
        offered_bytes = backlog.take_offered_bytes()
        window.offered_bits = wire.link_bits(offered_bytes) if offered_bytes else 0
        wanted_more = window.backlog_keyframes > 0 and backlog.allowance > 0
        over_bytes = self.stream.waiting_bytes - room_bytes
        is_full = over_bytes > 0 or (over_bytes == 0 and wanted_more)
        window.limited = is_full and not backlog.is_asleep
        if wanted_more and over_bytes < 0 and backlog.policy.probes and not backlog.is_asleep:
            self._padding_credit_bytes += _HELD_BACK_PROBE_BPS * self.window_s / 8

    def _begin_window(self) -> WindowRecord:
        window = super()._begin_window()
        window.backlog_keyframes = self.backlog.waiting()
        return window

    def _record_of(self, number: int) -> KeyframeRecord:
        return self.backlog.records[number]

    def _forget_edge(self) -> None:
        self.backlog.forget_edge()
