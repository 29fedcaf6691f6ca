"""An experiment's figure: the compared values side by side along x, a panel for each other cell."""

import math
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import fmean, median, stdev
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from testbed.report.metrics import METRICS, SCORE
from testbed.report.plotting import make_logarithmic
from testbed.sweep.report.rates import Curve
from testbed.sweep.report.results import CellResult, ExperimentResult

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#777777", "#f0e442")
_HATCHES = ("", "///", "...", "xxx")
_LINES = ("-", "--", ":", "-.")
_MARKERS = "osD^vP*X"
_STYLE: Any = {
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "svg.hashsalt": "adaptslam",
}
# Means further apart than this factor, as KITTI's and EuRoC's are, need a logarithmic axis.
_LOG_SPAN = 50
# A mean over fewer of the frames than this has its share written beside it.
_WELL_TRACKED = 0.9
_LETTER_INCHES = 0.055
_MOST_COLUMNS = 2
MOST_PANELS = 24


def save_figure(draw: Callable[[], Figure], stem: Path) -> None:
    """Write `stem`.svg and `stem`.pdf."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        figure = draw()
        figure.savefig(f"{stem}.svg", metadata={"Date": None})
        figure.savefig(f"{stem}.pdf", metadata={"CreationDate": None})


def experiment_figure(result: ExperimentResult, metric: str) -> Figure:
    plan = result.plan
    panels = list(result.grouped(result.panel_axes).items())[:MOST_PANELS]
    series = plan.axes[plan.compare] if plan.compare else [""]
    ticks = plan.axes[plan.x] if plan.x else [""]
    figure, rows, columns = _blank_figure(len(panels))
    positions = _positions(ticks)
    for index, (key, cells) in enumerate(panels):
        axes: Any = figure.add_subplot(rows, columns, index + 1)
        for order, label in enumerate(series):
            own = [cell for cell in cells if not plan.compare or cell.labels[plan.compare] == label]
            _draw_series(axes, own, metric, positions, order, len(series))
        means = [mean for cell in cells if (mean := cell.mean(metric)) is not None]
        if metric == SCORE:
            axes.set(ylim=(0, 1.35 if axes.texts else 1.03), yticks=(0, 0.25, 0.5, 0.75, 1))
        elif needs_log_axis(means):
            make_logarithmic(axes, "y")
        else:
            room_for_notes = 1.35 if axes.texts else 1.0
            below_zero = any(value < 0 for cell in cells for value in cell.values(metric))
            axes.set_ylim(None if below_zero else 0, room_for_notes * axes.get_ylim()[1])
        slanted = {"rotation": 20, "ha": "right"} if sum(map(len, ticks)) * columns > 90 else {}
        axes.set_xticks(positions or range(len(ticks)), ticks, **slanted)
        if plan.x is None:
            axes.set_xticks([])
        if positions is None:
            axes.set_xlim(-0.5, len(ticks) - 0.5)
        axes.set(xlabel=plan.x or "", ylabel=METRICS[metric].title, axisbelow=True)
        axes.set_title(", ".join(map(" = ".join, zip(result.panel_axes, key, strict=True))), size=9)
        axes.grid(axis="y", color="#e4e4e4")
    _explain(figure, result)
    return figure


def rate_figure(result: ExperimentResult, panels: list[list[Curve]]) -> Figure:
    """Error against the link's rate. The ample link shows only in the line that it sets."""
    plan, panels = result.plan, panels[:MOST_PANELS]
    figure, rows, columns = _blank_figure(len(panels))
    for index, curves in enumerate(panels):
        axes: Any = figure.add_subplot(rows, columns, index + 1)
        points = [point for curve in curves for point in curve.points]
        ample_bps = max(point.rate_bps for point in points)
        for curve in curves:
            order = plan.axes[plan.compare].index(curve.labels[plan.compare]) if plan.compare else 0
            _draw_curve(axes, curve, order, ample_bps)
        axes.axhline(curves[0].most_error, color="#555555", linestyle="--", linewidth=0.8)
        if dead := [error for point in points if not point.rate_bps for error in point.errors]:
            axes.axhline(median(dead), color="#555555", linestyle=":", linewidth=0.8)
        make_logarithmic(axes, "x")
        if curves[0].most_error > 0:
            make_logarithmic(axes, "y")
        axes.set(xlabel="Rate of the link, kbit/s", ylabel=METRICS[plan.metric].title)
        title = (f"{axis} = {curves[0].labels[axis]}" for axis in result.panel_axes)
        axes.set_title(", ".join(title), size=9)
    _explain(figure, result)
    return figure


def _draw_curve(axes: Any, curve: Curve, order: int, ample_bps: float) -> None:
    shown, line = (
        [each for each in curve.points if 0 < each.rate_bps < ample_bps],
        series_line(order),
    )
    rates, marker = [each.rate_bps / 1e3 for each in shown], _MARKERS[order % len(_MARKERS)]
    axes.plot(rates, [each.error for each in shown], marker=marker, ms=4, **line)
    for rate, point in zip(rates, shown, strict=True):
        axes.plot([rate] * len(point.errors), point.errors, ".", color=line["color"], ms=2.5)
        if point is curve.least:
            axes.plot(rate, point.error, "o", color=line["color"], ms=11, fillstyle="none")


def _blank_figure(panels: int) -> tuple[Figure, int, int]:
    """A figure with room for so many panels, and their rows and columns."""
    columns = min(panels, _MOST_COLUMNS)
    rows = math.ceil(panels / columns)
    size = (9.6 if columns > 1 else 7.2, 0.5 + 2.9 * rows)
    return Figure(figsize=size, layout="constrained"), rows, columns


def _explain(figure: Figure, result: ExperimentResult) -> None:
    """Name the compared values, and say if any images were rendered."""
    if compare := result.plan.compare:
        series = result.plan.axes[compare]
        handles = [Patch(**series_fill(order)) for order in range(len(series))]
        fitting = int(figure.get_figwidth() / (0.4 + _LETTER_INCHES * max(map(len, series))))
        spacing = {"handlelength": 1.0, "handletextpad": 0.4, "columnspacing": 1.2}
        legend: Any = {"loc": "outside upper center", "frameon": False, **spacing}
        figure.legend(handles, series, ncols=max(fitting, 1), **legend)
    if any(each.get("rendered") for t in result.trials for each in t.summary.get("devices", [])):
        figure.supxlabel("Includes sequences of rendered images.", size=8, color="#555555")


def needs_log_axis(values: list[float]) -> bool:
    return bool(values) and 0 < _LOG_SPAN * min(values) < max(values)


def _positions(ticks: list[str]) -> list[float] | None:
    """The ticks as numbers, if they are several finite ones in order."""
    try:
        values = [float(tick) for tick in ticks]
    except ValueError:
        return None
    in_order = values in (sorted(set(values)), sorted(set(values), reverse=True))
    return values if len(values) > 1 and in_order and all(map(math.isfinite, values)) else None


def series_fill(order: int) -> dict[str, Any]:
    hatch = _HATCHES[order // len(_COLOURS) % len(_HATCHES)]
    return {"facecolor": _COLOURS[order % len(_COLOURS)], "hatch": hatch}


def series_line(order: int) -> dict[str, Any]:
    style = _LINES[order // len(_COLOURS) % len(_LINES)]
    return {"color": _COLOURS[order % len(_COLOURS)], "linestyle": style, "linewidth": 1.1}


def _draw_series(
    axes: Any,
    cells: list[CellResult],
    metric: str,
    positions: list[float] | None,
    order: int,
    count: int,
) -> None:
    """Means as bars, or as a line over numbers, with the standard deviation and every trial."""
    colour, shift = series_fill(order)["facecolor"], (order - (count - 1) / 2) / count
    samples = [cell.values(metric) for cell in cells]
    means = [fmean(values) if values else math.nan for values in samples]
    spreads = [stdev(values) if len(values) > 1 else math.nan for values in samples]
    if positions is None:
        places = [place + 0.84 * shift for place in range(len(cells))]
        axes.bar(places, means, 0.78 / count, **series_fill(order))
        colour = "#222222"
    else:
        places = [place + 0.05 * shift * abs(positions[-1] - positions[0]) for place in positions]
        axes.plot(places, means, color=colour, marker=_MARKERS[order % len(_MARKERS)], ms=4)
    axes.errorbar(places, means, spreads, fmt="none", ecolor=colour, elinewidth=0.8, capsize=1.5)
    for place, values, cell in zip(places, samples, cells, strict=True):
        axes.plot([place] * len(values), values, ".", color=colour, ms=2.5, alpha=0.6)
        if note := _note(cell, metric):
            style = {"rotation": 90, "size": 6.5, "ha": "center", "va": "top", "color": "#a40000"}
            axes.text(place, 0.99, note, transform=axes.get_xaxis_transform(), **style)


def _note(cell: CellResult, metric: str) -> str:
    """What would make the mean mislead."""
    notes = []
    tracked = None if metric == SCORE else cell.mean("tracked_share")  # the score counts them
    if tracked is not None and tracked < _WELL_TRACKED:
        notes.append(f"{100 * tracked:.0f} % tracked")
    if len(cell.values(metric)) < len(cell.trials):
        notes.append(f"{len(cell.values(metric))} of {len(cell.trials)} trials")
    return ", ".join(notes)
