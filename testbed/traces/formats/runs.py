"""Files that hold several runs, and clocks that go backwards."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.traces.formats.columns import question

Floats = NDArray[np.float64]

# A clock that is being corrected goes back by no more than this, and in few of the rows.
_MAX_STEP_BACK_S = 5.0
_MAX_SHARE_BACK = 0.1
_MIN_ROWS = 4
_RUNS_NAMED = 8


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
        raise question(source, f"{why}, so there are {len(labels)} runs: {listing}", "--run")
    raise InputError(f"{source}: has no run {wanted!r}; it has {listing}")


def usual_step_s(times_s: Floats) -> float:
    steps_s = np.diff(times_s)
    return float(np.median(steps_s[steps_s > 0])) if (steps_s > 0).any() else 0.0


def first_rows_of_runs(times_s: Floats) -> list[int]:
    """A run ends where the clock goes far back, or back to where the run began."""
    firsts, margin_s = [0], usual_step_s(times_s) / 2
    for row in (np.flatnonzero(np.diff(times_s) < 0) + 1).tolist():
        far = times_s[row - 1] - times_s[row] > _MAX_STEP_BACK_S
        if far or times_s[row] <= times_s[firsts[-1]] + margin_s:
            firsts.append(row)
    return firsts


def are_corrections(back_s: Floats) -> bool:
    """Whether these steps back, one for each pair of rows, are small and rare enough to mend."""
    rows, count = len(back_s) + 1, int((back_s > 0).sum())
    rare = rows >= _MIN_ROWS and count <= max(1, _MAX_SHARE_BACK * rows)
    return rare and bool(back_s.max() <= _MAX_STEP_BACK_S)


def with_clock_mended(times_s: Floats) -> Floats:
    """Where the clock was set back for good, later rows move on so that no row is lost.

    Where the neighbouring steps make up for the fall, rows are only out of order, and stay.
    """
    usual_s, shifts_s = usual_step_s(times_s), np.zeros(len(times_s))
    for row in (np.flatnonzero(np.diff(times_s) < 0) + 1).tolist():
        before, after = max(row - 2, 0), min(row + 1, len(times_s) - 1)
        missing_s = (after - before) * usual_s - (times_s[after] - times_s[before])
        lost_s = times_s[row - 1] - times_s[row] + usual_s
        shifts_s[row] = lost_s if missing_s > lost_s / 2 else 0
    return times_s + np.cumsum(shifts_s)


def step_back_note(back_s: Floats, place: str) -> str:
    return (
        f"The clock steps back {(back_s > 0).sum()} time(s), by {back_s.max():.3g} s at most, "
        f"first at {place}. Every row is kept."
    )
