"""Paired differences between the reference and each other value of the compared axis."""

from dataclasses import dataclass
from statistics import fmean, stdev

from scipy import stats

from testbed.report.metrics import SCORE
from testbed.sweep.report.common_frames import common_share, different_frames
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
    common_frames: float | None = None  # the least share of the scored frames that a pair shares


def differences(result: ExperimentResult, metric: str | None = None) -> list[Difference]:
    """One for each cell, and one over all of x for each panel, where x has several values."""
    plan, found = result.plan, []
    metric = metric or plan.metric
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
                found.append(paired(theirs[index].labels, [own], [theirs[index]], metric))
        if plan.x is not None and len(ours) > 1:
            for label, theirs in sides.items():
                labels = place | {plan.x: POOLED, plan.compare: label}
                found.append(paired(labels, ours, theirs, metric))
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
    low = high = None
    verdict = "one pair only"
    if len(gaps) > 1:
        quantile = float(stats.t.ppf((1 + CONFIDENCE) / 2, len(gaps) - 1))
        half = quantile * stdev(gaps) / len(gaps) ** 0.5
        low, high = mean - half, mean + half
        if not any(gaps):
            verdict = "identical"
        elif abs(mean) <= half:
            verdict = "within noise"
        else:
            lower, higher = (ours, theirs) if mean < 0 else (theirs, ours)
            verdict = ("lower" if mean < 0 else "higher") + _caveat(lower, higher, metric)
    common = _least_in_common(ours, theirs, seeds, metric)
    if remark := different_frames(common):
        verdict += f"; {remark}"
    return Difference(labels, len(gaps), unpaired, mean, low, high, relative, verdict, common)


def _least_in_common(
    ours: list[CellResult], theirs: list[CellResult], seeds: list[int], metric: str
) -> float | None:
    shares = []
    for cells in zip(ours, theirs, strict=True):
        first, second = ({trial.options["seed"]: trial for trial in cell.trials} for cell in cells)
        shares += [common_share([first[seed], second[seed]], metric) for seed in seeds]
    return min((share for share in shares if share is not None), default=None)


def _by_seed(cells: list[CellResult], metric: str) -> dict[int, float]:
    values = [cell.by_seed(metric) for cell in cells]
    seeds = set(values[0]).intersection(*values)
    return {seed: fmean(own[seed] for own in values) for seed in seeds}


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
