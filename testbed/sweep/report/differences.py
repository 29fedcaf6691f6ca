"""Paired differences between the reference and each other value of the compared axis."""

from dataclasses import dataclass
from statistics import fmean, stdev

from scipy import stats

from testbed.sweep.report.results import CellResult, ExperimentResult

CONFIDENCE = 0.95
# A side that tracked this much less of the frames was scored on an easier problem.
TRACKED_MARGIN = 0.05
POOLED = "(mean of all)"


@dataclass(frozen=True)
class Difference:
    """Reference minus other, over the seeds that both completed. The interval is Student's t."""

    labels: dict[str, str]
    pairs: int
    unpaired: int
    mean: float | None = None
    low: float | None = None
    high: float | None = None
    relative: float | None = None
    verdict: str = "no pairs"


def differences(result: ExperimentResult) -> list[Difference]:
    """One for each cell, and one over all of x for each panel, where x has several values."""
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
                found.append(paired(theirs[index].labels, [own], [theirs[index]], plan.metric))
        if plan.x is not None and len(ours) > 1:
            for label, theirs in sides.items():
                labels = place | {plan.x: POOLED, plan.compare: label}
                found.append(paired(labels, ours, theirs, plan.metric))
    return found


def paired(
    labels: dict[str, str], ours: list[CellResult], theirs: list[CellResult], metric: str
) -> Difference:
    """With several cells a side, a seed's value is its mean over them: trials stay the unit."""
    first, second = _by_seed(ours, metric), _by_seed(theirs, metric)
    seeds = sorted(first.keys() & second.keys())
    unpaired = len(first.keys() ^ second.keys())
    if not seeds:
        return Difference(labels, 0, unpaired)
    gaps = [first[seed] - second[seed] for seed in seeds]
    mean, other_mean = fmean(gaps), fmean(second[seed] for seed in seeds)
    relative = mean / other_mean if other_mean else None
    if len(gaps) == 1:
        return Difference(labels, 1, unpaired, mean, None, None, relative, "one pair only")

    quantile = float(stats.t.ppf((1 + CONFIDENCE) / 2, len(gaps) - 1))
    half = quantile * stdev(gaps) / len(gaps) ** 0.5
    if not any(gaps):
        verdict = "identical"
    elif abs(mean) <= half:
        verdict = "within noise"
    else:
        lower, higher = (ours, theirs) if mean < 0 else (theirs, ours)
        verdict = ("lower" if mean < 0 else "higher") + _caveat(lower, higher, metric)
    return Difference(
        labels, len(gaps), unpaired, mean, mean - half, mean + half, relative, verdict
    )


def _by_seed(cells: list[CellResult], metric: str) -> dict[int, float]:
    values = [cell.by_seed(metric) for cell in cells]
    seeds = set(values[0]).intersection(*values)
    return {seed: fmean(own[seed] for own in values) for seed in seeds}


def _caveat(lower: list[CellResult], higher: list[CellResult], metric: str) -> str:
    """Why the lower figure may be no win."""
    for low, high in zip(lower, higher, strict=True):
        if (low.mean("tracked_share") or 0) < (high.mean("tracked_share") or 0) - TRACKED_MARGIN:
            return "; the lower side tracked less"
        if low.count("failed") + low.without(metric) > high.count("failed") + high.without(metric):
            return "; the lower side failed more"
    return ""
