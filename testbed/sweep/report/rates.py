"""How little bandwidth each compared value needs: its error against the link's rate."""

import math
from dataclasses import dataclass
from statistics import fmean, median
from typing import NamedTuple

from testbed.sweep.report.results import CellResult, ExperimentResult

TOLERANCE = 1.5  # times the ample link's error
_LINK_OPTIONS = {"trace", "trace_scale", "upload_fraction"}
_ERRORS = ("ate_", "rpe_", "joint_ate_", "relative_error_")  # how the names of such metrics begin
_LEAST_SPAN = 2.0  # of the rates; traces that are nearer differ in other things than their rate
_MOST_LIMITED = 0.05  # of an ample link's windows: the first ones rest on a guess
_TRACKED_MARGIN = 0.05


class Point(NamedTuple):
    """One cell's trials at one rate."""

    rate_bps: float  # zero if nothing was to be uploaded
    errors: list[float]  # of the trials that tracked as much as on the ample link
    partial_errors: list[float]  # of those that tracked clearly less
    missing: int  # trials that failed or gave no error

    @property
    def error(self) -> float:
        """The median, since a loop is either closed or missed. Other trials count as infinite."""
        return median(self.errors + [math.inf] * (len(self.partial_errors) + self.missing))


@dataclass(frozen=True)
class Curve:
    labels: dict[str, str]  # on every varied axis but x
    points: list[Point]  # slowest first
    ample_error: float  # the same for all the curves of a panel
    is_ample: bool  # whether the fastest link held nothing back

    @property
    def most_error(self) -> float:
        return TOLERANCE * self.ample_error

    @property
    def missed_bps(self) -> float | None:
        """The fastest rate at which the error is too large."""
        missed = (each.rate_bps for each in self.points if each.error > self.most_error)
        return max(missed, default=None)

    @property
    def least(self) -> Point | None:
        """The slowest link that is good enough, as every faster one is. Luck does not count."""
        missed_bps = self.missed_bps or 0.0
        return next((each for each in self.points if each.rate_bps > missed_bps), None)

    @property
    def remark(self) -> str:
        dead = [each.error for each in self.points if not each.rate_bps]
        remarks = {
            "the fastest link was not ample": not self.is_ample,
            "a dead link does as well": dead and min(dead) <= self.most_error,
            "no rate was enough": self.least is None,
            "a slower link may do": not self.missed_bps,
        }
        return "; ".join(remark for remark, applies in remarks.items() if applies)


def panels_of_curves(result: ExperimentResult) -> list[list[Curve]]:
    """Empty unless the metric is an error, and x varies the link's rate and nothing else."""
    plan = result.plan
    if plan.x is None or not plan.metric.startswith(_ERRORS):
        return []
    panels = (_curves(result, cells) for cells in result.grouped(result.panel_axes).values())
    return [curves for curves in panels if curves]


def _curves(result: ExperimentResult, cells: list[CellResult]) -> list[Curve]:
    x, metric = str(result.plan.x), result.plan.metric
    series: dict[tuple[str, ...], list[CellResult]] = {}
    axes = [axis for axis in result.row_axes if axis != x]
    for cell in cells:
        series.setdefault(tuple(cell.labels[axis] for axis in axes), []).append(cell)
    rates_bps = _rates_bps(cells, x)
    live = [rate_bps for rate_bps in rates_bps.values() if rate_bps]
    if not live or max(live) < _LEAST_SPAN * min(live):
        return []
    if not all(map(_differ_in_link_alone, series.values())):
        return []
    fastest = (cell for cell in cells if rates_bps.get(cell.labels[x]) == max(live))
    ample = [trial for cell in fastest for trial in cell.trials if trial.value(metric) is not None]
    if not ample:
        return []
    ample_error, tracked, limited = (
        median(trial.value(each) or 0.0 for trial in ample)
        for each in (metric, "tracked_share", "limited_share")
    )

    def point(cell: CellResult) -> Point:
        whole: list[float] = []
        partial: list[float] = []
        for trial in cell.trials:
            if (error := trial.value(metric)) is not None:
                is_whole = (trial.value("tracked_share") or 0.0) >= tracked - _TRACKED_MARGIN
                (whole if is_whole else partial).append(error)
        missing = cell.count("failed") + cell.without(metric)
        return Point(rates_bps[cell.labels[x]], whole, partial, missing)

    curves = []
    for key, own in series.items():
        ended = (cell for cell in own if cell.count("pending") < len(cell.trials))
        points = sorted(point(cell) for cell in ended if cell.labels[x] in rates_bps)
        labels = dict(zip(axes, key, strict=True))
        curves += [Curve(labels, points, ample_error, limited <= _MOST_LIMITED)] * bool(points)
    return curves


def _rates_bps(cells: list[CellResult], x: str) -> dict[str, float]:
    """For each value of x that has a complete run, the link's mean capacity."""
    rates: dict[str, list[float]] = {}
    for cell in cells:
        for trial in cell.trials:
            if (rate_bps := trial.value("capacity_bps")) is not None:
                is_dead = trial.options.get("upload_fraction") == 0
                rates.setdefault(cell.labels[x], []).append(0.0 if is_dead else rate_bps)
    return {label: fmean(each) for label, each in rates.items()}


def _differ_in_link_alone(cells: list[CellResult]) -> bool:
    first, *others = (
        {key: value for key, value in cell.trials[0].options.items() if key not in _LINK_OPTIONS}
        for cell in cells
    )
    fractions = {cell.trials[0].options.get("upload_fraction") for cell in cells}
    return all(each == first for each in others) and len(fractions - {0}) <= 1
