"""Figures of the trajectory, its error, and the latencies."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.report.plotting import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PINK,
    RED,
    broken_at_gaps,
    legend_above,
    new_figure,
    say,
)
from testbed.results.run_files import DeviceFiles

_LOOKS: dict[str, dict] = {
    "live": {"color": ORANGE, "linewidth": 0.9, "zorder": 2},
    "final": {"color": BLUE, "zorder": 3},
    "edge": {"color": GREEN, "linestyle": "", "marker": "o", "markersize": 2.8, "zorder": 4},
}
_TROUBLE = {
    "initialising": GREY,
    "coasting": ORANGE,
    "lost": RED,
    "dropped": PINK,
    "unreadable": BLACK,
}


def trajectory_figure(device: DeviceFiles) -> Figure:
    """The path on the left; its error and the tracker's state over time on the right."""
    figure = new_figure(4.6)
    panels = figure.subplot_mosaic("PE;PT", height_ratios=(3, 2))
    panels["T"].sharex(panels["E"])
    _draw_path(panels["P"], device)
    _draw_errors(panels["E"], device)
    _draw_tracking(panels["T"], device)
    return figure


def _draw_path(axes: Axes, device: DeviceFiles) -> None:
    paths = {name: (each.times_s, each.aligned) for name, each in device.comparisons.items()}
    truth = device.truth if paths or not device.estimates else None
    if truth and len(device.frames):
        truth = truth.between(device.start_s, device.frames["time_s"][-1])
    paths = paths or {name: (t.times_s, t.positions) for name, t in device.estimates.items()}
    points = [positions for _, positions in paths.values()] + ([truth.positions] if truth else [])
    if not sum(map(len, points)):
        say(axes, "No frame was tracked")
        return
    plane = np.sort(np.argsort(np.ptp(np.vstack(points), axis=0))[1:])  # the two widest axes
    if truth:
        line = broken_at_gaps(truth.times_s, truth.positions[:, plane])
        axes.plot(*line.T, color="#c4c4c4", linewidth=3.5, label="ground truth", zorder=1)
    for name, (times_s, positions) in paths.items():
        axes.plot(*broken_at_gaps(times_s, positions[:, plane]).T, label=name, **_LOOKS[name])
    for _, positions in list(paths.values())[:1]:
        axes.plot(*positions[0, plane], "s", color=BLACK, markersize=5, label="start", zorder=5)
    unit = "m" if truth or device.in_metres else "arbitrary scale"
    axes.set(xlabel=f"{'xyz'[plane[0]]}, {unit}", ylabel=f"{'xyz'[plane[1]]}, {unit}")
    axes.set_aspect("equal", "datalim")
    legend_above(axes)


def _draw_errors(axes: Axes, device: DeviceFiles) -> None:
    for name, each in device.comparisons.items():
        rows = np.column_stack([each.times_s - device.start_s, each.errors_m])
        axes.plot(*broken_at_gaps(each.times_s, rows).T, label=name, **_LOOKS[name])
    if not device.comparisons:
        say(axes, "No ground truth" if device.truth is None else "Too few poses to align")
    axes.set(ylabel="position error, m", ylim=(0, None))
    legend_above(axes)


def _draw_tracking(axes: Axes, device: DeviceFiles) -> None:
    times_s, states = device.frames["time_s"] - device.start_s, device.frames.words("state")
    inliers = device.frames["inliers"]
    axes.plot(times_s[inliers >= 0], inliers[inliers >= 0], color=BLUE, linewidth=0.8)
    for state, colour in _TROUBLE.items():
        if len(marked_s := times_s[states == state]):
            axes.plot(marked_s, 0 * marked_s, "|", color=colour, label=state, clip_on=False)
    axes.set(xlabel="time, s", ylabel="inliers", ylim=(0, None))
    legend_above(axes)


def latency_figure(device: DeviceFiles) -> Figure:
    """The cumulative distribution of each latency."""
    samples_ms = {
        "tracking": device.frames["latency_ms"],
        "local mapping": device.keyframes["local_mapping_ms"],
        "upload": device.keyframes["upload_ms"],
        "correction": device.keyframes["correction_ms"],
    }
    figure = new_figure(2.3, top_in=0.1)
    for axes, (name, values) in zip(figure.subplots(1, 4), samples_ms.items(), strict=True):
        axes.set_xlabel(f"{name}, ms")
        if len(values := values[np.isfinite(values)]):
            axes.ecdf(values, color=BLUE)
            axes.set(xlim=(0, None), ylim=(0, 1.03), yticks=(0, 0.5, 1))
            axes.locator_params("x", nbins=4)
        else:
            say(axes, "Never ran")
            axes.set_xticks([])
    figure.axes[0].set_ylabel("share at or below")
    return figure
