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

from slam_device.uplink.chunks import HEARTBEAT_BITS, PACKET_BITS
from slam_device.uplink.delay import PathDelay

INITIAL_BPS = 1e6

# A shaper lets the head of a burst through at line rate, so only the rest is timed.
_UNTIMED_SHARE = 1 / 3
# Two arrival times give a rate, but one late timestamp would decide it.
_FEWEST_CHUNKS = 3
# Short bursts that are joined can be timed from this size on: four packets.
_LEAST_TIMED_BITS, _MOST_JOINED_CHUNKS = 48_000, 32
# Of a long burst only the end counts: it says most about the next window.
_RECENT_S = 0.15
# A longer pause within a burst is an outage, which says nothing about the rate after it. On a link
# so slow that every chunk takes that long, it must also be this many times the usual pause.
_OUTAGE_S, _OUTAGE_PAUSES = 0.5, 3
# In a burst that is briefer than this, most of a pause may be the edge's, which reads in batches.
_BRIEF_S = 0.03
# A chunk ends a batch if the pause after it is about the burst's mean, or longer.
_BATCH_PAUSE = 0.9
# A burst that took less was too small for the link, and only shows the rate to be at least this.
_RESOLUTION_S = 0.002
_UNSHAPED_S = 0.001  # a shaper may let this much of its rate through at once
# A link that serves in slots passes one brief burst at once, and holds the next. If bursts in a row
# usually differ by this factor, the rate is that of the last few together.
_ERRATIC_FACTOR, _FEWEST_POOLED, _MOST_POOLED = 1.6, 5, 12
# Chunks that waited behind a lost packet arrive all at once, which looks like a very fast link.
# So an estimate rises only to this many times the bits delivered over the whole time they took.
_MOST_OVER_GOODPUT = 2.0
# That limit needs the path's delay, so it is left out where the delay's jitter would decide it.
_JITTER_S = 0.01
# The path's delay is the least of this many bursts, since a few in a row may each have met a loss.
_DELAY_BURSTS = 6
_BURSTS_KEPT = 240
# Acknowledgements can be this late on a working link, because the edge gathers them.
_STALL_S = 0.1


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


class Rate(NamedTuple):
    """What one burst shows of the link."""

    bps: float
    is_lower_bound: bool = False


def arrival_rate(burst: Sequence[Delivery]) -> Rate | None:
    """How fast the chunks of one burst arrived, or None if they are too few to say."""
    if len(burst) < _FEWEST_CHUNKS:
        return None
    first, last = burst[0], burst[-1]
    span_s, bits = last.arrived_s - first.arrived_s, last.bits_so_far - first.bits_so_far
    if span_s > _BRIEF_S:
        if len(timed := _latest_chunks(burst)) < _FEWEST_CHUNKS:
            return None
        seconds_a_bit = max(_median_slope(timed), _RESOLUTION_S / last.burst_bits)
        return Rate(1 / seconds_a_bit)
    is_resolved = span_s + _UNSHAPED_S / 2 >= _RESOLUTION_S
    if is_resolved and len(timed := _ends_of_batches(burst, span_s / bits)) > 1:
        return Rate(1 / _median_slope(timed))
    return Rate(min(bits / (span_s + _UNSHAPED_S), last.bits_so_far / _RESOLUTION_S), True)


def _median_slope(chunks: Sequence[Delivery]) -> float:
    """Seconds a bit, over all pairs (Theil-Sen), which shrugs off a few that were read late."""
    return statistics.median(
        (later.arrived_s - earlier.arrived_s) / (later.bits_so_far - earlier.bits_so_far)
        for earlier, later in itertools.combinations(chunks, 2)
    )


def _latest_chunks(burst: Sequence[Delivery]) -> list[Delivery]:
    """The end of a long burst, back to its head or to an outage; the latest comes first."""
    timed: list[Delivery] = []
    pauses_s = [later.arrived_s - each.arrived_s for each, later in itertools.pairwise(burst)]
    outage_s = max(_OUTAGE_S, _OUTAGE_PAUSES * statistics.median_low(pauses_s))
    for chunk in reversed(burst):
        if timed and (
            timed[-1].arrived_s - chunk.arrived_s > outage_s
            or (len(timed) > _FEWEST_CHUNKS and timed[0].arrived_s - chunk.arrived_s > _RECENT_S)
        ):
            break
        if chunk.bits_so_far >= _UNTIMED_SHARE * chunk.burst_bits:
            timed.append(chunk)
    return timed


def _ends_of_batches(burst: Sequence[Delivery], seconds_a_bit: float) -> list[Delivery]:
    """The chunks after which the edge had to wait for the link, and so had just got.

    The others waited for the edge, or passed in the head of the burst. The last chunk counts if
    it came alone, and is not so small that reading it took longer than its way.
    """
    ends = [
        chunk
        for chunk, later in itertools.pairwise(burst[1:])
        if later.arrived_s - chunk.arrived_s >= _BATCH_PAUSE * seconds_a_bit * later.bits
        and later.bits_so_far > _UNTIMED_SHARE * later.burst_bits
    ]
    before, last = burst[-2:]
    is_large = 2 * last.bits >= before.bits or last.arrived_s - before.arrived_s > _UNSHAPED_S
    return [*ends, last] if ends and ends[-1] is before and is_large else ends


def _extent(burst: Sequence[Delivery]) -> list[tuple[int, float]]:
    """The bits and seconds of a burst, if it is brief but not too small to time."""
    first, last = burst[0], burst[-1]
    span_s = last.arrived_s - first.arrived_s
    if span_s > _BRIEF_S or len(burst) < _FEWEST_CHUNKS or last.bits_so_far < _LEAST_TIMED_BITS:
        return []
    return [(last.bits_so_far - first.bits_so_far, span_s + _UNSHAPED_S / 2)]


def _pooled_bps(extents: Sequence[tuple[int, float]]) -> float | None:
    """The rate of brief bursts together, if each alone is erratic."""
    if len(extents) < _FEWEST_POOLED:
        return None
    pairs = itertools.pairwise(bits / seconds for bits, seconds in extents)
    if statistics.median(max(pair) / min(pair) for pair in pairs) < _ERRATIC_FACTOR:
        return None
    return sum(bits for bits, _ in extents) / sum(seconds for _, seconds in extents)


def _harmonic_mean(rates_bps: Sequence[float]) -> float:
    """That of `statistics` computes with fractions, and takes longer than the rest of a window."""
    if len(rates_bps) == 1:
        return rates_bps[0]
    return len(rates_bps) / math.fsum(1 / each for each in rates_bps)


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
        self._extents: deque[tuple[int, float]] = deque(maxlen=_MOST_POOLED - 1)
        self._released_burst = -1  # came as the delay fell, so was held and then let go at once
        self._delay = PathDelay(_DELAY_BURSTS)  # one way, with the clocks' offset
        self._timed_bps: list[float] | None = None  # `_latest_rate`, until another chunk comes

    def observe(self, deliveries: Sequence[Delivery]) -> None:
        for chunk in deliveries:
            if chunk.burst_bits > HEARTBEAT_BITS:  # or it is mostly headers, and tells no rate
                if self._latest and chunk.burst != self._latest[-1].burst:
                    self._end_burst(chunk.sent_s)
                self._latest.append(self._joined(chunk) if self._joined_bits else chunk)
            delay_s = chunk.arrived_s - chunk.sent_s
            if delay_s + _JITTER_S < self._delay.seconds < math.inf:
                self._released_burst = chunk.burst
            self._delay.note(chunk.burst, chunk.bits, chunk.arrived_s, delay_s)
            self._timed_bps = None

    def _end_burst(self, next_sent_s: float) -> None:
        last, rate_bps = self._latest[-1], self._latest_rate()
        has_queued = last.arrived_s > next_sent_s + self._delay.seconds
        if has_queued and not rate_bps and len(self._latest) < _MOST_JOINED_CHUNKS:
            self._joined_bits = last.bits_so_far
        else:
            self._earlier_bps.extend(rate_bps)
            self._ends.append(last)
            self._extents.extend(_extent(self._latest))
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
        rate_bps = _harmonic_mean(rates_bps) if rates_bps else self._first_guess_bps()
        awaited_bits = max(self._latest[0].bits, PACKET_BITS) if self._latest else math.inf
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
        if self._timed_bps is None:
            self._timed_bps = self._time_latest()
        return self._timed_bps

    def _time_latest(self) -> list[float]:
        if self._joined_bits and self._latest[-1].bits_so_far < _LEAST_TIMED_BITS:
            return []
        if (rate := arrival_rate(self._latest)) is None:
            return []
        before_bps = self._earlier_bps[-1] if self._earlier_bps else INITIAL_BPS
        rate_bps = max(rate.bps, before_bps) if rate.is_lower_bound else rate.bps
        if self._latest[-1].burst == self._released_burst:
            return [min(rate_bps, before_bps)]
        if latest := _extent(self._latest):
            rate_bps = _pooled_bps([*self._extents, *latest]) or rate_bps
        return [min(rate_bps, max(before_bps, _MOST_OVER_GOODPUT * self._goodput_bps()))]

    def _goodput_bps(self) -> float:
        """The latest burst and those it queued behind, from their sending to their arrival."""
        last, delay_s = self._latest[-1], self._delay.seconds
        ahead = itertools.takewhile(
            lambda end: end.arrived_s > last.sent_s + delay_s - _JITTER_S, reversed(self._ends)
        )
        ends = [last, *ahead]
        took_s = last.arrived_s - ends[-1].sent_s - delay_s
        return sum(end.bits_so_far for end in ends) / took_s if took_s > _JITTER_S else math.inf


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
