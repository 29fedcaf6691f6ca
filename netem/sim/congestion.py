"""CUBIC's congestion window (RFC 9438), which the hosts of the emulated network use too."""

import math

INITIAL_SEGMENTS = 10
_DECREASE = 0.7
_CUBIC_SEGMENTS_PER_S3 = 0.4
_RENO_SEGMENTS_PER_ROUND = 3 * (1 - _DECREASE) / (1 + _DECREASE)
# Slow start ends once the queue adds this much delay: the upper bound of Linux's HyStart.
_SLOW_START_QUEUEING_S = 0.016


class CongestionWindow:
    """How many segments may be in flight."""

    def __init__(self) -> None:
        self.segments = float(INITIAL_SEGMENTS)
        self._most_in_flight = 0
        self._least_round_trip_s = math.inf
        self._slow_start = True
        self._epoch_s = -math.inf  # when the window was last cut
        self._plateau = self._reno = self.segments
        self._time_to_plateau_s = 0.0

    def sent(self, in_flight: int) -> None:
        self._most_in_flight = max(self._most_in_flight, in_flight)

    def acknowledged(self, sent_s: float, now_s: float) -> None:
        """Grow the window, unless the sender is application-limited."""
        self._least_round_trip_s = min(self._least_round_trip_s, now_s - sent_s)
        if self._slow_start:
            self.segments += self.segments < 2 * self._most_in_flight
            queueing_s = now_s - sent_s - self._least_round_trip_s
            if queueing_s > _SLOW_START_QUEUEING_S and self.segments > INITIAL_SEGMENTS + 6:
                self._start_epoch(now_s, self.segments)
        elif sent_s >= self._epoch_s and self.segments < self._most_in_flight + 1:
            self._reno += _RENO_SEGMENTS_PER_ROUND / self.segments
            past_plateau_s = now_s - self._epoch_s - self._time_to_plateau_s
            cubic = self._plateau + _CUBIC_SEGMENTS_PER_S3 * past_plateau_s**3
            self.segments += min(max(max(cubic, self._reno) / self.segments - 1, 0.0), 0.5)
            self.segments = max(self.segments, self._reno)

    def lost(self, sent_s: float, now_s: float) -> None:
        """Cut the window, at most once for each round trip."""
        if sent_s >= self._epoch_s:
            self._start_epoch(now_s, max(self.segments * _DECREASE, 2.0))

    def _start_epoch(self, now_s: float, segments: float) -> None:
        self._slow_start = False
        self._epoch_s = now_s
        self._plateau = self.segments
        self._time_to_plateau_s = ((self.segments - segments) / _CUBIC_SEGMENTS_PER_S3) ** (1 / 3)
        self.segments = self._reno = segments
