"""Figures of the uplink, and of which keyframes it carried."""

from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from slam_core.arrays import Array
from testbed.report.plotting import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PALE,
    PINK,
    RED,
    legend_above,
    new_figure,
    say,
)
from testbed.results.run_files import DeviceFiles
from testbed.results.summary_terms import offload_of


def link_figure(device: DeviceFiles) -> Figure:
    """Capacity against estimates, and each window's budget against what was sent."""
    figure = new_figure(4.6)
    rates, bits = figure.subplots(2, sharex=True)
    windows, link = device.windows, device.link
    edges_s = _edges(windows["time_s"])
    if np.isfinite(capacity_bps := windows["capacity_bps"]).any():
        rates.stairs(capacity_bps / 1e6, edges_s, fill=True, color=PALE, label="capacity")
    colours = cycle((BLUE, ORANGE, PINK, RED))
    for order, (name, estimate_bps) in enumerate(device.rate_estimates_bps.items()):
        look = {"linewidth": 0.8, "zorder": 2} if order else {"linewidth": 1.3, "zorder": 3}
        label, colour = f"estimate: {name}", next(colours)
        rates.stairs(estimate_bps / 1e6, edges_s, baseline=None, color=colour, label=label, **look)
    if len(link):
        rates.plot(
            link["time_s"] + 0.5,
            link["delivered_bps"] / 1e6,
            ".",
            color=BLACK,
            markersize=4,
            label="delivered, each second",
        )
    rates.set(ylabel="Mbit/s", ylim=(0, None))

    sent, budget = windows["sent_bits"] / 1e3, windows["budget_bits"] / 1e3
    data = sent - np.nan_to_num(windows["probe_bits"]) / 1e3
    bits.stairs(sent, edges_s, fill=True, color=PALE, label="sent: filler that measures the link")
    label = f"sent: {offload_of(device.summary)} and IMU"
    bits.stairs(data, edges_s, fill=True, color=GREEN, label=label)
    top = 2 * np.nanmax(sent, initial=1)  # on an idle link D would dwarf what was sent
    cut = np.nanmax(budget, initial=0) > top
    label = "budget D" + (" (above the scale where not seen)" if cut else "")
    bits.stairs(budget, edges_s, baseline=None, color=BLACK, linewidth=0.9, label=label)
    bits.set(
        xlabel="time, s", ylabel="kbit a window", ylim=(0, top if cut else None), xlim=_span(device)
    )
    legend_above(rates)
    legend_above(bits)
    return figure


def keyframe_fates(device: DeviceFiles) -> dict[str, Array]:
    """For each fate, which keyframes met it."""
    keyframes = device.keyframes
    arrived, sent = np.isfinite(keyframes["arrived_s"]), np.isfinite(keyframes["sent_s"])
    culled = keyframes["culled"] == 1
    return {
        "uploaded": arrived,
        "under way": sent & ~arrived,
        "not sent": ~sent & ~arrived & ~culled,
        "culled": ~sent & ~arrived & culled,
    }


def keyframe_figure(device: DeviceFiles) -> Figure:
    """Each keyframe's fate and its time to the edge, and the backlog."""
    figure = new_figure(3.9, top_in=0.1)
    fates, delays, backlog = figure.subplots(3, sharex=True)
    figure.subplots_adjust(hspace=0.2)
    times_s = device.keyframes["time_s"] - device.start_s
    _draw_fates(fates, times_s, keyframe_fates(device))
    if np.isfinite(upload_ms := device.keyframes["upload_ms"]).any():
        delays.plot(times_s, upload_ms / 1e3, "o", color=GREEN, markersize=3, clip_on=False)
    else:
        say(delays, "No keyframe arrived")
    delays.set(ylabel="upload, s", ylim=(0, None))
    if len(device.windows):
        waiting = device.windows["backlog_keyframes"]
        backlog.stairs(waiting, _edges(device.windows["time_s"]), fill=True, color=ORANGE)
        backlog.set(ylim=(0, 1.1 * np.nanmax(waiting, initial=1)), xlim=_span(device))
        backlog.locator_params("y", integer=True, nbins=4)
    backlog.set(xlabel="time, s", ylabel="backlog")
    return figure


def _draw_fates(axes: Axes, times_s: Array, fates: dict[str, Array]) -> None:
    for row, (met, colour) in enumerate(
        zip(fates.values(), (GREEN, ORANGE, RED, GREY), strict=True)
    ):
        axes.plot(times_s[met], np.full(met.sum(), row), "|", color=colour, markersize=11, mew=1.4)
    axes.set_yticks(range(len(fates)), list(fates))
    axes.set_ylim(len(fates) - 0.4, -0.6)


def _edges(starts_s: Array) -> Array:
    last_s = starts_s[-1] - starts_s[-2] if len(starts_s) > 1 else 1.0
    return np.append(starts_s, starts_s[-1] + last_s)


def _span(device: DeviceFiles) -> tuple[float, float]:
    end_s = float(_edges(device.windows["time_s"])[-1])
    return -0.005 * end_s, end_s
