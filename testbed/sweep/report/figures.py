"""An experiment's figures: the compared values side by side along x, with panels for other axes."""

import math
import textwrap
from statistics import fmean, median, stdev
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from testbed.report.metrics import METRICS, SCORE, number
from testbed.report.options import ReportOptions
from testbed.report.plotting import (
    BLACK,
    Plot,
    legend_above,
    letters_in,
    make_logarithmic,
    needs_log_axis,
    new_panels,
    series_fill,
    series_line,
)
from testbed.sweep.report.rates import TOLERANCE, Curve, Point
from testbed.sweep.report.results import ExperimentResult
from testbed.sweep.report.tables import cautions, describe

_MOST_PANELS = 24
_PANEL_IN = 2.7
_RATE_MARKS = {
    "median": "Lines and their markers are medians.",
    "trial": "Each dot is a trial.",
    "partial": "A cross is a trial that tracked clearly fewer frames, and counts as a miss.",
    "missing": "A triangle at the top stands for trials that failed or gave no error: misses.",
    "gap": "Where half of the trials or more are misses, there is no median.",
    "limit": f"The dashed line is at {TOLERANCE:g} times the median on the fastest link.",
    "least": "A ring marks the least rate from which on the median stays below it.",
    "dead": "At rate 0 nothing is uploaded.",
}


def _panels(
    options: ReportOptions, result: ExperimentResult, keys: list[tuple[str, ...]], metric: str
) -> tuple[Figure, list[Any], str]:
    """A figure with a titled panel for each key on the panel axes, and its caption's start."""
    figure, panels = new_panels(options.width_in, min(len(keys), _MOST_PANELS), 2, _PANEL_IN)
    for axes, key in zip(panels, keys, strict=False):
        names = zip(result.panel_axes, key, strict=True)
        title = ", ".join(f"{options.axis_heading(a)}: {options.label(v)}" for a, v in names)
        axes.set_title(textwrap.fill(title, _letters_across(axes)))
        axes.set_ylabel(textwrap.fill(options.heading(metric), letters_in(0.7 * _PANEL_IN)))
    caption = describe(options, result, metric)
    if keys[_MOST_PANELS:]:
        caption += f" The figure shows {_MOST_PANELS} of {len(keys)} panels; the tables hold all."
    return figure, panels, caption


def _letters_across(axes: Any) -> int:
    return letters_in(axes.figure.get_figwidth() / axes.get_gridspec().ncols - 0.6)


def _legend(options: ReportOptions, result: ExperimentResult, figure: Figure, bars: bool) -> None:
    if compare := result.plan.compare:
        labels = list(map(options.label, result.plan.axes[compare]))
        handles = [
            Patch(**series_fill(order)) if bars else Line2D([], [], **series_line(order, True))
            for order in range(len(labels))
        ]
        legend_above(figure, handles, labels)


def experiment_figure(options: ReportOptions, result: ExperimentResult, metric: str) -> Plot:
    """Means as bars, or as lines if x is numeric, with their standard deviations and trials."""
    plan, groups = result.plan, result.grouped(result.panel_axes)
    figure, panels, caption = _panels(options, result, list(groups), metric)
    series = plan.axes[plan.compare] if plan.compare else [""]
    ticks = plan.axes[plan.x] if plan.x else [""]
    positions, most_trials = _positions(ticks), 0
    for axes, cells in zip(panels, groups.values(), strict=False):
        shown: list[list[float]] = []
        for order, label in enumerate(series):
            own = [cell for cell in cells if not plan.compare or cell.labels[plan.compare] == label]
            samples = [list(map(METRICS[metric].scaled, cell.values(metric))) for cell in own]
            _draw_series(axes, samples, positions, order, len(series))
            shown += filter(None, samples)
        most_trials = max([most_trials, *map(len, shown)])
        if metric == SCORE:
            axes.set(ylim=(0, 1.03), yticks=(0, 0.25, 0.5, 0.75, 1))
        elif needs_log_axis(list(map(fmean, shown))) and min(map(min, shown)) > 0:
            make_logarithmic(axes, "y")
        elif min(map(min, shown), default=0) >= 0:
            axes.set_ylim(bottom=0)
        labels = list(map(options.label, ticks))
        crowded = len(labels) * (1 + max(map(len, labels))) > _letters_across(axes)
        slanted = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
        axes.set_xticks(positions or range(len(ticks)), labels, **slanted)
        if plan.x is None:
            axes.set_xticks([])
        if positions is None:
            axes.set_xlim(-0.5, len(ticks) - 0.5)
        axes.set_xlabel(options.axis_heading(plan.x) if plan.x else "")
        axes.grid(False, axis="x")
    _legend(options, result, figure, bars=positions is None)
    if most_trials > 1:
        caption += " Means, with one standard deviation and a dot for each trial."
    elif most_trials:
        caption += " Each value is of one trial."
    return Plot(figure, caption + cautions(options, result, metric))


def energy_figure(options: ReportOptions, result: ExperimentResult) -> Plot:
    """Each cell's median against its median energy. A line joins one compared value's cells."""
    plan, groups = result.plan, result.grouped(result.panel_axes)
    figure, panels, caption = _panels(options, result, list(groups), plan.metric)
    ticks = plan.axes[plan.x] if plan.x else []
    for axes, cells in zip(panels, groups.values(), strict=False):
        for order, label in enumerate(plan.axes[plan.compare] if plan.compare else [""]):
            own = [cell for cell in cells if not plan.compare or cell.labels[plan.compare] == label]
            keys, line = ("energy_j", plan.metric), series_line(order, marked=True)
            own = [cell for cell in own if all(map(cell.values, keys))]
            points = [
                [METRICS[key].scaled(median(cell.values(key))) for key in keys] for cell in own
            ]
            axes.plot(*zip(*points, strict=True), **line)
            for cell, point in zip(own, points, strict=True):
                text = str(ticks.index(cell.labels[plan.x]) + 1) if plan.x else ""
                axes.annotate(text, point, (3, 3), textcoords="offset points", color=line["color"])
        values = [value for line in axes.lines for value in line.get_ydata()]
        if values and min(values) > 0 and needs_log_axis(values):
            make_logarithmic(axes, "y")
        axes.set_xlabel(options.heading("energy_j"))
        axes.margins(0.12)
    _legend(options, result, figure, bars=False)
    numbered = "; ".join(f"{number}, {options.label(tick)}" for number, tick in enumerate(ticks, 1))
    return Plot(
        figure, f"{caption} Medians against modelled energy{f': {numbered}' * bool(ticks)}."
    )


def _positions(ticks: list[str]) -> list[float] | None:
    """The ticks as numbers, if they are several finite ones in order."""
    try:
        values = [float(tick) for tick in ticks]
    except ValueError:
        return None
    in_order = values in (sorted(set(values)), sorted(set(values), reverse=True))
    return values if len(values) > 1 and in_order and all(map(math.isfinite, values)) else None


def _draw_series(
    axes: Any, samples: list[list[float]], positions: list[float] | None, order: int, count: int
) -> None:
    colour, shift = series_line(order)["color"], (order - (count - 1) / 2) / count
    means = [fmean(values) if values else math.nan for values in samples]
    spreads = [stdev(values) if len(values) > 1 else math.nan for values in samples]
    if positions is None:
        places = [place + 0.84 * shift for place in range(len(samples))]
        axes.bar(places, means, 0.78 / count, **series_fill(order))
        colour = BLACK
    else:
        places = [place + 0.05 * shift * abs(positions[-1] - positions[0]) for place in positions]
        axes.plot(places, means, **series_line(order, marked=True))
    axes.errorbar(places, means, spreads, fmt="none", ecolor=colour, elinewidth=0.8, capsize=1.5)
    for place, values in zip(places, samples, strict=True):
        if len(values) > 1:
            axes.plot([place] * len(values), values, ".", color=colour, ms=2.5, alpha=0.6)


def rate_figure(options: ReportOptions, result: ExperimentResult, found: list[list[Curve]]) -> Plot:
    """Error against the link's rate. Each mark is labelled with its key in `_RATE_MARKS`."""
    plan = result.plan
    keys = [tuple(curves[0].labels[axis] for axis in result.panel_axes) for curves in found]
    figure, panels, caption = _panels(options, result, keys, plan.metric)
    for axes, curves in zip(panels, found, strict=False):
        points = [point for curve in curves for point in curve.points]
        places = _rate_axis(axes, sorted({point.rate_bps for point in points}))
        for curve in curves:
            order = plan.axes[plan.compare].index(curve.labels[plan.compare]) if plan.compare else 0
            _draw_curve(axes, curve, order, places)
        axes.axhline(
            curves[0].most_error, color=BLACK, linestyle="--", linewidth=0.7, label="limit"
        )
        if all(error > 0 for point in points for error in point.errors + point.partial_errors):
            make_logarithmic(axes, "y")
        axes.margins(y=0.12)
    _legend(options, result, figure, bars=False)
    drawn = {line.get_label() for axes in panels for line in axes.lines if len(line.get_xdata())}
    points = [point for curves in found[:_MOST_PANELS] for each in curves for point in each.points]
    drawn |= {"gap" for point in points if math.isinf(point.error)}
    drawn |= {"dead" for point in points if not point.rate_bps}
    return Plot(figure, " ".join([caption, *(v for k, v in _RATE_MARKS.items() if k in drawn)]))


def _rate_axis(axes: Any, rates_bps: list[float]) -> dict[float, float]:
    """Set up a logarithmic axis, and return each rate's place on it. Zero stands to the left."""
    live = [rate_bps for rate_bps in rates_bps if rate_bps]
    span = max(live[-1] / live[0], 2)
    places = {rate_bps: (rate_bps or live[0] / span**0.2) / 1e3 for rate_bps in rates_bps}
    ticks: dict[float, str] = {}
    for rate_bps, place in places.items():
        if place >= max(ticks, default=0) * span ** (7 / _letters_across(axes)):
            ticks[place] = number(float(f"{rate_bps / 1e3:.3g}")).removesuffix(".0")
    axes.set(xscale="log", xlabel="Link rate, kbit/s")
    axes.set_xticks(list(ticks), list(ticks.values()))
    axes.set_xticks([], minor=True)
    return places


def _draw_curve(axes: Any, curve: Curve, order: int, places: dict[float, float]) -> None:
    line = series_line(order, marked=True)

    def mark(kind: str, point: Point, errors: list[float], shape: str, **style: Any) -> None:
        at = [places[point.rate_bps]] * len(errors)
        axes.plot(at, errors, shape, color=line["color"], label=kind, **style)

    dead = [point for point in curve.points if not point.rate_bps]
    for points in (curve.points[len(dead) :], *([point] for point in dead)):
        medians = [point.error if math.isfinite(point.error) else math.nan for point in points]
        if not all(map(math.isnan, medians)):
            axes.plot([places[point.rate_bps] for point in points], medians, label="median", **line)
    for point in curve.points:
        if point.errors != [point.error]:  # a single trial is its own median
            mark("trial", point, point.errors, ".", ms=3)
        mark("partial", point, point.partial_errors, "x", ms=4)
        if point.missing:  # each series has its own height, so that none hides another
            top = {"transform": axes.get_xaxis_transform(), "clip_on": False}
            mark("missing", point, [1 - 0.025 * (order % 8)], "^", ms=4, **top)
        if point is curve.least:
            mark("least", point, [point.error], "o", ms=10, fillstyle="none")
