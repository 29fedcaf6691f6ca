"""A link's capacity over time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from netem.errors import SettingError

# Far above any link that a kernel can emulate, and low enough for tc's arithmetic.
MAX_RATE_BPS = 1e11
# Ten years. Beyond that a float no longer resolves a packet's time well.
MAX_TIME_S = 3.2e8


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

    def __init__(
        self,
        name: str,
        edges_s: Sequence[float] | NDArray[np.float64],
        rates_bps: Sequence[float] | NDArray[np.float64],
        format: str = "generated",
        reading: str = "",
        notes: tuple[str, ...] = (),
        offset_s: float = 0.0,
    ) -> None:
        edges, rates = np.array(edges_s, np.float64), np.array(rates_bps, np.float64)
        if not (len(edges) == len(rates) + 1 > 1 and edges[0] == 0 and (np.diff(edges) > 0).all()):
            raise SettingError(f"{name}: the times of a trace must rise from 0")
        if not ((rates >= 0) & (rates <= MAX_RATE_BPS)).all():
            raise SettingError(f"{name}: rates must lie between 0 and {format_rate(MAX_RATE_BPS)}")
        if edges[-1] > MAX_TIME_S:
            raise SettingError(f"{name}: lasts over ten years; is the time in another unit?")
        edges.flags.writeable = rates.flags.writeable = False
        vars(self).update(name=name, edges_s=edges, rates_bps=rates, format=format)
        vars(self).update(reading=reading, notes=notes, offset_s=offset_s)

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
        """With every rate multiplied."""
        if not 0 < factor < math.inf:
            raise SettingError(f"the trace's scale must be above 0, not {factor:g}")
        return replace(self, rates_bps=self.rates_bps * factor)

    def shifted(self, offset_s: float) -> "Trace":
        """Starting `offset_s` later in the recording."""
        if not 0 <= offset_s <= MAX_TIME_S:
            raise SettingError(
                f"the trace's offset must be from 0 s to ten years, not {offset_s:g}"
            )
        return replace(self, offset_s=self.offset_s + offset_s)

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
