"""Estimators of the uplink's rate, which set each window's budget D.

The sender is usually idle, so bytes a window measure the load and not the capacity. Each window's
data therefore leaves as one burst of chunks, and the estimators time those chunks' arrival.
"""

import itertools
import math
import statistics
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from slam_device.uplink.chunks import HEARTBEAT_BITS

INITIAL_BPS = 1e6

# A shaper lets the head of a burst through at line rate, so only the rest is timed.
_UNTIMED_SHARE = 1 / 3
# Two arrival times give a rate, but one late timestamp would decide it.
_FEWEST_CHUNKS = 3
# Short bursts that are joined can be timed from this size on: four packets.
_LEAST_JOINED_BITS, _MOST_JOINED_CHUNKS = 48_000, 32
# Of a long burst only the end counts: it says most about the next window.
_RECENT_S = 0.15
# A longer pause within a burst is an outage, which says nothing about the rate after it. On a link
# so slow that every chunk takes that long, it must also be this many times the usual pause.
_OUTAGE_S, _OUTAGE_PAUSES = 0.5, 3
# A burst that took less was too small for the link, and only shows the rate to be at least this.
_RESOLUTION_S = 0.002
# Chunks that waited behind a lost packet arrive all at once, which looks like a very fast link.
# So an estimate rises only to this many times the bits delivered over the whole time they took.
_MOST_OVER_GOODPUT = 2.0
# The path's delay is the least of this many bursts: a minute, in which clocks drift little.
_BURSTS_KEPT = 240
# Acknowledgements can be this late on a working link, because the edge gathers them.
_STALL_S = 0.1
_PACKET_BITS = 1514 * 8  # the awaited chunk may be this large, however small the last one was


class Delivery(NamedTuple):
    """A chunk that the edge has acknowledged."""

    burst: int  # chunks of one burst were sent back to back
    bits: int
    bits_so_far: int  # of its burst, this chunk included
    burst_bits: int
    sent_s: float  # on the device's clock
    arrived_s: float  # on the edge's clock: only differences mean anything


class Estimator(Protocol):
    """What an estimator must do. One object serves one device, from one thread."""

    def observe(self, deliveries: Sequence[Delivery]) -> None:
        """Take note of newly acknowledged chunks, which come in the order they were sent."""

    def estimate_bps(self, now_s: float, window_s: float, stalled_s: float) -> float:
        """The rate for the window that starts now.

        `stalled_s` is how long an acknowledgement has been overdue, and 0 if none is.
        """


def arrival_rate_bps(burst: Sequence[Delivery]) -> float | None:
    """How fast the latest chunks of one burst arrived, or None if they are too few to say."""
    timed: list[Delivery] = []
    pauses_s = [later.arrived_s - each.arrived_s for each, later in itertools.pairwise(burst)]
    outage_s = max(_OUTAGE_S, _OUTAGE_PAUSES * statistics.median_low(pauses_s or [0.0]))
    for chunk in reversed(burst):
        if timed and (
            timed[-1].arrived_s - chunk.arrived_s > outage_s
            or (len(timed) > _FEWEST_CHUNKS and timed[0].arrived_s - chunk.arrived_s > _RECENT_S)
        ):
            break
        if chunk.bits_so_far >= _UNTIMED_SHARE * chunk.burst_bits:
            timed.append(chunk)
    if len(timed) < _FEWEST_CHUNKS:
        return None
    # The median slope over all pairs (Theil-Sen) shrugs off chunks that the edge read late.
    seconds_a_bit = statistics.median(
        (later.arrived_s - earlier.arrived_s) / (later.bits_so_far - earlier.bits_so_far)
        for later, earlier in itertools.combinations(timed, 2)
    )
    return 1 / max(seconds_a_bit, _RESOLUTION_S / timed[0].burst_bits)


class BurstEstimator:
    """The harmonic mean of the arrival rates of the last few bursts, cut down in a stall.

    Bursts that are too short to time count as one if each had to queue behind the one before.
    """

    def __init__(self, bursts: int) -> None:
        self._bursts = bursts
        self._earlier_bps: deque[float] = deque(maxlen=bursts)
        self._latest: list[Delivery] = []
        self._joined_bits = 0  # of the short bursts that the latest one carries on
        self._ends: deque[Delivery] = deque(maxlen=_BURSTS_KEPT)  # of the earlier bursts
        self._delays_s: deque[float] = deque(maxlen=_BURSTS_KEPT)  # with the clocks' offset

    def observe(self, deliveries: Sequence[Delivery]) -> None:
        for chunk in deliveries:
            if chunk.burst_bits <= HEARTBEAT_BITS:  # mostly headers: it tells the delay alone
                self._delays_s.append(chunk.arrived_s - chunk.sent_s)
                continue
            if self._latest and chunk.burst != self._latest[-1].burst:
                self._end_burst(chunk.sent_s)
            if not self._latest:
                self._delays_s.append(chunk.arrived_s - chunk.sent_s)
            self._latest.append(self._joined(chunk) if self._joined_bits else chunk)

    def _end_burst(self, next_sent_s: float) -> None:
        last, rate_bps = self._latest[-1], self._latest_rate()
        has_queued = last.arrived_s > next_sent_s + min(self._delays_s)
        if has_queued and not rate_bps and len(self._latest) < _MOST_JOINED_CHUNKS:
            self._joined_bits = last.bits_so_far
        else:
            self._earlier_bps.extend(rate_bps)
            self._ends.append(last)
            self._latest = []
            self._joined_bits = 0

    def _joined(self, chunk: Delivery) -> Delivery:
        return chunk._replace(
            bits_so_far=self._joined_bits + chunk.bits_so_far,
            burst_bits=self._joined_bits + chunk.burst_bits,
            sent_s=self._latest[0].sent_s,
        )

    def estimate_bps(self, now_s: float, window_s: float, stalled_s: float) -> float:
        rates_bps = [*self._earlier_bps, *self._latest_rate()][-self._bursts :]
        rate_bps = statistics.harmonic_mean(rates_bps) if rates_bps else self._first_guess_bps()
        awaited_bits = max(self._latest[0].bits, _PACKET_BITS) if self._latest else math.inf
        if stalled_s > _STALL_S + awaited_bits / rate_bps:
            return awaited_bits / stalled_s  # not even that got through
        return rate_bps

    def _first_guess_bps(self) -> float:
        """On a very slow link the first burst takes seconds, but two chunks already tell much."""
        if len(self._latest) < 2:
            return INITIAL_BPS
        before, last = self._latest[-2:]
        return last.bits / max(last.arrived_s - before.arrived_s, last.bits / INITIAL_BPS)

    def _latest_rate(self) -> list[float]:
        if self._joined_bits and self._latest[-1].bits_so_far < _LEAST_JOINED_BITS:
            return []
        if (rate_bps := arrival_rate_bps(self._latest)) is None:
            return []
        before_bps = self._earlier_bps[-1] if self._earlier_bps else INITIAL_BPS
        if rate_bps * _RESOLUTION_S >= 0.999 * self._latest[-1].burst_bits:
            rate_bps = max(rate_bps, before_bps)
        return [min(rate_bps, max(before_bps, _MOST_OVER_GOODPUT * self._goodput_bps()))]

    def _goodput_bps(self) -> float:
        """The latest burst and those it queued behind, from their sending to their arrival."""
        last, delay_s = self._latest[-1], min(self._delays_s)
        ahead = itertools.takewhile(
            lambda end: end.arrived_s > last.sent_s + delay_s, reversed(self._ends)
        )
        ends = [last, *ahead]
        took_s = last.arrived_s - ends[-1].sent_s - delay_s
        return sum(end.bits_so_far for end in ends) / took_s if took_s > 0 else math.inf


class OracleEstimator:
    """Reads the coming window's rate from the trace, as the paper does."""

    def __init__(self, bits_between: Callable[[float, float], float]) -> None:
        self._bits_between = bits_between

    def observe(self, deliveries: Sequence[Delivery]) -> None:
        pass

    def estimate_bps(self, now_s: float, window_s: float, stalled_s: float) -> float:
        return self._bits_between(now_s, now_s + window_s) / window_s


ORACLE = "oracle"

MEASURING_ESTIMATORS: dict[str, Callable[[], Estimator]] = {
    "burst": lambda: BurstEstimator(bursts=1),
    # Five samples, as in the harmonic-mean predictors of adaptive video streaming.
    "harmonic": lambda: BurstEstimator(bursts=5),
}
