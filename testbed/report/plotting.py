"""The style, palette and layout of every figure."""

import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from slam_core.arrays import Array

# Okabe and Ito's palette, for readers with colour blindness.
BLUE, ORANGE, GREEN, PINK, RED = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00"
BLACK, GREY, PALE = "#222222", "#999999", "#d9dee3"
_COLOURS = (BLUE, ORANGE, GREEN, PINK, RED, "#56b4e9", "#777777", "#f0e442")
_HATCHES = ("", "///", "...", "xxx")
_LINES = ("-", "--", ":", "-.")
_MARKERS = "osDvP*hp"
_STYLE: Any = {
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": "medium",
    "grid.color": "#eeeeee",
    "legend.columnspacing": 1.0,
    "legend.frameon": False,
    "legend.handlelength": 1.4,
    "legend.handletextpad": 0.4,
    "lines.linewidth": 1.2,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "svg.fonttype": "none",  # text stays text: small, quick, and in any script
    "svg.hashsalt": "adaptslam",  # the same files give the same page
    "text.parse_math": False,
}
_SCREEN_IN = 10.5
_NARROW_IN = 4.5  # a narrower figure has its panels one above the other
_LETTER_EM = 0.56
_LOG_SPAN = 50  # values further apart, as KITTI's and EuRoC's ATEs are, need a logarithmic axis
_GAP_STEPS = 5  # a pause of this many usual steps breaks a line


class Plot(NamedTuple):
    """A figure, which holds no remarks, and the caption that does."""

    figure: Figure
    caption: str


@contextmanager
def report_style(for_print: bool = False) -> Iterator[None]:
    """From Matplotlib's defaults, as a user's own settings may call for LaTeX or dark colours."""
    font = {"font.size": 7.5 if for_print else 9}
    with matplotlib.style.context(["default", _STYLE, font]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        yield


def new_figure(
    width_in: float | None, height_in: float, half: bool = False, quick: bool = False
) -> Figure:
    """A figure for print, or without `width_in` as wide as the web page or half of it.

    `quick` fixes the margins on the screen, which halves the time that drawing takes.
    """
    if width_in:
        return Figure(figsize=(width_in, 0.8 * height_in), layout="constrained")
    width_in = _SCREEN_IN / (1 + half)
    figure = Figure(figsize=(width_in, height_in), layout=None if quick else "constrained")
    if quick:
        left, right, top = 0.9 / width_in, 1 - 0.15 / width_in, 1 - 0.3 / height_in
        figure.subplots_adjust(left, 0.5 / height_in, right, top, 0.2, 0.35)
    return figure


def new_panels(
    width_in: float | None, count: int, across: int, height_in: float, quick: bool = False
) -> tuple[Figure, list[Any]]:
    """A figure of `count` panels, each `height_in` high, with at most `across` in a row."""
    across = min(count, max(across // 2, 1) if is_narrow(width_in) else across)
    rows = math.ceil(count / across)
    figure = new_figure(width_in, 0.3 + rows * height_in, quick=quick)
    return figure, [figure.add_subplot(rows, across, index + 1) for index in range(count)]


def is_narrow(width_in: float | None) -> bool:
    return width_in is not None and width_in < _NARROW_IN


def series_fill(order: int) -> dict[str, Any]:
    hatch = _HATCHES[order // len(_COLOURS) % len(_HATCHES)]
    return {"facecolor": _COLOURS[order % len(_COLOURS)], "hatch": hatch}


def series_line(order: int, marked: bool = False) -> dict[str, Any]:
    style = _LINES[order // len(_COLOURS) % len(_LINES)]
    marker = {"marker": _MARKERS[order % len(_MARKERS)], "markersize": 4} if marked else {}
    return {"color": _COLOURS[order % len(_COLOURS)], "linestyle": style, **marker}


def letters_in(width_in: float) -> int:
    """About how many letters of the current style fit in that width."""
    return max(int(72 * width_in / (_LETTER_EM * matplotlib.rcParams["font.size"])), 1)


def legend_above(owner: Any, handles: Sequence[Any] = (), labels: Sequence[str] = ()) -> None:
    """A legend above a figure or axes, in as few rows as fit. By default, of labelled artists."""
    if not handles:
        handles, labels = owner.get_legend_handles_labels()
    if not handles:
        return
    is_figure = isinstance(owner, Figure)
    width_in = owner.get_figwidth() if is_figure else owner.bbox.width / owner.figure.dpi
    room = letters_in(width_in)
    labels = [textwrap.fill(label, max(room - 5, 10)) for label in labels]

    def fits(count: int) -> bool:
        columns = np.array_split([len(label) + 4 for label in labels], count)
        return sum(column.max() for column in columns) <= room

    ncols = max(filter(fits, range(1, len(labels) + 1)), default=1)
    above_axes = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
    place = {"loc": "outside upper center"} if is_figure else above_axes
    owner.legend(handles, labels, ncols=ncols, **place)


class _PlainLogLabels(LogFormatter):
    """Labels the ticks that Matplotlib would, but without formulas, which the style turns off."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def make_logarithmic(axes: Axes, which: Literal["x", "y"]) -> None:
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(_PlainLogLabels())


def needs_log_axis(values: Sequence[float]) -> bool:
    return bool(values) and 0 < _LOG_SPAN * min(values) < max(values)


def plot_with_gaps(axes: Axes, times_s: Array, points: Array, **style: Any) -> None:
    """A line through 2D points, broken where time jumps, so that it crosses nothing untracked."""
    if len(steps_s := np.diff(times_s)):
        gaps = np.flatnonzero(steps_s > _GAP_STEPS * np.median(steps_s))
        points = np.insert(points, gaps + 1, np.nan, axis=0)
    axes.plot(*points.T, **style)
