"""BBR version 1 (draft-cardwell-iccrg-bbr-congestion-control-00).

Linux adds two things: room in the window for acknowledgements that come in bunches, which later
drafts describe, and the detection of policers (Cardwell et al., 2016).
"""

import math
import random
from collections import deque
from enum import Enum, auto

from netem.link import SEGMENT_BYTES
from netem.sim.congestion.control import INITIAL_WINDOW, Control, Feedback, Flow, Phase

_STARTUP_GAIN = 2 / math.log(2)
_WINDOW_GAIN = 2.0
_CYCLE_GAINS = 1.25, 0.75, 1, 1, 1, 1, 1, 1
_PACING_MARGIN = 0.99
_BANDWIDTH_ROUNDS = 10
_FULL_PIPE_GROWTH, _FULL_PIPE_ROUNDS = 1.25, 3
_MIN_RTT_LIFE_S, _PROBE_RTT_S = 10.0, 0.2
_MIN_WINDOW = 4
_BUNCH_ROUNDS, _LONGEST_BUNCH_S = 5, 0.1
# A quantum is a millisecond of the pacing rate; from this rate on, at least two segments.
_QUANTUM_S, _PAIRS_BYTES_PER_S, _MAX_QUANTUM = 0.001, 1.2e6 / 8, 45

_POLICED_LOSS = 0.2  # of the segments delivered
_POLICER_SAMPLE_ROUNDS = 4, 16
_POLICED_ROUNDS = 48


class _Mode(Enum):
    STARTUP = auto()
    DRAIN = auto()
    PROBE_BW = auto()
    PROBE_RTT = auto()


class _Policer:
    """Two lossy intervals in a row that deliver at one rate are taken for a policer's."""

    def __init__(self, flow: Flow) -> None:
        self._flow = flow
        self.reset()

    def reset(self) -> None:
        self.segments_per_s = 0.0  # if it has found one
        self.rounds = 0
        self._previous_per_s = 0.0
        self._start: tuple[float, int, int] | None = None  # time, delivered and lost

    def sample(self, now_s: float, feedback: Feedback, is_new_round: bool) -> None:
        flow = self._flow
        if self._start is None:
            if not feedback.lost:
                return
            self._start = now_s, flow.delivered, flow.lost
        self.rounds += is_new_round
        if feedback.is_application_limited or self.rounds > _POLICER_SAMPLE_ROUNDS[1]:
            self.reset()
            return
        start_s, delivered, lost = self._start
        delivered, lost = flow.delivered - delivered, flow.lost - lost
        is_ripe = self.rounds >= _POLICER_SAMPLE_ROUNDS[0] and feedback.lost and now_s > start_s
        if is_ripe and lost >= _POLICED_LOSS * delivered > 0:
            rate, previous = delivered / (now_s - start_s), self._previous_per_s
            if abs(rate - previous) <= previous / 8:
                self.segments_per_s = (rate + previous) / 2
            self._previous_per_s, self.rounds = rate, 0
            self._start = now_s, flow.delivered, flow.lost


class Bbr(Control):
    """Paces at the highest recent delivery rate, with about two round trips of it in flight."""

    def __init__(self, flow: Flow, rng: random.Random) -> None:
        super().__init__(flow, rng)
        self._mode = _Mode.STARTUP
        self._min_rtt_s, self._min_rtt_at_s = flow.min_rtt_s, 0.0
        self._round = self._round_end = 0
        self._rates: deque[tuple[int, float]] = deque([(0, 0.0)])  # by round, falling
        self._policer = _Policer(flow)
        self._is_pipe_full, self._full_rate, self._flat_rounds = False, 0.0, 0
        self._cycle, self._cycle_start_s = 0, 0.0
        self._probe_rtt_end_s, self._probe_rtt_round = math.inf, 0
        self._bunches = deque([0.0, 0.0], maxlen=2)  # the largest of each `_BUNCH_ROUNDS`
        self._bunch_start_s, self._bunch_delivered = 0.0, 0
        self._is_restarting = self._is_conserving = False
        self._prior_window, self._prior_phase = self.window, Phase.OPEN
        self._pace(_STARTUP_GAIN * INITIAL_WINDOW / flow.min_rtt_s)

    def on_feedback(self, now_s: float, feedback: Feedback) -> None:
        if feedback.segments_per_s:
            self._sample_rate(now_s, feedback)
        self._change_mode(now_s, feedback)
        self._sample_rtt(now_s, feedback)
        rate = self._pacing_gain * self._rate
        if rate and (self._is_pipe_full or rate * SEGMENT_BYTES > self.pacing_bytes_per_s):
            self._pace(rate)
        if feedback.delivered:
            self._set_window(feedback)
        elif feedback.lost:  # the reordering timer, whose retransmission must not wait
            self.window = max(self.window, self._flow.in_flight + 1)
        if self._mode is _Mode.PROBE_RTT:
            self.window = min(self.window, _MIN_WINDOW)

    def on_congestion(self) -> None:
        is_cut = self._prior_phase is not Phase.OPEN or self._mode is _Mode.PROBE_RTT
        self._prior_window = max(self._prior_window, self.window) if is_cut else self.window

    def on_recovered(self) -> None:
        """`_set_window` restores the window, as it does after a timeout."""

    def on_timeout(self) -> None:
        self.window = self._flow.in_flight + 1
        self._prior_phase, self._full_rate = Phase.TIMEOUT, 0.0

    def on_spurious_timeout(self) -> None:
        self._full_rate, self._flat_rounds = 0.0, 0
        self._policer.reset()

    def on_restart(self, now_s: float, idle_s: float) -> None:
        if self._flow.application_limited_until:
            self._is_restarting = True
            self._bunch_start_s, self._bunch_delivered = now_s, 0
            if self._mode is _Mode.PROBE_BW:
                self._pace(self._rate)
            elif self._mode is _Mode.PROBE_RTT and now_s > self._probe_rtt_end_s:
                self._end_probe_rtt(now_s)

    @property
    def _rate(self) -> float:
        """The bottleneck's, in segments a second."""
        return self._policer.segments_per_s or self._rates[0][1]

    @property
    def _pacing_gain(self) -> float:
        if self._mode is _Mode.PROBE_BW:
            return 1 if self._policer.segments_per_s else _CYCLE_GAINS[self._cycle]
        if self._mode is _Mode.PROBE_RTT:
            return 1
        return _STARTUP_GAIN if self._mode is _Mode.STARTUP else 1 / _STARTUP_GAIN

    def _pace(self, segments_per_s: float) -> None:
        self.pacing_bytes_per_s = _PACING_MARGIN * segments_per_s * SEGMENT_BYTES
        least = 1 if self.pacing_bytes_per_s < _PAIRS_BYTES_PER_S else 2
        self.quantum = min(max(int(segments_per_s * _QUANTUM_S), least), _MAX_QUANTUM)

    def _target(self, gain: float, extra: float = 0.0) -> int:
        """So many bandwidth-delay products, and enough to keep both hosts busy."""
        segments = math.ceil(gain * self._rate * self._min_rtt_s) + int(extra) + 3 * self.quantum
        is_probing = self._mode is _Mode.PROBE_BW and self._cycle == 0
        return segments + segments % 2 + 2 * is_probing

    def _sample_rate(self, now_s: float, feedback: Feedback) -> None:
        if is_new_round := feedback.prior_delivered >= self._round_end:
            self._round, self._round_end = self._round + 1, self._flow.delivered
            self._is_conserving = False
            if self._round % _BUNCH_ROUNDS == 0:
                self._bunches.append(0.0)
        if not self._policer.segments_per_s:
            self._policer.sample(now_s, feedback, is_new_round)
        elif is_new_round and self._mode is _Mode.PROBE_BW:
            self._policer.rounds += 1
            if self._policer.rounds >= _POLICED_ROUNDS:
                self._policer.reset()
                self._start_cycle(now_s)
        rates, rate = self._rates, feedback.segments_per_s
        if not feedback.is_application_limited or rate >= rates[0][1]:
            while rates and rates[-1][1] <= rate:
                rates.pop()
            rates.append((self._round, rate))
            while rates[0][0] < self._round - _BANDWIDTH_ROUNDS:
                rates.popleft()
        self._sample_bunch(now_s, feedback.delivered)
        if is_new_round and not (self._is_pipe_full or feedback.is_application_limited):
            if rates[0][1] >= _FULL_PIPE_GROWTH * self._full_rate:
                self._full_rate, self._flat_rounds = rates[0][1], 0
            else:
                self._flat_rounds += 1
                self._is_pipe_full = self._flat_rounds >= _FULL_PIPE_ROUNDS

    def _sample_bunch(self, now_s: float, delivered: int) -> None:
        """Note by how many segments acknowledgements have run ahead of the rate."""
        expected = int(self._rate * (now_s - self._bunch_start_s))
        if self._bunch_delivered <= expected:
            self._bunch_start_s, self._bunch_delivered, expected = now_s, 0, 0
        self._bunch_delivered += delivered
        extra = min(self._bunch_delivered - expected, self.window)
        self._bunches[-1] = max(self._bunches[-1], extra)

    def _change_mode(self, now_s: float, feedback: Feedback) -> None:
        if self._mode is _Mode.PROBE_BW:
            gain, in_flight = self._pacing_gain, feedback.prior_in_flight
            is_over = now_s - self._cycle_start_s > self._min_rtt_s
            if gain > 1:
                is_over = is_over and (feedback.lost > 0 or in_flight >= self._target(gain))
            elif gain < 1:
                is_over = is_over or in_flight <= self._target(1)
            if is_over:
                self._cycle, self._cycle_start_s = (self._cycle + 1) % len(_CYCLE_GAINS), now_s
        elif self._mode is _Mode.STARTUP and self._is_pipe_full:
            self._mode = _Mode.DRAIN
        if self._mode is _Mode.DRAIN and self._flow.in_flight <= self._target(1):
            self._start_cycle(now_s)

    def _start_cycle(self, now_s: float) -> None:
        """Begin anywhere but in the phase that drains."""
        self._mode, self._cycle_start_s = _Mode.PROBE_BW, now_s
        self._cycle = (2 + int(self._rng.random() * 7)) % len(_CYCLE_GAINS)

    def _sample_rtt(self, now_s: float, feedback: Feedback) -> None:
        flow = self._flow
        is_stale = now_s > self._min_rtt_at_s + _MIN_RTT_LIFE_S
        if feedback.rtt_s < (math.inf if is_stale else self._min_rtt_s):
            self._min_rtt_s, self._min_rtt_at_s = feedback.rtt_s, now_s
        if is_stale and not self._is_restarting and self._mode is not _Mode.PROBE_RTT:
            self.on_congestion()
            self._mode, self._probe_rtt_end_s = _Mode.PROBE_RTT, math.inf
        if self._mode is _Mode.PROBE_RTT:
            flow.application_limited_until = max(flow.delivered + flow.in_flight, 1)
            if self._probe_rtt_end_s == math.inf and flow.in_flight <= _MIN_WINDOW:
                self._probe_rtt_end_s = now_s + _PROBE_RTT_S
                self._probe_rtt_round, self._round_end = self._round, flow.delivered
            elif now_s > self._probe_rtt_end_s and self._round > self._probe_rtt_round:
                self._end_probe_rtt(now_s)
        if feedback.delivered:
            self._is_restarting = False

    def _end_probe_rtt(self, now_s: float) -> None:
        self._min_rtt_at_s, self.window = now_s, max(self.window, self._prior_window)
        if self._is_pipe_full:
            self._start_cycle(now_s)
        else:
            self._mode = _Mode.STARTUP

    def _set_window(self, feedback: Feedback) -> None:
        flow, delivered = self._flow, feedback.delivered
        window = max(self.window - feedback.lost, 1)
        if flow.phase is Phase.RECOVERY and self._prior_phase is not Phase.RECOVERY:
            self._is_conserving, self._round_end, window = True, flow.delivered, 0
        elif flow.phase is Phase.OPEN and self._prior_phase is not Phase.OPEN:
            self._is_conserving, window = False, max(window, self._prior_window)
        self._prior_phase = flow.phase
        if self._is_conserving:  # one segment leaves for each that arrives
            self.window = max(window, flow.in_flight + delivered)
            return
        if self._is_pipe_full:
            gain = _STARTUP_GAIN if self._mode is _Mode.DRAIN else _WINDOW_GAIN
            extra = min(max(self._bunches), self._rate * _LONGEST_BUNCH_S)
            window = min(window + delivered, self._target(gain, extra))
        elif window < self._target(_STARTUP_GAIN) or flow.delivered < INITIAL_WINDOW:
            window += delivered
        self.window = max(window, _MIN_WINDOW)
