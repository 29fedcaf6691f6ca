"""Pictures of a trace, and of how closely a link followed one."""

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from netem.link import LinkSecond
from netem.trace import Trace
from testbed.errors import InputError
from testbed.traces.download import write_atomically
from testbed.traces.summary import printable, smoothed

_KINDS = (".png", ".svg", ".pdf")


def check_plot_path(path: Path) -> None:
    if path.suffix.lower() not in _KINDS:
        raise InputError(f"the plot {path} must end in {', '.join(_KINDS)}")


def plot_trace(trace: Trace, path: Path) -> None:
    view = smoothed(trace)
    figure, axes = _axes(f"{trace.name} ({trace.format})")
    axes.stairs(view.rates_bps / 1e6, view.edges_s, fill=True, alpha=0.7, label="capacity")
    axes.axhline(trace.mean_bps / 1e6, color="black", linestyle="--", linewidth=1, label="mean")
    _save(figure, axes, path)


def plot_verification(name: str, seconds: Sequence[LinkSecond], path: Path) -> None:
    starts_s, intended, delivered = np.array(seconds).T
    figure, axes = _axes(name)
    edges_s = np.append(starts_s, starts_s[-1] + 1)
    axes.stairs(intended / 1e6, edges_s, fill=True, alpha=0.4, label="intended")
    axes.plot(starts_s + 0.5, delivered / 1e6, ".", color="black", label="delivered")
    _save(figure, axes, path)


def _axes(title: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.set_title(printable(title), parse_math=False)
    axes.set(xlabel="Time, s", ylabel="Mbit/s")
    axes.margins(x=0)
    return figure, axes


def _save(figure: Figure, axes: Axes, path: Path) -> None:
    axes.set_ylim(bottom=0)
    figure.legend(loc="outside right upper")
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:].lower(), dpi=150)
    write_atomically(path, picture.getvalue())
