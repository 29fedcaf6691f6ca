"""Turns the rows of any format into intervals: picks one run, handles clock steps, fills gaps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from netem.trace import MAX_RATE_BPS, MAX_TIME_S, Trace, format_rate
from testbed.errors import InputError
from testbed.text.table import Table
from testbed.traces.formats.options import ambiguity_error

# Loggers round their times, so an interval may miss its neighbour by this share of its length.
_ROUNDING_SHARE = 0.05
# A step this many times the usual one is a hole in the recording, which the user should know of.
_GAP_STEPS = 1.5
_EARLIER = "the time is earlier than in the row before"

Floats = NDArray[np.float64]

# A clock that is being corrected goes back by no more than this, and in few of the rows.
_MAX_STEP_BACK_S = 5.0
_MAX_SHARE_BACK = 0.1
_MIN_ROWS = 4
_RUNS_NAMED = 8
# Rows that were logged late come this many or more at once, within this share of a usual step.
_BUNCH_ROWS, _BUNCH_SHARE = 3, 0.1
MAX_DELAY_MS = 600_000


class Quantity(StrEnum):
    """What a file may measure, in bit/s, milliseconds or shares of the packets."""

    RATE = "Rate"
    DOWNLINK = "Downlink rate"
    RTT = "Round-trip time"
    UP_DELAY = "One-way delay up"
    DOWN_DELAY = "One-way delay down"
    LOSS = "Loss in each direction"
    UP_LOSS = "Loss up"
    DOWN_LOSS = "Loss down"
    ROUND_TRIP_LOSS = "Loss of round trips"


Values = dict[Quantity, Floats]


@dataclass(frozen=True)
class Rows:
    """The line numbers of a file's rows, its format, and a description of how it was read."""

    source: str
    positions: Sequence[int]
    format: str
    reading: str
    noun: str = "line"
    notes: tuple[str, ...] = ()
    run: str | None = None  # which one is wanted, where the clock starts again

    @classmethod
    def of(
        cls, table: Table, format: str, reading: str, run: str | None, notes: Sequence[str] = ()
    ) -> "Rows":
        lines = [row.line for row in table.rows]
        return cls(table.source, lines, format, reading, notes=tuple(notes), run=run)

    @property
    def name(self) -> str:
        return Path(self.source).name

    def with_reading(self, reading: str, notes: Sequence[str]) -> "Rows":
        return replace(self, reading=reading, notes=(*self.notes, *notes))

    def place(self, row: int) -> str:
        return f"{self.noun} {self.positions[row]}"

    def refuse(self, faulty: NDArray[np.bool_], cause: str, first_row: int = 0) -> None:
        """Raise for the first faulty row, if there is one."""
        if faulty.any():
            place = self.place(first_row + int(faulty.argmax()))
            raise InputError(f"{self.source}, {place}: {cause}")

    def timeline(self, edges_s: Floats, values: Values, notes: Sequence[str] = ()) -> "Timeline":
        return Timeline(self.with_reading(self.reading, notes), edges_s - edges_s[0], values)


class Timeline(NamedTuple):
    """What a file measured in each of its intervals, whose edges rise from 0."""

    rows: Rows
    edges_s: Floats
    values: Values

    def trace(self) -> Trace:
        """The rate alone."""
        rows, rates_bps = self.rows, self.values[Quantity.RATE]
        return Trace(rows.name, self.edges_s, rates_bps, rows.format, rows.reading, rows.notes)


def from_spans(rows: Rows, starts_s: Floats, ends_s: Floats, values: Values) -> Timeline:
    """From rows that give their own intervals. A row's values hold through missing rows."""
    rows, run = _one_run(rows, starts_s)
    starts_s, ends_s, values = starts_s[run], ends_s[run], _pick(values, run)
    _check(rows, ends_s, values)
    lengths_s = ends_s - starts_s
    rows.refuse(~(lengths_s > 0), "its interval has no length, or a negative one")
    repeated = (np.diff([starts_s, ends_s, *values.values()]) == 0).all(axis=0)
    gaps_s = starts_s[1:] - ends_s[:-1]
    tolerance_s = _ROUNDING_SHARE * np.minimum(lengths_s[1:], lengths_s[:-1])
    back_s = np.where(~repeated & (gaps_s < -tolerance_s), -gaps_s, 0)
    if back_s.any():
        rows = _allow_steps_back(rows, back_s, "its interval overlaps the one before")
        shifts_s = np.cumsum(np.append(0, back_s))
        starts_s, ends_s = starts_s + shifts_s, ends_s + shifts_s
    notes = _gap_notes(gaps_s[gaps_s > tolerance_s])
    if repeated.any():
        notes.append(f"Dropped {repeated.sum()} row(s) that repeat the one before.")
    kept = np.concatenate([[True], ~repeated])
    return rows.timeline(np.append(starts_s[kept], ends_s[-1]), _pick(values, kept), notes)


def from_durations(rows: Rows, durations_s: Floats, values: Values) -> Timeline:
    """From rows that give the lengths of their intervals."""
    rows.refuse(durations_s > MAX_TIME_S, "its interval lasts over ten years")
    edges_s = np.concatenate([[0.0], np.cumsum(durations_s)])
    return from_spans(rows, edges_s[:-1], edges_s[1:], values)


def from_samples(
    rows: Rows, times_s: Floats, values: Values, time_marks: str, *, spread_bunches: bool
) -> Timeline:
    """From rows timed at their interval's start or end. Those of equal times are averaged."""
    rows, run = _one_run(rows, times_s)
    times_s, values = times_s[run], _pick(values, run)
    _check(rows, times_s, values)
    if (back_s := np.maximum(-np.diff(times_s), 0)).any():
        rows = _allow_steps_back(rows, back_s, _EARLIER)
        times_s = _without_clock_steps(times_s)
    if spread_bunches:
        rows, times_s = _without_bunches(rows, times_s)
    distinct_s, group, counts = np.unique(times_s, return_inverse=True, return_counts=True)
    if len(distinct_s) < 2:
        raise InputError(f"{rows.source}: needs rows at two or more different times")
    if 4 * len(distinct_s) < len(times_s):
        rows.refuse(
            np.diff(times_s) == 0,
            "most rows repeat the time before them; were the times rounded on saving?",
            1,
        )
    means = {quantity: np.bincount(group, each) / counts for quantity, each in values.items()}
    notes = []
    if repeats := len(times_s) - len(distinct_s):
        notes.append(f"Averaged {repeats} row(s) with the one before, whose time they repeat.")
    if time_marks == "end":
        return rows.timeline(distinct_s, _pick(means, slice(1, None)), notes)
    steps_s = np.diff(distinct_s)
    usual_s = float(np.median(steps_s))
    notes += _gap_notes(steps_s[steps_s > _GAP_STEPS * usual_s] - usual_s)
    return rows.timeline(np.append(distinct_s, distinct_s[-1] + usual_s), means, notes)


def stretches(flags: NDArray[np.bool_]) -> list[list[int]]:
    """The first index of each stretch of true flags, and the index after its last."""
    return np.flatnonzero(np.diff(np.pad(flags, 1))).reshape(-1, 2).tolist()


def _pick(values: Values, which: slice | NDArray[np.bool_]) -> Values:
    return {quantity: each[which] for quantity, each in values.items()}


def _without_bunches(rows: Rows, times_s: Floats) -> tuple[Rows, Floats]:
    """Rows that come at once after a gap that they would fill were logged late, and go back in."""
    steps_s = np.diff(times_s)
    if not (steps_s > 0).any():
        return rows, times_s
    usual_s = float(np.median(steps_s[steps_s > _BUNCH_SHARE * steps_s.mean()].tolist() or 0))
    spread_s, firsts = times_s.copy(), []
    for first, last in stretches(np.abs(steps_s) < _BUNCH_SHARE * usual_s):
        count = last - first + 1
        room = (times_s[last] - times_s[first - 1]) / usual_s if first else 0
        if count >= _BUNCH_ROWS and 0.7 * count <= room <= 1.5 * count:
            spread_s[first - 1 : last + 1] = np.linspace(
                times_s[first - 1], times_s[last], count + 1
            )
            firsts.append(first)
    notes = [
        f"Rows were logged late, in {len(firsts)} bunch(es), first at {rows.place(first)}. "
        "They are spread over the gap before them."
        for first in firsts[:1]
    ]
    return rows.with_reading(rows.reading, notes), spread_s


def _one_run(rows: Rows, times_s: Floats) -> tuple[Rows, slice]:
    firsts = _first_rows_of_runs(times_s)
    ends = [*firsts[1:], len(times_s)]
    if len(firsts) > 1 and 3 * len(firsts) > len(times_s):  # no runs, but no clock either
        rows.refuse(np.diff(times_s) < 0, _EARLIER, 1)
    source = f"{rows.source}, {rows.place(firsts[1])}" if len(firsts) > 1 else rows.source
    labels = [str(number) for number in range(1, len(firsts) + 1)]
    details = [f"from {rows.place(first)}" for first in firsts]
    index = choose_run(source, rows.run, labels, _EARLIER, details)
    run = slice(firsts[index], ends[index])
    which = f" Run {index + 1} of {len(firsts)}." if len(firsts) > 1 else ""
    return replace(rows, positions=rows.positions[run], reading=rows.reading + which), run


def _allow_steps_back(rows: Rows, back_s: Floats, cause: str) -> Rows:
    """Note backward clock steps if they are small and rare, and refuse them otherwise."""
    total, count = len(back_s) + 1, int((back_s > 0).sum())
    rare = total >= _MIN_ROWS and count <= max(1, _MAX_SHARE_BACK * total)
    if not (rare and back_s.max() <= _MAX_STEP_BACK_S):
        rows.refuse(back_s > 0, cause, 1)
    note = (
        f"The clock steps back {count} time(s), by {back_s.max():.3g} s at most, "
        f"first at {rows.place(1 + int((back_s > 0).argmax()))}. Every row is kept."
    )
    return replace(rows, notes=(*rows.notes, note))


def _check(rows: Rows, times_s: Floats, values: Values) -> None:
    for quantity, each in values.items():
        is_rate = quantity in (Quantity.RATE, Quantity.DOWNLINK)
        most, limit = (
            (MAX_RATE_BPS, format_rate(MAX_RATE_BPS)) if is_rate else (MAX_DELAY_MS, "10 min")
        )
        rows.refuse(each < 0, f"the {quantity.lower()} is negative")
        rows.refuse(
            ~(each <= most), f"the {quantity.lower()} is above {limit}; is it in another unit?"
        )
    too_late = "the time is over ten years after the first; is it in another unit?"
    rows.refuse(~(times_s - times_s[0] <= MAX_TIME_S), too_late)


def _gap_notes(gaps_s: Floats) -> list[str]:
    if not len(gaps_s):
        return []
    return [
        f"The row before is held through {len(gaps_s)} gap(s) between rows: "
        f"{gaps_s.sum():.4g} s in all, {gaps_s.max():.4g} s at most."
    ]


def choose_run(
    source: str, wanted: str | None, labels: Sequence[str], why: str, details: Sequence[str] = ()
) -> int:
    """The index of the run that `--run` names, or of the only one."""
    if wanted is None and len(labels) == 1:
        return 0
    if wanted in labels:
        return labels.index(wanted)
    shown = [label[:40] for label in labels[:_RUNS_NAMED]]
    shown = [f"{a} ({b})" for a, b in zip(shown, details, strict=False)] or shown
    listing = ", ".join(shown) + (f", ... {labels[-1][:40]}" if len(labels) > len(shown) else "")
    if wanted is None:
        raise ambiguity_error(source, f"{why}, so there are {len(labels)} runs: {listing}", "--run")
    raise InputError(f"{source}: has no run {wanted!r}; it has {listing}")


def usual_step_s(times_s: Floats) -> float:
    steps_s = np.diff(times_s)
    return float(np.median(steps_s[steps_s > 0])) if (steps_s > 0).any() else 0.0


def _first_rows_of_runs(times_s: Floats) -> list[int]:
    """The rows at which runs begin: where the clock goes far back, or to the run's start."""
    firsts, margin_s = [0], usual_step_s(times_s) / 2
    for row in (np.flatnonzero(np.diff(times_s) < 0) + 1).tolist():
        far = times_s[row - 1] - times_s[row] > _MAX_STEP_BACK_S
        if far or times_s[row] <= times_s[firsts[-1]] + margin_s:
            firsts.append(row)
    return firsts


def _without_clock_steps(times_s: Floats) -> Floats:
    """Times without backward clock steps: later rows are shifted, so that none is lost.

    Where the neighbouring steps make up for the fall, rows are only out of order, and stay.
    """
    usual_s, shifts_s = usual_step_s(times_s), np.zeros(len(times_s))
    for row in (np.flatnonzero(np.diff(times_s) < 0) + 1).tolist():
        before, after = max(row - 2, 0), min(row + 1, len(times_s) - 1)
        missing_s = (after - before) * usual_s - (times_s[after] - times_s[before])
        lost_s = times_s[row - 1] - times_s[row] + usual_s
        shifts_s[row] = lost_s if missing_s > lost_s / 2 else 0
    return times_s + np.cumsum(shifts_s)
