"""CUBIC (RFC 9438), which in Linux leaves slow start by HyStart (Ha and Rhee, 2011)."""

import math
import random

from netem.sim.congestion.control import Feedback, Flow
from netem.sim.congestion.reno import Reno

_BETA = 0.7
_C_SEGMENTS_PER_S3 = 0.4
_RENO_SEGMENTS_PER_ROUND = 3 * (1 - _BETA) / (1 + _BETA)
_FASTEST_SEGMENTS_PER_INCREASE = 2
_FIRST_SEGMENTS_PER_INCREASE = 20  # before any loss, the window grows by at least 5 % a round trip

_HYSTART_WINDOW = 16  # smaller windows stay in slow start
_TRAIN_GAP_S = 0.002  # acknowledgements this close together form a train
_TRAIN_MARGIN_S = 0.001
_DELAY_SAMPLES = 8
_DELAY_RISE_S = 0.004, 0.016  # an eighth of the round trip, within these bounds


class Cubic(Reno):
    """The window follows a cubic in time, which levels off at the window of the last loss."""

    _epoch_s: float | None  # when congestion avoidance began
    _min_rtt_s: float
    _has_found_capacity: bool

    def __init__(self, flow: Flow, rng: random.Random) -> None:
        super().__init__(flow, rng)
        self._reset()

    def _reset(self) -> None:
        self._epoch_s = None
        self._max_window = self._plateau = self._reno_window = self._time_to_plateau_s = 0.0
        self._min_rtt_s = self._round_rtt_s = math.inf
        self._has_found_capacity = False
        self._round_end, self._round_samples = -1, 0
        self._round_start_s = self._train_end_s = 0.0

    def on_feedback(self, now_s: float, feedback: Feedback) -> None:
        if feedback.rtt_s < math.inf:
            self._min_rtt_s = min(self._min_rtt_s, feedback.rtt_s)
            if self.window < self._threshold and not self._has_found_capacity:
                self._hystart(now_s, feedback.rtt_s)
        super().on_feedback(now_s, feedback)

    def on_timeout(self) -> None:
        super().on_timeout()
        self._reset()

    def on_restart(self, now_s: float, idle_s: float) -> None:
        """Idle time does not count on the curve."""
        if self._epoch_s is not None:
            self._epoch_s = min(self._epoch_s + idle_s, now_s)

    def _reduced_window(self) -> int:
        is_shrinking = self.window < self._max_window  # fast convergence leaves room for others
        self._max_window = int(self.window * (1 + _BETA) / 2) if is_shrinking else self.window
        self._epoch_s = None
        return int(self.window * _BETA + 1e-9)

    def _segments_per_increase(self, now_s: float, delivered: int) -> float:
        window = self.window
        if self._epoch_s is None:
            self._epoch_s, self._reno_window = now_s, window
            self._plateau = max(self._max_window, window)
            self._time_to_plateau_s = math.cbrt((self._plateau - window) / _C_SEGMENTS_PER_S3)
        past_plateau_s = now_s + self._flow.min_rtt_s - self._epoch_s - self._time_to_plateau_s
        cubic_window = self._plateau + int(_C_SEGMENTS_PER_S3 * past_plateau_s**3)
        self._reno_window += _RENO_SEGMENTS_PER_ROUND * delivered / window
        shortfall = max(cubic_window, int(self._reno_window)) - window
        needed = window // shortfall if shortfall > 0 else 100 * window
        if not self._max_window:
            needed = min(needed, _FIRST_SEGMENTS_PER_INCREASE)
        return max(needed, _FASTEST_SEGMENTS_PER_INCREASE)

    def _hystart(self, now_s: float, rtt_s: float) -> None:
        """End slow start once a round's acknowledgements fill half of it, or its delay rises."""
        if self._flow.acknowledged > self._round_end:
            self._round_end, self._round_samples, self._round_rtt_s = self._flow.sent, 0, math.inf
            self._round_start_s = self._train_end_s = now_s
        if self.window < _HYSTART_WINDOW:
            return
        if now_s - self._train_end_s <= _TRAIN_GAP_S:
            self._train_end_s = now_s
        self._round_rtt_s = min(self._round_rtt_s, rtt_s)
        self._round_samples += 1
        rise_s = min(max(self._min_rtt_s / 8, _DELAY_RISE_S[0]), _DELAY_RISE_S[1])
        if self._train_end_s - self._round_start_s > (self._min_rtt_s + _TRAIN_MARGIN_S) / 2 or (
            self._round_samples > _DELAY_SAMPLES and self._round_rtt_s > self._min_rtt_s + rise_s
        ):
            self._has_found_capacity, self._threshold = True, self.window
