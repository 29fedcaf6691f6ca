"""Figures of the trajectory, its error, and the all-frames curve."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.report.plotting import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PALE,
    PINK,
    RED,
    broken_at_gaps,
    legend_above,
    make_logarithmic,
    new_figure,
    say,
    widest_axes,
)
from testbed.results.run_files import DeviceFiles
from testbed.results.summary_scores import jumps_m
from testbed.scoring.all_frames import DISTANCES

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
    "skipped": GREEN,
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
    plane = widest_axes(np.vstack(points))[:2]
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


def score_figure(device: DeviceFiles) -> Figure:
    """The all-frames curve on the left, and the jumps at corrections on the right."""
    figure = new_figure(2.7)
    curve, jumps = figure.subplots(1, 2)
    if counts := device.summary.get("all_frames"):
        distances_m = DISTANCES * counts["radius_m"]
        score = f"area: the score, {device.summary['all_frames_score']:.3f}"
        curve.fill_between(distances_m, counts["shares"], color=PALE, label=score)
        curve.plot(distances_m, counts["shares"], color=BLUE, clip_on=False)
        posed = counts["with_pose"] / counts["frames"]
        curve.axhline(posed, color=GREY, linestyle="--", label="frames with a pose")
        curve.set_xlim(distances_m[0], distances_m[-1])
        label_curve(curve)
        legend_above(curve)
    else:
        say(curve, "No ground truth")
        curve.set_xticks([])
    _draw_jumps(jumps, device)
    return figure


def label_curve(axes: Axes) -> None:
    """The axes of one or several all-frames curves."""
    make_logarithmic(axes, "x")
    axes.set(xlabel="distance from the truth, m", ylim=(0, 1.03))
    axes.set_ylabel("share of all frames within it")


def _draw_jumps(axes: Axes, device: DeviceFiles) -> None:
    frames, sizes_m = jumps_m(device)
    times_s = device.frames["time_s"] - device.start_s
    if np.isfinite(sizes_m).any():
        axes.vlines(times_s[frames], 0, sizes_m, color=ORANGE, label="jump at a correction")
    elif "jump" not in device.frames.names:
        say(axes, "Jumps were not recorded")
    else:
        say(axes, "Jumps of unknown scale" if len(frames) else "No correction moved the pose")
    posed = np.flatnonzero(np.isfinite(worlds := device.frames["world"]))
    if len(changed_s := times_s[posed[1:][np.diff(worlds[posed]) != 0]]):
        axes.plot(changed_s, 0 * changed_s, "^", color=BLACK, label="new world", clip_on=False)
    axes.set(xlabel="time, s", ylabel="jump, m", ylim=(0, None))
    if len(times_s) > 1:
        axes.set_xlim(0, times_s[-1])
    legend_above(axes)
