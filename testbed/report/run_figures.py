"""The figures of a run's report. Each function gives None if it has nothing to draw."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from slam_core.arrays import Array
from testbed.report.metrics import number
from testbed.report.options import ReportOptions
from testbed.report.plotting import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PALE,
    PINK,
    RED,
    Plot,
    legend_above,
    make_logarithmic,
    new_figure,
    new_panels,
    plot_with_gaps,
    series_line,
)
from testbed.results.joint import Fleet
from testbed.results.run_files import Columns, DeviceFiles
from testbed.results.schema import Merge
from testbed.results.summary_scores import jumps_m
from testbed.scoring.all_frames import DISTANCES
from testbed.scoring.ate import Comparison

_ESTIMATES: dict[str, dict] = {
    "live": {"color": ORANGE, "linewidth": 0.9, "zorder": 2},
    "final": {"color": BLUE, "zorder": 3},
    "edge": {"color": GREEN, "linestyle": "", "marker": "o", "markersize": 2.8, "zorder": 4},
}
_TRUTH = {"color": "#c4c4c4", "linewidth": 3.5, "zorder": 1}
_STATES = {
    "initialising": GREY,
    "coasting": ORANGE,
    "lost": RED,
    "dropped": PINK,
    "skipped": GREEN,
    "unreadable": BLACK,
}
_MOST_LANDMARKS = 100_000
_OUTLIER_PERCENT = 2  # of the landmarks at each end of each axis, which a map's views leave out


def _stacked(options: ReportOptions, count: int, height_in: float, half: bool = False) -> Any:
    """A figure, and panels that share their x axis."""
    figure = new_figure(options.width_in, height_in, half, quick=True)
    return figure, figure.subplots(count, sharex=True, squeeze=False)[:, 0]


def _widest_axes(positions: Array) -> list[int]:
    """The two axes along which positions spread most, in their own order, and then the third."""
    narrowest = int(np.ptp(positions, axis=0).argmin())
    return [*(axis for axis in range(3) if axis != narrowest), narrowest]


def _label_plane(axes: Axes, plane: list[int], in_metres: bool) -> None:
    x, y = (f"{'xyz'[axis]}, {'m' if in_metres else 'arbitrary scale'}" for axis in plane)
    axes.set(xlabel=x, ylabel=y)
    axes.set_aspect("equal", "datalim")


def trajectory(options: ReportOptions, device: DeviceFiles) -> Plot | None:
    paths = {name: (each.times_s, each.aligned) for name, each in device.comparisons.items()}
    truth = device.truth if paths or not device.estimates else None
    if truth and len(device.frames):
        truth = truth.between(device.start_s, device.frames["time_s"][-1])
    aligned = ", aligned with the ground truth" if paths else ""
    paths = paths or {name: (t.times_s, t.positions) for name, t in device.estimates.items()}
    points = [positions for _, positions in paths.values()] + ([truth.positions] if truth else [])
    if not sum(map(len, points)):
        return None
    figure, (axes,) = _stacked(options, 1, 4.2, half=True)
    plane = _widest_axes(np.vstack(points))[:2]
    if truth:
        label = options.label("ground truth")
        plot_with_gaps(axes, truth.times_s, truth.positions[:, plane], label=label, **_TRUTH)
    for name, (times_s, positions) in paths.items():
        style = _ESTIMATES[name] | {"label": options.label(name)}
        plot_with_gaps(axes, times_s, positions[:, plane], **style)
    for _, positions in list(paths.values())[:1]:
        axes.plot(*positions[0, plane], "s", color=BLACK, markersize=5, label="start", zorder=5)
    _label_plane(axes, plane, bool(truth) or device.in_metres)
    legend_above(axes)
    return Plot(figure, f"The path on {options.label(str(device.entry.sequence))}{aligned}.")


def plot_errors(axes: Axes, device: DeviceFiles, name: str, **style: Any) -> None:
    """The position error of one of a device's trajectories over time, if that was scored."""
    if scored := device.comparisons.get(name):
        points = np.column_stack([scored.times_s - device.start_s, scored.errors_m])
        plot_with_gaps(axes, scored.times_s, points, **style)


def errors(options: ReportOptions, device: DeviceFiles) -> Plot | None:
    if not len(device.frames):
        return None
    figure, panels = _stacked(options, 1 + bool(device.comparisons), 4.2, half=True)
    if device.comparisons:
        for name in device.comparisons:
            plot_errors(panels[0], device, name, label=options.label(name), **_ESTIMATES[name])
        panels[0].set(ylabel="Position error, m", ylim=(0, None))
        legend_above(panels[0])
    times_s, states = device.frames["time_s"] - device.start_s, device.frames.words("state")
    axes, inliers = panels[-1], device.frames["inliers"]
    axes.plot(times_s[inliers >= 0], inliers[inliers >= 0], color=BLUE, linewidth=0.8)
    for state, colour in _STATES.items():
        if len(marked_s := times_s[states == state]):
            axes.plot(marked_s, 0 * marked_s, "|", color=colour, label=state, clip_on=False)
    axes.set(xlabel="Time, s", ylabel="Inliers", ylim=(0, None))
    legend_above(axes)
    first = "The position error and the" if device.comparisons else "The"
    return Plot(figure, f"{first} tracker's inliers over time.")


def label_all_frames(axes: Axes) -> None:
    """The axes of one or several all-frames curves."""
    make_logarithmic(axes, "x")
    axes.set(xlabel="Position error, m", ylabel="Share of frames", ylim=(0, 1.03))


def all_frames(options: ReportOptions, device: DeviceFiles) -> Plot | None:
    curve = device.entry.all_frames
    if not curve.frames or len(curve.shares) != len(DISTANCES):
        return None
    figure, (axes,) = _stacked(options, 1, 2.7, half=True)
    distances_m = DISTANCES * curve.radius_m
    axes.fill_between(distances_m, curve.shares, color=PALE)
    axes.plot(distances_m, curve.shares, color=BLUE, clip_on=False)
    axes.axhline(curve.with_pose / curve.frames, color=GREY, linestyle="--")
    label_all_frames(axes)
    axes.set_xlim(distances_m[0], distances_m[-1])
    return Plot(
        figure,
        "The share of all frames whose final position is within each error. The shaded area is the "
        f"all-frames score, {number(device.entry.all_frames_score)}, for a radius of "
        f"{number(curve.radius_m, 'm')}. Dashed: {curve.with_pose:,} of the {curve.frames:,} "
        "frames with ground truth have a pose in the final map.",
    )


def jumps(options: ReportOptions, device: DeviceFiles) -> Plot | None:
    frames, sizes_m = jumps_m(device)
    times_s = device.frames["time_s"] - device.start_s
    posed = np.flatnonzero(np.isfinite(worlds := device.frames["world"]))
    changed_s = times_s[posed[1:][np.diff(worlds[posed]) != 0]]
    if not np.isfinite(sizes_m).any() and not len(changed_s):
        return None
    figure, (axes,) = _stacked(options, 1, 2.7, half=True)
    axes.vlines(times_s[frames], 0, sizes_m, color=ORANGE)
    axes.plot(changed_s, 0 * changed_s, "^", color=BLACK, clip_on=False)
    axes.set(xlabel="Time, s", ylabel="Jump, m", ylim=(0, None), xlim=(0, times_s[-1] or None))
    caption = f"Jumps of the pose at corrections: {len(frames):,} in all"
    if unknown := np.isnan(sizes_m).sum():
        caption += f", of which {unknown:,} have no known scale and are not drawn"
    return Plot(
        figure, caption + ". A triangle marks a new coordinate frame" * (len(changed_s) > 0) + "."
    )


def landmarks(
    options: ReportOptions, stored: dict[str, Array] | None, aligned: Comparison | None
) -> Plot | None:
    """The largest map in the plane in which the device moved most, and from that plane's side."""
    if stored is None or not len(stored["keyframe_maps"]):
        return None
    maps, counts = np.unique(stored["keyframe_maps"], return_counts=True)
    largest = maps[counts.argmax()]
    points = stored["landmark_positions"][stored["landmark_maps"] == largest]
    points = points[np.isfinite(points).all(axis=1)]
    poses = stored["world_from_camera"][stored["keyframe_maps"] == largest, :3, 3]
    if not len(points):
        return None
    caption = f"{len(points):,} landmarks and {len(poses):,} keyframes"
    caption += f", in the largest of {len(maps)} maps" if len(maps) > 1 else ""
    if aligned:
        points, poses = map(aligned.alignment.of_points, (points, poses))
        caption += ", aligned with the ground truth"
    in_metres = bool(aligned) or largest in stored.get("scaled_maps", stored["metric_maps"])

    points = points[:: -(-len(points) // _MOST_LANDMARKS)]
    bounds = np.percentile(points, (_OUTLIER_PERCENT, 100 - _OUTLIER_PERCENT), axis=0)
    low, high = np.vstack([bounds, poses]).min(0), np.vstack([bounds, poses]).max(0)
    margin = 0.05 * (high - low).max()
    points = points[((points >= low - margin) & (points <= high + margin)).all(axis=1)]
    first, second, third = _widest_axes(poses)
    figure, panels = new_panels(options.width_in, 2, 2, 3.6, quick=True)
    for axes, plane in zip(panels, ([first, second], [first, third]), strict=True):
        dots = {"color": BLACK, "ms": 1.3, "mew": 0, "alpha": 0.5}
        # As vectors, the landmarks would make the page slow.
        axes.plot(*points[:, plane].T, "o", label="landmarks", rasterized=True, **dots)
        axes.plot(*poses[:, plane].T, "o", label="keyframes", color=GREEN, ms=3.5, mew=0)
        _label_plane(axes, plane, in_metres)
    legend_above(panels[0])
    return Plot(figure, f"{caption}. The farthest points lie outside the views.")


def _window_edges_s(device: DeviceFiles) -> Array:
    starts_s = device.windows["time_s"]
    last_s = starts_s[-1] - starts_s[-2] if len(starts_s) > 1 else 1.0
    return np.append(starts_s, starts_s[-1] + last_s)


def link(options: ReportOptions, device: DeviceFiles) -> Plot:
    figure, (rates, bits) = _stacked(options, 2, 4.6)
    windows, edges_s = device.windows, _window_edges_s(device)
    if np.isfinite(capacity_bps := windows["capacity_bps"]).any():
        rates.stairs(capacity_bps / 1e6, edges_s, fill=True, color=PALE, label="capacity")
    for order, (name, estimate_bps) in enumerate(device.rate_estimates_bps.items()):
        style = series_line(order) | {"linewidth": 0.8 if order else 1.3, "zorder": 2 + (not order)}
        label = f"estimate: {options.label(name)}"
        rates.stairs(estimate_bps / 1e6, edges_s, baseline=None, label=label, **style)
    if len(device.link):
        delivered = device.link["time_s"] + 0.5, device.link["delivered_bps"] / 1e6
        rates.plot(*delivered, ".", color=BLACK, markersize=4, label="delivered")
    rates.set(ylabel="Rate, Mbit/s", ylim=(0, 1.08 * max(rates.dataLim.ymax, 1e-3)))

    sent, budget = windows["sent_bits"] / 1e3, windows["budget_bits"] / 1e3
    data = sent - np.nan_to_num(windows["probe_bits"]) / 1e3
    bits.stairs(sent, edges_s, fill=True, color=PALE, label="probe padding")
    bits.stairs(data, edges_s, fill=True, color=GREEN, label=f"{device.entry.offload} and IMU")
    bits.stairs(budget, edges_s, baseline=None, color=BLACK, linewidth=0.9, label="budget D")
    top = 2 * np.nanmax(sent, initial=1)  # on an idle link D would dwarf what was sent
    highest = np.nanmax([sent, budget], initial=1)
    cut = bool(highest > top)
    bits.set(xlabel="Time, s", ylabel="kbit a window", ylim=(0, top if cut else 1.08 * highest))
    bits.set_xlim(-0.005 * edges_s[-1], edges_s[-1])
    legend_above(rates)
    legend_above(bits)
    caption = "The uplink's rate, and what was sent in each window against its budget D."
    return Plot(figure, caption + " Where D is not seen, it is above the scale." * cut)


def delivered(options: ReportOptions, device: DeviceFiles) -> Plot | None:
    if not len(link := device.link):
        return None
    figure, (rates,) = _stacked(options, 1, 2.6)
    edges_s = np.append(link["time_s"], link["time_s"][-1] + 1)
    rates.stairs(link["capacity_bps"] / 1e6, edges_s, fill=True, color=PALE, label="capacity")
    rates.stairs(
        link["delivered_bps"] / 1e6, edges_s, baseline=None, color=BLACK, label="delivered"
    )
    rates.set(xlabel="Time, s", ylabel="Rate, Mbit/s")
    legend_above(rates)
    return Plot(figure, "What the uplink could carry in each second, and what it did.")


def path(options: ReportOptions, device: DeviceFiles) -> Plot | None:
    if not len(record := Columns(device.folder / "path.csv")):
        return None
    figure, (rates, delays, losses) = _stacked(options, 3, 4.4)
    if len(device.link):
        seconds_s = np.append(device.link["time_s"], device.link["time_s"][-1] + 1)
        rates.stairs(device.link["capacity_bps"] / 1e6, seconds_s, fill=True, color=PALE)
    times_s = record["time_s"]
    edges_s = np.append(times_s, times_s[-1] + (times_s[1] - times_s[0] if len(record) > 1 else 1))
    delays.stairs(record["rtt_ms"], edges_s, baseline=None, color=BLUE)
    for way, colour in (("down", GREY), ("up", RED)):
        losses.stairs(100 * record[f"{way}_loss"], edges_s, baseline=None, color=colour, label=way)
    for axes, label in ((rates, "Rate, Mbit/s"), (delays, "Round trip, ms"), (losses, "Loss, %")):
        axes.set(ylabel=label, ylim=(0, 1.1 * axes.dataLim.ymax if axes.dataLim.ymax > 0 else 1))
    losses.set(xlabel="Time, s", xlim=(0, edges_s[-1]))
    legend_above(losses)
    return Plot(
        figure,
        "The path as it was set: the uplink's capacity, the round trip without queueing and jitter "
        f"(mean {number(record['rtt_ms'].mean(), 'ms')}), and the probability of losing a packet "
        f"(mean {100 * record['up_loss'].mean():.3g} % up and "
        f"{100 * record['down_loss'].mean():.3g} % down).",
    )


def keyframes(options: ReportOptions, device: DeviceFiles) -> Plot:
    table = device.keyframes
    arrived, sent = np.isfinite(table["arrived_s"]), np.isfinite(table["sent_s"])
    kept, culled = ~sent & ~arrived, table["culled"] == 1
    fates = {
        "uploaded": (arrived, GREEN),
        "under way": (sent & ~arrived, ORANGE),
        "not sent": (kept & ~culled, RED),
        "culled": (kept & culled, GREY),
    }
    figure, (marks, delays, backlog) = _stacked(options, 3, 3.9)
    times_s = table["time_s"] - device.start_s
    for row, (met, colour) in enumerate(fates.values()):
        marks.plot(times_s[met], np.full(met.sum(), row), "|", color=colour, ms=9, mew=1.4)
    marks.set_yticks(range(len(fates)), list(fates))
    marks.set_ylim(len(fates) - 0.4, -0.6)
    delays.plot(times_s, table["upload_ms"] / 1e3, "o", color=GREEN, markersize=3, clip_on=False)
    delays.set(ylabel="Upload, s", ylim=(0, None))
    if len(device.windows):
        waiting, edges_s = device.windows["backlog_keyframes"], _window_edges_s(device)
        backlog.stairs(waiting, edges_s, fill=True, color=ORANGE)
        backlog.set_ylim(0, 1.1 * np.nanmax(waiting, initial=1))
        backlog.set_xlim(-0.005 * edges_s[-1], edges_s[-1])
        backlog.locator_params("y", integer=True, nbins=4)
    backlog.set(xlabel="Time, s", ylabel="Backlog")
    counts = ", ".join(f"{met.sum():,} {fate}" for fate, (met, _) in fates.items())
    caption = (
        "Each keyframe's fate, its upload time, and the backlog. "
        f"Of {len(table):,} keyframes, at the end: {counts}."
    )
    if size := device.entry.keyframes.mean_bytes:
        caption += f" Mean size as sent, without padding: {number(size / 1e3, 'kB')}."
    return Plot(figure, caption)


def decisions(options: ReportOptions, device: DeviceFiles) -> Plot:
    windows, edges_s = device.windows, _window_edges_s(device)
    compact, on_device = windows["compact_keyframes"], windows["maps_itself"] == 1
    rows = {
        "edge maps": (~on_device, GREEN),
        "device maps": (on_device, ORANGE),
        "plain sent": (windows["sent_keyframes"] > compact, BLACK),
        "compact sent": (compact > 0, GREY),
    }
    figure, (axes,) = _stacked(options, 1, 1.8)
    for row, (met, colour) in enumerate(rows.values()):
        starts_s, ends_s = (
            edges_s[np.flatnonzero(np.diff(met, prepend=False, append=False))].reshape(-1, 2).T
        )
        axes.broken_barh(
            [*zip(starts_s, ends_s - starts_s, strict=True)], (row - 0.3, 0.6), color=colour, lw=0
        )
    for _, end_s in np.sort(np.reshape(device.entry.slam.own_loops or [], (-1, 2))):
        axes.plot(end_s - device.start_s, 1, "o", color=BLACK, markersize=3)
    axes.set_yticks(range(len(rows)), list(rows))
    axes.set(
        xlabel="Time, s", xlim=(-0.005 * edges_s[-1], edges_s[-1]), ylim=(len(rows) - 0.5, -0.5)
    )
    caption = "Which side kept the global map, and how keyframes went."
    last = "device" if device.entry.slam.maps_itself else "edge"
    return Plot(
        figure, f"{caption} Dots are the device's loops. The {last} made the last adjustment."
    )


def latency_title(options: ReportOptions, key: str) -> str:
    """What to print for a key of `latency_ms`."""
    return options.label(key, "Capture to pose") if key == "tracking" else options.heading(key)


def latencies(options: ReportOptions, device: DeviceFiles) -> Plot | None:
    samples_ms = {}
    for stage, _, _ in device.entry.latencies:
        column = "latency_ms" if stage == "tracking" else f"{stage}_ms"
        values = np.concatenate([device.frames[column], device.keyframes[column]])
        if stage != "pose_age" and np.isfinite(values).any():
            samples_ms[stage] = values[np.isfinite(values)]
    if not samples_ms:
        return None
    figure, panels = new_panels(options.width_in, len(samples_ms), 4, 1.9, quick=True)
    for axes, (stage, values) in zip(panels, samples_ms.items(), strict=True):
        axes.ecdf(values, color=BLUE)
        axes.set(xlabel=f"{latency_title(options, stage)}, ms", xlim=(0, None))
        axes.set(ylim=(0, 1.03), yticks=(0, 0.5, 1))
        axes.locator_params("x", nbins=4)
    panels[0].set_ylabel("CDF")
    return Plot(figure, "The cumulative distribution of each latency.")


def pose_latency(options: ReportOptions, device: DeviceFiles) -> Plot | None:
    if not np.isfinite(latencies_ms := device.frames["latency_ms"]).any():
        return None
    figure, (axes,) = _stacked(options, 1, 2.0)
    times_s = device.frames["time_s"] - device.start_s
    axes.plot(times_s, latencies_ms, ".", color=BLUE, markersize=3, label="capture to pose")
    if np.isfinite(ages_ms := device.frames["pose_age_ms"]).any():
        axes.plot(times_s, ages_ms, color=GREY, zorder=1, label="pose age")
    if deadline_ms := device.entry.deadline_ms:
        axes.axhline(deadline_ms, color=RED, linestyle="--", linewidth=0.8, label="deadline")
    axes.set(xlabel="Time, s", ylabel="Latency, ms", ylim=(0, 1.1 * axes.get_ylim()[1]))
    axes.margins(x=0.005)
    legend_above(axes)
    caption = (
        "The time from each frame's capture to its pose. The pose age is that of the newest pose, "
        "one frame period after each capture."
    )
    return Plot(figure, caption)


def joint_trajectories(options: ReportOptions, fleet: Fleet) -> Plot | None:
    finals = {n: t for n, each in enumerate(fleet.devices) if (t := each.trajectory("final"))}
    if not finals:
        return None
    figure = new_figure(options.width_in, 4.6 + 0.05 * len(finals), half=True)
    axes, scored = figure.subplots(), fleet.comparison
    points = {
        n: scored.alignment.of_points(path.positions) if scored else path.positions
        for n, path in finals.items()
    }
    plane = _widest_axes(scored.true if scored else np.vstack(list(points.values())))[:2]
    for order, truth in enumerate(each for each in fleet.paired("final") if len(each.times_s)):
        label = None if order else options.label("ground truth")
        plot_with_gaps(axes, truth.times_s, truth.true[:, plane, 3], label=label, **_TRUTH)
    for n, path in finals.items():
        style, label = series_line(n), options.label(fleet.names[n])
        plot_with_gaps(axes, path.times_s, points[n][:, plane], label=label, **style)
        axes.plot(*points[n][0, plane], "s", color=style["color"], mec=BLACK, ms=5, zorder=3)
    _label_plane(axes, plane, bool(scored) or fleet.in_metres)
    legend_above(axes)
    aligned = ", aligned with the ground truth as one piece" if scored else ""
    return Plot(figure, f"The final paths of all devices{aligned}. Squares mark their starts.")


def joint_errors(
    options: ReportOptions, fleet: Fleet, views: Columns, merges: list[Merge]
) -> Plot | None:
    """`views` is joint.csv."""
    if (scored := fleet.comparison) is None:
        return None
    figure, panels = _stacked(options, 1 + bool(len(views)), 4.6, half=True)
    ends = np.cumsum([len(each.times_s) for each in fleet.paired("final")])[:-1]
    for n, rows in enumerate(np.split(np.column_stack([scored.times_s, scored.errors_m]), ends)):
        plot_with_gaps(panels[0], rows[:, 0], rows, **series_line(n))
    panels[0].set(ylabel="Position error, m", ylim=(0, None))
    panels[-1].set_xlabel("Time since the run began, s")
    caption = "Each device's final position error, in the colour of its path."
    if len(views):
        all_s, errors_m = views["time_s"], views["live_error_m"]
        for n, name in enumerate(fleet.names):
            own = views.words("observer") == name
            times_s, steps = np.unique(all_s[own], return_inverse=True)
            means_m = np.bincount(steps, errors_m[own]) / np.bincount(steps)
            points = np.column_stack([times_s, means_m])
            plot_with_gaps(panels[1], times_s, points, **series_line(n))
        panels[1].set_ylabel("Inter-device error, m")
        make_logarithmic(panels[1], "y")
        caption += " Below: the mean error with which its live poses place the other devices."
    for undone, line, remark in (
        (False, "--", " Dashed lines are merges."),
        (True, ":", " Dotted lines are merges that were undone."),
    ):
        merged_s = [m.time_s for m in merges if m.time_s is not None and m.undone == undone]
        caption += remark * bool(merged_s)
        for axes in panels:
            for time_s in merged_s:
                axes.axvline(time_s, color=GREY, linestyle=line, linewidth=0.8)
    return Plot(figure, caption)
