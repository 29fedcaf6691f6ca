"""One direction of the simulated link, a packet at a time."""

import math
import random
from bisect import bisect_left
from collections import defaultdict

from netem.link import HEADER_BYTES, LinkSettings, bucket_bytes
from netem.trace import Trace


class Path:
    """A bounded queue, served at the trace's rate through a token bucket; then loss and delay.

    A stream plans a whole message when it is sent, so packets do not come in the order of their
    times. Each reserves an interval of the trace's running total of bits, and those of other
    streams fill what is left between.
    """

    def __init__(self, settings: LinkSettings, trace: Trace | None, rng: random.Random) -> None:
        self.bits_by_second: defaultdict[int, float] = defaultdict(float)
        self.delay_s = (settings.rtt_ms or 0) / 2e3
        self._trace = trace
        self._queue_bits = 8 * settings.queue_bytes_for(trace) if trace else 0
        self._jitter_s = settings.jitter_ms / 1e3
        self._loss = settings.loss or 0
        self._rng = rng
        self._reserved: list[tuple[float, float]] = []  # sorted, and apart from each other

    def carry(self, time_s: float, size_bytes: int) -> tuple[float, bool]:
        """When a packet sent at `time_s` arrives or would have, and whether it does."""
        leaves_s, queued = self._queue(time_s, 8 * size_bytes)
        survives = self._rng.random() >= self._loss
        return leaves_s + self._draw_delay_s(), queued and survives

    def carry_acknowledgement(self, time_s: float) -> float:
        """When a TCP acknowledgement arrives. It waits out an outage, but uses no bandwidth."""
        if self._trace and time_s < math.inf and self._trace.rate_at(time_s) == 0:
            time_s = self._trace.time_to_send(time_s, 8 * HEADER_BYTES)
        return time_s + self._draw_delay_s()

    def _draw_delay_s(self) -> float:
        if not self._jitter_s:
            return self.delay_s
        return max(self._rng.gauss(self.delay_s, self._jitter_s), 0.0)

    def _queue(self, time_s: float, bits: int) -> tuple[float, bool]:
        """When the packet leaves the queue, and whether there was room for it."""
        if self._trace is None:
            return time_s, True
        if self._trace.mean_bps == 0 or time_s == math.inf:
            return math.inf, True
        rate_bps, now_bits = self._trace.rate_at(time_s), self._trace.bits_until(time_s)
        start = now_bits - (8 * bucket_bytes(rate_bps) if rate_bps else 0)
        first = last = bisect_left(self._reserved, start, key=lambda interval: interval[1])
        end = start + bits
        while last < len(self._reserved) and self._reserved[last][0] <= end:
            taken_from, taken_to = self._reserved[last]
            end += taken_to - max(taken_from, start)
            last += 1
        leaves_s = max(time_s, self._trace.time_of(end))
        if end - now_bits > self._queue_bits:
            return leaves_s, False
        if last > first:
            start = min(start, self._reserved[first][0])
        self._reserved[first:last] = [(start, end)]
        self.bits_by_second[math.floor(leaves_s)] += bits
        return leaves_s, True
