"""Paired differences between the reference and each other value of the compared axis."""

import math
from bisect import bisect_left
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import fmean, stdev

from scipy import stats

from testbed.report.metrics import SCORE
from testbed.sweep.report.common_frames import common_share, different_frames
from testbed.sweep.report.results import CellResult, ExperimentResult

CONFIDENCE = 0.95
POWER = 0.8
MOST_TRIALS = 1000
# A side that tracked this much less of the frames was scored on an easier problem.
TRACKED_MARGIN = 0.05
# Errors from different first frames differ by tens of percent, and from seeds alone by about one.
NEAR_COPY_MARGIN = 0.03
POOLED = "(mean of all)"
METHOD = (
    f"Reference minus other, paired by trial, with a {100 * CONFIDENCE:g} % interval from "
    "Student's t. A verdict goes by the p-value after Holm's correction for all rows of the table. "
    f"Trials needed: how many would find the observed difference with {100 * POWER:g} % power."
)
_DRAWS = {
    "seed": "the seed",
    "start_frame": "the first frame",
    "window_phase": "the windows' phase",
    "trace_offset": "the offset into a trace that varies",
    "start_delay": "each device's start delay",
}


@dataclass(frozen=True)
class Difference:
    """Reference minus other, over the trials that both completed; `METHOD` has the rest."""

    labels: dict[str, str]
    pairs: int
    unpaired: int
    mean: float | None = None
    low: float | None = None
    high: float | None = None
    relative: float | None = None
    verdict: str = "no pairs"
    common_frames: float | None = None  # the least share of the scored frames that a pair shares
    p_value: float | None = None
    p_adjusted: float | None = None
    trials_needed: int | None = None  # where the verdict is "within noise"; at most MOST_TRIALS


@dataclass(frozen=True)
class _Comparison:
    """With several cells a side, a trial's value is its mean over them: trials stay the unit."""

    labels: dict[str, str]
    ours: list[CellResult]
    theirs: list[CellResult]


def differences(result: ExperimentResult, metric: str | None = None) -> list[Difference]:
    """One for each cell, and one over all of x for each panel, where x has several values."""
    metric, comparisons = metric or result.plan.metric, _comparisons(result)
    found = [_paired(each, metric) for each in comparisons]
    tested = {row: each.p_value for row, each in enumerate(found) if each.p_value is not None}
    for row, p_adjusted in zip(tested, holm(list(tested.values())), strict=True):
        found[row] = _judged(found[row], p_adjusted, len(tested), comparisons[row], metric)
    return [
        replace(each, verdict=f"{each.verdict}; {remark}")
        if (remark := different_frames(each.common_frames))
        else each
        for each in found
    ]


def notes_on_trials(result: ExperimentResult) -> list[str]:
    """What the trials drew, and a warning if some are near copies."""
    if all(len(cell.runs) < 2 for cell in result.plan.cells):
        return []
    drawn = [
        words + ("" if all(there) else " (pinned in some cells)")
        for key, words in _DRAWS.items()
        if any(there := [key in cell.drawn for cell in result.plan.cells])
    ]
    notes = [f"Each trial draws {', '.join(drawn)}. Compared cells share the draw."]
    if copies := sum(map(has_near_copies, result.cells)):
        notes.append(
            f"In {copies} of {len(result.cells)} cells, trials are near copies: they start at the "
            f"same frame and their errors agree within {100 * NEAR_COPY_MARGIN:g} %. Intervals are "
            "then too narrow, and another first frame may reverse a verdict."
        )
    return notes


def has_near_copies(cell: CellResult) -> bool:
    """Whether two trials start at the same frame and give nearly the same final ATE."""
    by_start: dict[int, list[float]] = {}
    for trial in cell.trials:
        if (error_m := trial.value("ate_final_m")) is not None:
            by_start.setdefault(trial.options.get("start_frame", 0), []).append(error_m)
    return any(
        math.isclose(*pair, rel_tol=NEAR_COPY_MARGIN)
        for errors_m in by_start.values()
        for pair in pairwise(sorted(errors_m))
    )


def holm(p_values: list[float]) -> list[float]:
    """Holm's adjusted p-values, which bound the chance of any false verdict among them all."""
    adjusted, least = list(p_values), 0.0
    for rank, row in enumerate(sorted(range(len(p_values)), key=p_values.__getitem__)):
        adjusted[row] = least = max(least, min((len(p_values) - rank) * p_values[row], 1.0))
    return adjusted


def trials_for_power(effect_size: float, level: float) -> int:
    """The fewest pairs with which a two-sided t-test at this level has `POWER`.

    `effect_size` is the mean difference in standard deviations of the differences.
    """

    def suffice(pairs: int) -> bool:
        critical = stats.t.isf(level / 2, pairs - 1)
        return bool(stats.nct.sf(critical, pairs - 1, abs(effect_size) * pairs**0.5) >= POWER)

    return bisect_left(range(MOST_TRIALS), True, lo=2, key=suffice)


def _comparisons(result: ExperimentResult) -> list[_Comparison]:
    plan, found = result.plan, []
    if plan.compare is None:
        return []
    for panel, cells in result.grouped(result.panel_axes).items():
        place = dict(zip(result.panel_axes, panel, strict=True))
        sides = {
            label: [cell for cell in cells if cell.labels[plan.compare] == label]
            for label in plan.axes[plan.compare]
        }
        ours = sides.pop(str(plan.reference))
        for index, own in enumerate(ours):
            for theirs in sides.values():
                found.append(_Comparison(theirs[index].labels, [own], [theirs[index]]))
        if plan.x is not None and len(ours) > 1:
            for label, theirs in sides.items():
                found.append(
                    _Comparison(place | {plan.x: POOLED, plan.compare: label}, ours, theirs)
                )
    return found


def _paired(comparison: _Comparison, metric: str) -> Difference:
    """The paired t-test. A difference that has a p-value still needs its verdict."""
    first, second = _by_trial(comparison.ours, metric), _by_trial(comparison.theirs, metric)
    trials = sorted(first.keys() & second.keys())
    found = Difference(comparison.labels, len(trials), len(first.keys() ^ second.keys()))
    if not trials:
        return found
    gaps = [first[trial] - second[trial] for trial in trials]
    mean, other_mean = fmean(gaps), fmean(second[trial] for trial in trials)
    shares = [
        common_share([own.trials[trial], other.trials[trial]], metric)
        for own, other in zip(comparison.ours, comparison.theirs, strict=True)
        for trial in trials
    ]
    found = replace(
        found,
        mean=mean,
        relative=mean / other_mean if other_mean else None,
        common_frames=min((share for share in shares if share is not None), default=None),
    )
    if len(gaps) == 1:
        return replace(found, verdict="one pair only")
    if not any(gaps):
        return replace(found, low=0.0, high=0.0, verdict="identical")
    error = stdev(gaps) / len(gaps) ** 0.5
    half = _quantile(len(gaps)) * error
    p_value = float(2 * stats.t.sf(abs(mean) / error, len(gaps) - 1)) if error else 0.0
    return replace(found, low=mean - half, high=mean + half, p_value=p_value)


def _quantile(pairs: int) -> float:
    """The half-width of the interval, in standard errors."""
    return float(stats.t.ppf((1 + CONFIDENCE) / 2, pairs - 1))


def _judged(
    found: Difference, p_adjusted: float, tests: int, comparison: _Comparison, metric: str
) -> Difference:
    assert found.mean is not None and found.high is not None
    sides, needed = (comparison.ours, comparison.theirs), None
    if p_adjusted < 1 - CONFIDENCE:
        lower, higher = sides if found.mean < 0 else sides[::-1]
        verdict = ("lower" if found.mean < 0 else "higher") + _caveat(lower, higher, metric)
        if any(has_near_copies(cell) for side in sides for cell in side):
            verdict += "; the trials are near copies"
    else:
        deviation = (found.high - found.mean) / _quantile(found.pairs) * found.pairs**0.5
        # Holm's strictest level, so the number holds whatever the other rows come to.
        needed = trials_for_power(found.mean / deviation, (1 - CONFIDENCE) / tests)
        verdict = "within noise"
    return replace(found, verdict=verdict, p_adjusted=p_adjusted, trials_needed=needed)


def _by_trial(cells: list[CellResult], metric: str) -> dict[int, float]:
    """The mean over the cells, for each trial in which all of them have the figure."""
    means = {}
    for number, runs in enumerate(zip(*(cell.trials for cell in cells), strict=True)):
        values = [value for run in runs if (value := run.value(metric)) is not None]
        if len(values) == len(cells):
            means[number] = fmean(values)
    return means


def _caveat(lower: list[CellResult], higher: list[CellResult], metric: str) -> str:
    """Why the better figure may be no win."""

    def failures(cell: CellResult) -> int:
        return cell.count("failed") + cell.without(metric)

    for low, high in zip(lower, higher, strict=True):
        if metric == SCORE:  # higher is better, and it has counted the frames that were lost
            if failures(high) > failures(low):
                return "; the higher side failed more"
        elif (low.mean("tracked_share") or 0) < (high.mean("tracked_share") or 0) - TRACKED_MARGIN:
            return "; the lower side tracked less"
        elif failures(low) > failures(high):
            return "; the lower side failed more"
    return ""
