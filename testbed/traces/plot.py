"""Pictures of a trace, and of how closely a link followed one."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from netem.link import LinkSecond
from netem.trace import DelayTrace, Trace
from testbed.errors import InputError
from testbed.traces.download import write_atomically
from testbed.traces.summary import parts_of, printable, rate_of, smoothed

_KINDS = (".png", ".svg", ".pdf")


def check_plot_path(path: Path) -> None:
    if path.suffix.lower() not in _KINDS:
        raise InputError(f"the plot {path} must end in {', '.join(_KINDS)}")


def plot_trace(trace: Trace | DelayTrace, path: Path) -> None:
    """A panel for each of rate, delay and loss that the trace holds."""
    rated, recorded = parts_of(trace)
    delay_ms, loss = (recorded.delay_ms, recorded.loss) if recorded else (None, None)
    downlink = rated.downlink if rated else None
    wanted = {"Mbit/s": rated, "Downlink, Mbit/s": downlink, "Round trip, ms": delay_ms}
    labels = [label for label, held in (wanted | {"Loss, %": loss}).items() if held]
    figure, panels = _axes(f"{trace.name} ({trace.format})", labels)
    for each, label in ((rated, "capacity"), (downlink, None)):
        if each:
            axes, view = panels.pop(0), smoothed(rate_of(each))
            axes.stairs(view.values / 1e6, view.edges_s, fill=True, alpha=0.7, label=label)
            axes.axhline(each.mean_bps / 1e6, color="black", ls="--", lw=1, label=label and "mean")
    if delay_ms:
        rtt_ms = delay_ms.summed()
        panels.pop(0).stairs(
            rtt_ms.values, rtt_ms.edges_s, baseline=None, color="C1", label="delay"
        )
    if loss:
        for view, way, colour in zip(
            map(smoothed, loss), ("up", "down"), ("C3", "C7"), strict=True
        ):
            style: dict[str, Any] = {
                "color": colour,
                "label": f"loss {way}",
                "zorder": 2 + (way == "up"),
            }
            panels[0].stairs(100 * view.values, view.edges_s, baseline=None, **style)
    _save(figure, path)


def plot_verification(name: str, seconds: Sequence[LinkSecond], path: Path) -> None:
    starts_s, intended, delivered = np.array(seconds).T
    figure, (axes,) = _axes(name, ["Mbit/s"])
    edges_s = np.append(starts_s, starts_s[-1] + 1)
    axes.stairs(intended / 1e6, edges_s, fill=True, alpha=0.4, label="intended")
    axes.plot(starts_s + 0.5, delivered / 1e6, ".", color="black", label="delivered")
    _save(figure, path)


def _axes(title: str, labels: Sequence[str]) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(9, 1.4 + 1.8 * len(labels)), layout="constrained")
    panels = figure.subplots(len(labels), sharex=True, squeeze=False)[:, 0]
    panels[0].set_title(printable(title), parse_math=False)
    panels[-1].set_xlabel("Time, s")
    for axes, label in zip(panels, labels, strict=True):
        axes.set_ylabel(label)
        axes.margins(x=0)
    return figure, list(panels)


def _save(figure: Figure, path: Path) -> None:
    for axes in figure.axes:
        axes.set_ylim(0, 1.08 * axes.dataLim.ymax or 1)
    figure.legend(loc="outside right upper")
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:].lower(), dpi=150)
    write_atomically(path, picture.getvalue())
