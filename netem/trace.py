"""A network path over time: its rate, and where they are known its delay and loss."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from netem.errors import SettingError

# Far above any link that a kernel can emulate, and low enough for tc's arithmetic.
MAX_RATE_BPS = 1e11
# Ten years. Beyond that a float no longer resolves a packet's time well.
MAX_TIME_S = 3.2e8
# What one line of a Mahimahi trace may deliver.
DELIVERY_BYTES = 1500

Numbers = Sequence[float] | NDArray[np.float64]


@dataclass(frozen=True, eq=False, init=False)
class Steps:
    """A value that is constant between edges, and starts again when it ends.

    Every method takes time as a run sees it: 0 is `offset_s` into the recording.
    """

    edges_s: NDArray[np.float64]
    values: NDArray[np.float64]
    offset_s: float

    def __init__(self, edges_s: Numbers, values: Numbers, offset_s: float = 0.0) -> None:
        edges, values = _frozen_steps("a delay or loss trace", edges_s, values)
        if not (np.isfinite(values) & (values >= 0)).all():
            raise SettingError("delay and loss must be finite, and not negative")
        vars(self).update(edges_s=edges, values=values, offset_s=offset_s)

    @classmethod
    def constant(cls, value: float) -> "Steps":
        return cls([0, 1], [value])

    @property
    def duration_s(self) -> float:
        return float(self.edges_s[-1])

    @property
    def mean(self) -> float:
        """Weighted by time."""
        return float(self._sums[-1]) / self.duration_s

    @cached_property
    def is_constant(self) -> bool:
        return bool((self.values == self.values[0]).all())

    def shifted(self, offset_s: float) -> "Steps":
        """Starting `offset_s` later in the recording."""
        return replace(self, offset_s=self.offset_s + _checked_offset(offset_s))

    def at(self, time_s: float) -> float:
        """The value at one time. It is quick enough to ask for every packet."""
        edges_s, values = self._lists
        within_s = (time_s + self.offset_s) % edges_s[-1]
        return values[bisect_right(edges_s, within_s, 1, len(values)) - 1]

    def at_each(self, times_s: NDArray[np.float64]) -> NDArray[np.float64]:
        """The values at many times."""
        within_s = (times_s + self.offset_s) % self.duration_s
        return self.values[self.edges_s[1:-1].searchsorted(within_s, side="right")]

    def next_edge(self, time_s: float) -> float:
        """When the interval that holds `time_s` ends."""
        edges_s, values = self._lists
        within_s = (time_s + self.offset_s) % edges_s[-1]
        return time_s + edges_s[bisect_right(edges_s, within_s, 1, len(values))] - within_s

    def means(self, edges_s: Numbers) -> NDArray[np.float64]:
        """The mean between each two of these rising times."""
        if self.is_constant:
            return np.full(len(edges_s) - 1, self.values[0])
        laps, within_s = np.divmod(np.add(edges_s, self.offset_s), self.duration_s)
        sums = laps * self._sums[-1] + np.interp(within_s, self.edges_s, self._sums)
        return np.maximum(np.diff(sums), 0) / np.diff(edges_s)

    @cached_property
    def _sums(self) -> NDArray[np.float64]:
        """The integral from the start of the recording to each edge."""
        return np.concatenate([[0.0], np.cumsum(self.values * np.diff(self.edges_s))])

    @cached_property
    def _lists(self) -> tuple[list[float], list[float]]:
        return self.edges_s.tolist(), self.values.tolist()


class BothWays(NamedTuple):
    """What one packet meets on its way up, from the device to the edge, and on its way down."""

    up: Steps
    down: Steps

    def shifted(self, offset_s: float) -> "BothWays":
        return BothWays(self.up.shifted(offset_s), self.down.shifted(offset_s))

    def summed(self) -> Steps:
        """Both ways added, such as the round-trip time, over the uplink's recording."""
        up = self.up
        middles_s = (up.edges_s[1:] + up.edges_s[:-1]) / 2 - up.offset_s
        return replace(up, values=up.values + self.down.at_each(middles_s))


@dataclass(frozen=True, eq=False)
class DelayTrace:
    """One-way delay and the probability of losing a packet, over time. Either may be unknown.

    What a file gives for the round trip is shared equally between the directions.
    """

    name: str
    delay_ms: BothWays | None = None
    loss: BothWays | None = None
    loss_of_round_trips: bool = False  # as ping counts it, and as `mean_loss` then gives it
    format: str = "generated"
    reading: str = ""  # how the file was understood, in a sentence
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not (self.delay_ms or self.loss):
            raise SettingError(f"{self.name}: holds neither delay nor loss")
        if any(steps.values.max() > 1 for steps in self.loss or ()):
            raise SettingError(f"{self.name}: loss must lie between 0 and 1")

    @property
    def duration_s(self) -> float:
        return max(steps.duration_s for steps in (*(self.delay_ms or ()), *(self.loss or ())))

    @property
    def mean_rtt_ms(self) -> float | None:
        return self.delay_ms.up.mean + self.delay_ms.down.mean if self.delay_ms else None

    @property
    def mean_loss(self) -> float | None:
        """The share of packets lost on the way up, or of round trips if the file counts those."""
        if self.loss is None:
            return None
        up, down = self.loss
        if self.loss_of_round_trips:
            return replace(up, values=1 - (1 - up.values) * (1 - down.values)).mean
        return up.mean

    def shifted(self, offset_s: float) -> "DelayTrace":
        """Starting `offset_s` later in the recording."""
        return replace(
            self,
            delay_ms=self.delay_ms.shifted(offset_s) if self.delay_ms else None,
            loss=self.loss.shifted(offset_s) if self.loss else None,
        )


@dataclass(frozen=True, eq=False, init=False)
class Trace:
    """A rate that is constant between edges, and starts again when it ends.

    Every method takes time as a run sees it: 0 is `offset_s` into the recording.
    """

    name: str
    edges_s: NDArray[np.float64]
    rates_bps: NDArray[np.float64]
    format: str
    reading: str  # how the file was understood, in a sentence
    notes: tuple[str, ...]  # what its user should know, such as gaps that were filled
    offset_s: float
    delay_trace: DelayTrace | None  # the delay and loss that were recorded with the rate
    downlink: "Trace | None"  # the other direction's rate, if it was recorded too
    # Mahimahi's own times, in order, from 1 to the trace's length: a chance to deliver
    # `delivery_bytes` at each. The rates spread each chance over the millisecond that ends at it.
    deliveries_ms: NDArray[np.int64] | None
    delivery_bytes: float

    def __init__(
        self,
        name: str,
        edges_s: Numbers,
        rates_bps: Numbers,
        format: str = "generated",
        reading: str = "",
        notes: tuple[str, ...] = (),
        offset_s: float = 0.0,
        delay_trace: DelayTrace | None = None,
        downlink: "Trace | None" = None,
        deliveries_ms: NDArray[np.int64] | None = None,
        delivery_bytes: float = DELIVERY_BYTES,
    ) -> None:
        edges, rates = _frozen_steps(name, edges_s, rates_bps)
        if not ((rates >= 0) & (rates <= MAX_RATE_BPS)).all():
            raise SettingError(f"{name}: rates must lie between 0 and {format_rate(MAX_RATE_BPS)}")
        vars(self).update(name=name, edges_s=edges, rates_bps=rates, format=format)
        vars(self).update(reading=reading, notes=notes, offset_s=offset_s)
        vars(self).update(delay_trace=delay_trace, downlink=downlink)
        vars(self).update(deliveries_ms=deliveries_ms, delivery_bytes=delivery_bytes)

    @classmethod
    def constant(cls, rate_bps: float, name: str | None = None) -> "Trace":
        """A rate that never changes."""
        return cls(name or format_rate(rate_bps), [0, 1], [rate_bps], "constant", "A constant.")

    @property
    def duration_s(self) -> float:
        return float(self.edges_s[-1])

    @property
    def mean_bps(self) -> float:
        """Weighted by time."""
        return float(self.bits_at_edges[-1]) / self.duration_s

    @cached_property
    def is_constant(self) -> bool:
        return bool((self.rates_bps == self.rates_bps[0]).all())

    def scaled(self, factor: float) -> "Trace":
        """With its own rate multiplied; delay, loss and the downlink stay as they are.

        Mahimahi's deliveries keep their times, and each carries `factor` times the bytes.
        """
        if not 0 < factor < math.inf:
            raise SettingError(f"the trace's scale must be above 0, not {factor:g}")
        return replace(
            self, rates_bps=self.rates_bps * factor, delivery_bytes=self.delivery_bytes * factor
        )

    def shifted(self, offset_s: float) -> "Trace":
        """Starting `offset_s` later in the recording, with its delay, loss and downlink."""
        return replace(
            self,
            offset_s=self.offset_s + _checked_offset(offset_s),
            delay_trace=self.delay_trace and self.delay_trace.shifted(offset_s),
            downlink=self.downlink and self.downlink.shifted(offset_s),
        )

    def loops_within(self, seconds: float) -> bool:
        """Whether a run this long passes the end of the recording."""
        return self.format != "constant" and self.offset_s + seconds > self.duration_s

    def rate_at(self, time_s: float) -> float:
        return float(self.rates_bps[self._locate(time_s)[1]])

    def next_edge(self, time_s: float) -> float:
        """When the interval that holds `time_s` ends."""
        _, index, within_s = self._locate(time_s)
        return time_s + float(self.edges_s[index + 1]) - within_s

    def bits_until(self, time_s: float) -> float:
        """Capacity from the start of the recording, which is before 0 if there is an offset."""
        laps, index, within_s = self._locate(time_s)
        partial = self.rates_bps[index] * (within_s - self.edges_s[index])
        return float(laps * self.bits_at_edges[-1] + self.bits_at_edges[index] + partial)

    def time_of(self, bits: float) -> float:
        """The first time at which `bits_until` reaches `bits`; infinity if it never does."""
        lap_bits = float(self.bits_at_edges[-1])
        if lap_bits == 0:
            return math.inf
        laps, rest = divmod(bits, lap_bits)
        if rest == 0:
            laps, rest = laps - 1, lap_bits
        index = int(self.bits_at_edges.searchsorted(rest)) - 1
        within_s = self.edges_s[index] + (rest - self.bits_at_edges[index]) / self.rates_bps[index]
        return float(laps * self.duration_s + within_s - self.offset_s)

    def bits_between(self, start_s: float, end_s: float) -> float:
        return max(self.bits_until(end_s) - self.bits_until(start_s), 0.0)

    def mean_between(self, start_s: float, end_s: float) -> float:
        if end_s <= start_s:
            return self.rate_at(start_s)
        return self.bits_between(start_s, end_s) / (end_s - start_s)

    def time_to_send(self, start_s: float, bits: float) -> float:
        """When `bits` that start at `start_s` have passed; infinity if they never do."""
        return max(start_s, self.time_of(self.bits_until(start_s) + bits)) if bits else start_s

    @cached_property
    def bits_at_edges(self) -> NDArray[np.float64]:
        """Capacity from the start of the recording to each edge."""
        return np.concatenate([[0.0], np.cumsum(self.rates_bps * np.diff(self.edges_s))])

    def _locate(self, time_s: float) -> tuple[float, int, float]:
        """Whole laps, the interval and the time within the lap."""
        laps, within_s = divmod(time_s + self.offset_s, self.duration_s)
        index = int(self.edges_s.searchsorted(within_s, side="right")) - 1
        return laps, min(index, len(self.rates_bps) - 1), within_s


def format_rate(rate_bps: float) -> str:
    """A rate with the prefix that suits it."""
    for factor, prefix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if rate_bps >= factor:
            return f"{rate_bps / factor:.4g} {prefix}bit/s"
    return f"{rate_bps:.4g} bit/s"


def _frozen_steps(
    name: str, edges_s: Numbers, values: Numbers
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Read-only copies of a step function's edges and values."""
    edges, values = np.array(edges_s, np.float64), np.array(values, np.float64)
    if not (len(edges) == len(values) + 1 > 1 and edges[0] == 0 and (np.diff(edges) > 0).all()):
        raise SettingError(f"{name}: the times of a trace must rise from 0")
    if edges[-1] > MAX_TIME_S:
        raise SettingError(f"{name}: lasts over ten years; is the time in another unit?")
    edges.flags.writeable = values.flags.writeable = False
    return edges, values


def _checked_offset(offset_s: float) -> float:
    if not 0 <= offset_s <= MAX_TIME_S:
        raise SettingError(f"the trace's offset must be from 0 s to ten years, not {offset_s:g}")
    return offset_s
