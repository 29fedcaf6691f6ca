"""Reno (RFC 5681), with proportional rate reduction in recovery (RFC 6937)."""

import math
import random

from netem.sim.congestion.control import Control, Feedback, Flow, Phase


class Reno(Control):
    """Slow start, then one more segment each round trip, and half the window after a loss."""

    def __init__(self, flow: Flow, rng: random.Random) -> None:
        super().__init__(flow, rng)
        self._threshold = math.inf  # of slow start
        self._credit = 0.0  # acknowledged segments that have not yet raised the window
        self._prior_window, self._prior_threshold = self.window, self._threshold
        self._recovery_delivered = self._prior_transmissions = 0

    def on_feedback(self, now_s: float, feedback: Feedback) -> None:
        if self._flow.phase is Phase.RECOVERY:
            self._reduce(feedback)
        elif feedback.has_advanced and self._is_window_used():
            self._grow(now_s, feedback.delivered)

    def on_congestion(self) -> None:
        self._prior_window = self.window
        self._prior_threshold = max(self._threshold, 3 * self.window // 4)
        self._threshold = max(self._reduced_window(), 2)
        self._credit = self._recovery_delivered = 0
        self._prior_transmissions = self._flow.transmissions

    def on_recovered(self) -> None:
        self.window = int(self._threshold)

    def on_timeout(self) -> None:
        self.window, self._credit = self._flow.in_flight + 1, 0

    def on_spurious_timeout(self) -> None:
        self.window = max(self.window, self._prior_window)
        self._threshold = max(self._threshold, self._prior_threshold)

    def on_restart(self, now_s: float, idle_s: float) -> None:
        """Reno keeps no time."""

    def _reduced_window(self) -> int:
        return self.window // 2

    def _segments_per_increase(self, now_s: float, delivered: int) -> float:
        """How many must be acknowledged in congestion avoidance for the window to grow by one."""
        return self.window

    def _is_window_used(self) -> bool:
        """A window that the application does not fill stops growing (RFC 7661)."""
        flow = self._flow
        return flow.is_window_limited or self.window < min(
            self._threshold, 2 * flow.most_outstanding
        )

    def _grow(self, now_s: float, delivered: int) -> None:
        if self.window < self._threshold:
            step = int(min(delivered, self._threshold - self.window))
            self.window += step
            if not (delivered := delivered - step):
                return
        needed = self._segments_per_increase(now_s, delivered)
        # Credit that was saved while growth was slow is worth one segment at most.
        steps, self._credit = divmod(min(self._credit, needed) + delivered, needed)
        self.window += int(steps)

    def _reduce(self, feedback: Feedback) -> None:
        flow, delivered = self._flow, feedback.delivered
        self._recovery_delivered += delivered
        sent = flow.transmissions - self._prior_transmissions
        if not delivered and sent:
            return
        if (room := int(self._threshold) - flow.in_flight) < 0:
            share = self._threshold / self._prior_window
            allowed = math.ceil(share * self._recovery_delivered) - sent
        else:
            is_safe = feedback.has_advanced and not feedback.lost
            allowed = min(room, max(self._recovery_delivered - sent, delivered) + is_safe)
        self.window = flow.in_flight + max(allowed, 0 if sent else 1)
