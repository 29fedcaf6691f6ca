"""The comparison's figure: the main figures as bars, and below them each run's curves."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from testbed.report.metrics import METRICS, SCORE
from testbed.report.plotting import broken_at_gaps, make_logarithmic, say
from testbed.report.slam_figures import label_curve
from testbed.scoring.all_frames import DISTANCES
from testbed.sweep.compare.runs import Entry, Runs
from testbed.sweep.report.figures import needs_log_axis, series_fill, series_line
from testbed.sweep.report.tables import number

_BARS = ("ate_final_m", SCORE, "pose_age_p99_ms")
_LABEL_LETTERS = 36
_ROW_INCHES, _CURVE_INCHES = 0.3, 2.9


def comparison_figure(runs: Runs) -> Figure:
    """An entry has one colour throughout, so the bars are the legend of the curves."""
    bars_in = 0.7 + _ROW_INCHES * len(runs.entries)
    figure: Any = Figure(figsize=(10.5, bars_in + _CURVE_INCHES), layout="constrained")
    above, below = figure.subfigures(2, height_ratios=(bars_in, _CURVE_INCHES))
    panels = above.subplots(1, len(_BARS), sharey=True)
    for axes, metric in zip(panels, _BARS, strict=True):
        _draw_bars(axes, runs.entries, metric)
    labels = [
        textwrap.fill(label + _status(entry), _LABEL_LETTERS, max_lines=2, placeholder="…")
        for label, entry in zip(runs.labels, runs.entries, strict=True)
    ]
    panels[0].set_yticks(range(len(labels)), labels)
    panels[0].set_ylim(len(labels) - 0.5, -0.5)
    _draw_curves(below.subplots(1, 3), runs.entries)
    if any(entry.files.summary.get("rendered") for entry in runs.entries):
        below.supxlabel("Includes sequences of rendered images.", size=8, color="#555555")
    return figure


def _status(entry: Entry) -> str:
    return "" if entry.trial.status == "complete" else f" ({entry.trial.status})"


def _draw_bars(axes: Any, entries: list[Entry], metric: str) -> None:
    values = [entry.figures[metric] for entry in entries]
    for order, value in enumerate(values):
        if value is None:
            axes.text(0.01, order, "no figure", va="center", transform=axes.get_yaxis_transform())
        else:
            axes.bar_label(
                axes.barh(order, value, **series_fill(order)), [number(value)], padding=3
            )
    if needs_log_axis([value for value in values if value is not None]):
        make_logarithmic(axes, "x")
    axes.margins(x=0.25)
    if metric == SCORE:
        axes.set(xlim=(0, 1.2), xticks=(0, 0.5, 1))
    axes.set_xlabel(METRICS[metric].title)


def _draw_curves(panels: Any, entries: list[Entry]) -> None:
    errors, shares, ages = panels
    for order, entry in enumerate(entries):
        files, look = entry.files, series_line(order)
        if scored := files.comparisons.get("final"):
            rows = np.column_stack([scored.times_s - files.start_s, scored.errors_m])
            errors.plot(*broken_at_gaps(scored.times_s, rows).T, **look)
        if curve := files.summary.get("all_frames"):
            shares.plot(DISTANCES * curve["radius_m"], curve["shares"], **look)
        if np.isfinite(ages_ms := files.frames["pose_age_ms"]).any():
            ages.plot(files.frames["time_s"] - files.start_s, ages_ms, **look)
    errors.set(xlabel="time, s", ylabel="position error (final), m")
    ages.set(xlabel="time, s", ylabel="pose age, ms")
    for axes in (errors, ages):
        if needs_log_axis([float(np.nanmax(line.get_ydata())) for line in axes.lines]):
            make_logarithmic(axes, "y")
        else:
            axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    label_curve(shares)
    for axes in (errors, shares, ages):
        if not axes.lines:
            say(axes, "No run has these figures")
            axes.set(xscale="linear", xticks=[])
