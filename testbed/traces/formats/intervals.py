"""Turns the rows of any format into a trace: picks one run, handles clock steps, fills gaps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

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

    def place(self, row: int) -> str:
        return f"{self.noun} {self.positions[row]}"

    def refuse(self, faulty: NDArray[np.bool_], cause: str, first_row: int = 0) -> None:
        """Raise for the first faulty row, if there is one."""
        if faulty.any():
            place = self.place(first_row + int(faulty.argmax()))
            raise InputError(f"{self.source}, {place}: {cause}")

    def trace(self, edges_s: Floats, rates_bps: Floats, notes: Sequence[str] = ()) -> Trace:
        name, edges_s = Path(self.source).name, edges_s - edges_s[0]
        return Trace(name, edges_s, rates_bps, self.format, self.reading, (*self.notes, *notes))


def from_spans(rows: Rows, starts_s: Floats, ends_s: Floats, rates_bps: Floats) -> Trace:
    """A trace from rows that give their own intervals. A rate holds through missing rows."""
    rows, run = _one_run(rows, starts_s)
    starts_s, ends_s, rates_bps = starts_s[run], ends_s[run], rates_bps[run]
    _check(rows, ends_s, rates_bps)
    lengths_s = ends_s - starts_s
    rows.refuse(~(lengths_s > 0), "its interval has no length, or a negative one")
    repeated = (np.diff(starts_s) == 0) & (np.diff(ends_s) == 0) & (np.diff(rates_bps) == 0)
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
    return rows.trace(np.append(starts_s[kept], ends_s[-1]), rates_bps[kept], notes)


def from_durations(rows: Rows, durations_s: Floats, rates_bps: Floats) -> Trace:
    """A trace from rows that give the lengths of their intervals."""
    rows.refuse(durations_s > MAX_TIME_S, "its interval lasts over ten years")
    edges_s = np.concatenate([[0.0], np.cumsum(durations_s)])
    return from_spans(rows, edges_s[:-1], edges_s[1:], rates_bps)


def from_samples(rows: Rows, times_s: Floats, rates_bps: Floats, time_marks: str) -> Trace:
    """A trace from rows timed at their interval's start or end. Equal times are averaged."""
    rows, run = _one_run(rows, times_s)
    times_s, rates_bps = times_s[run], rates_bps[run]
    _check(rows, times_s, rates_bps)
    if (back_s := np.maximum(-np.diff(times_s), 0)).any():
        rows = _allow_steps_back(rows, back_s, _EARLIER)
        times_s = _without_clock_steps(times_s)
    distinct_s, group, counts = np.unique(times_s, return_inverse=True, return_counts=True)
    if len(distinct_s) < 2:
        raise InputError(f"{rows.source}: needs rows at two or more different times")
    if 4 * len(distinct_s) < len(times_s):
        rows.refuse(
            np.diff(times_s) == 0,
            "most rows repeat the time before them; were the times rounded on saving?",
            1,
        )
    means_bps = np.bincount(group, rates_bps) / counts
    notes = []
    if repeats := len(times_s) - len(distinct_s):
        notes.append(f"Averaged {repeats} row(s) with the one before, whose time they repeat.")
    if time_marks == "end":
        return rows.trace(distinct_s, means_bps[1:], notes)
    steps_s = np.diff(distinct_s)
    usual_s = float(np.median(steps_s))
    notes += _gap_notes(steps_s[steps_s > _GAP_STEPS * usual_s] - usual_s)
    return rows.trace(np.append(distinct_s, distinct_s[-1] + usual_s), means_bps, notes)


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


def _check(rows: Rows, times_s: Floats, rates_bps: Floats) -> None:
    rows.refuse(rates_bps < 0, "the rate is negative")
    too_fast = f"the rate is above {format_rate(MAX_RATE_BPS)}; is it in another unit?"
    rows.refuse(~(rates_bps <= MAX_RATE_BPS), too_fast)
    too_late = "the time is over ten years after the first; is it in another unit?"
    rows.refuse(~(times_s - times_s[0] <= MAX_TIME_S), too_late)


def _gap_notes(gaps_s: Floats) -> list[str]:
    if not len(gaps_s):
        return []
    return [
        f"The rate before is held through {len(gaps_s)} gap(s) between rows: "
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
