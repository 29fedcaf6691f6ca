"""The look that the report's figures share."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from slam_core.arrays import Array

# From Okabe and Ito's palette, for readers with colour blindness.
BLUE, ORANGE, GREEN, PINK, RED = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00"
BLACK, GREY, PALE = "#222222", "#999999", "#d9dee3"
_STYLE: Any = {
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "font.size": 9,
    "grid.color": "#eeeeee",
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "svg.fonttype": "none",  # text stays text: small, quick, and in any script
    "svg.hashsalt": "run-report",  # the same files give the same page
    "text.parse_math": False,
}
_GAP_STEPS = 5  # a pause of this many usual steps breaks a line


@contextmanager
def report_style() -> Iterator[None]:
    """From Matplotlib's defaults, as a user's own settings may call for LaTeX or dark colours."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser draws the text
        yield


def new_figure(height_in: float, top_in: float = 0.3) -> Figure:
    """A figure as wide as the page. Fixed margins are quick, and keep time axes in line."""
    figure = Figure(figsize=(10.5, height_in))
    figure.subplots_adjust(0.085, 0.5 / height_in, 0.985, 1 - top_in / height_in, 0.2, 0.35)
    return figure


class _PlainLogLabels(LogFormatter):
    """Labels the ticks that Matplotlib would, but without formulas, which the style turns off."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def make_logarithmic(axes: Axes, which: Literal["x", "y"]) -> None:
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(_PlainLogLabels())


def legend_above(axes: Axes) -> None:
    """A legend in one row, where it covers no data."""
    if axes.get_legend_handles_labels()[0]:
        axes.legend(
            loc="lower left", bbox_to_anchor=(0, 1), ncols=6, borderaxespad=0, columnspacing=1.2
        )


def say(axes: Axes, text: str) -> None:
    """Words in place of a plot."""
    axes.text(0.5, 0.5, text, color=GREY, ha="center", va="center", transform=axes.transAxes)
    axes.set_yticks([])
    axes.grid(False)


def widest_axes(positions: Array) -> list[int]:
    """The two axes along which positions spread most, in their own order, and then the third."""
    narrowest = int(np.ptp(positions, axis=0).argmin())
    return [*(axis for axis in range(3) if axis != narrowest), narrowest]


def broken_at_gaps(times_s: Array, rows: Array) -> Array:
    """The rows with NaN put in where time jumps, so that no line crosses what was not tracked."""
    steps_s = np.diff(times_s)
    if not len(steps_s):
        return rows
    gaps = np.flatnonzero(steps_s > _GAP_STEPS * np.median(steps_s))
    return np.insert(rows, gaps + 1, np.nan, axis=0)
