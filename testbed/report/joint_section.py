"""The part of the page about all devices together, in a shared or a saved map."""

from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.report import plotting
from testbed.report.map_section import map_section
from testbed.report.markup import MISSING, cards, element, number, picture, table
from testbed.report.plotting import BLACK, GREY, broken_at_gaps, legend_above, say
from testbed.results.joint import Fleet
from testbed.results.run_files import Columns, DeviceFiles, lookup, read_map

_COLOURS = (plotting.BLUE, plotting.ORANGE, plotting.GREEN, plotting.PINK, plotting.RED)
_MOST_MERGES = 30  # rows of the table


def joint_section(folder: Path, joint: dict[str, Any], devices: list[DeviceFiles]) -> list[str]:
    """Pieces of HTML."""
    fleet = Fleet(devices)
    figure = _figure(fleet, Columns(folder / "joint.csv"), joint)
    return [
        element("h2", "All devices together"),
        _headline(joint),
        picture(figure, "All paths, their errors, and the error of each device as others see it"),
        element(
            "p",
            "The final poses of all devices are aligned with the ground truth as one piece. The "
            "lower plot is of the live poses: how far from the truth each device places the others "
            "in its own frame, as a mean over those. Dashed lines are merges, and dotted ones were "
            "undone.",
            "fine",
        ),
        _merges(joint["merges"]),
        *map_section(read_map(folder), fleet.comparison, "The common map"),
    ]


def _headline(joint: dict[str, Any]) -> str:
    def seen(name: str) -> tuple[str, str, str]:
        p50, p95 = (lookup(joint, "relative_error_m", name, key) for key in ("p50", "p95"))
        remark = "no two ran in one map" if p95 is None else f"median; p95 {p95:.4f} m"
        return f"One seen from another, {name}", number(p50, 4, unit="m"), remark

    kind = "SE(3)" if joint["alignment"] == "se3" else "Sim(3)"
    undone = sum(each["undone"] for each in joint["merges"])
    return cards(
        [
            ("Joint ATE", number(joint["ate_m"], 4, unit="m"), f"one {kind} for all"),
            ("Maps left", number(joint["maps"]), f"merges undone: {undone}"),
            ("First merge", number(joint["first_merge_s"], 1, unit="s"), "after the run began"),
            seen("live"),
            seen("final"),
        ]
    )


def _merges(merges: list[dict[str, Any]]) -> str:
    rows = [
        (
            " and ".join(map(str, each["devices"])),
            number(each["time_s"], 1),
            number(each["undone_s"], 1) if each["undone"] else MISSING,
        )
        for each in merges[:_MOST_MERGES]
    ]
    more = f"summary.json lists {len(merges) - len(rows)} more."
    return (table(("Merge of", "Made, s", "Undone, s"), rows) if rows else "") + (
        element("p", more, "fine") if merges[_MOST_MERGES:] else ""
    )


def _figure(fleet: Fleet, views: Columns, joint: dict[str, Any]) -> Figure:
    count = len(fleet.names)
    colours: Any = _COLOURS
    if count > len(_COLOURS):
        colours = matplotlib.colormaps["turbo"](np.linspace(0.05, 0.95, count))
    figure = plotting.new_figure(5.2, top_in=0.3 + 0.2 * (count // 6))
    panels = figure.subplot_mosaic("PE;PR")
    panels["R"].sharex(panels["E"])
    _draw_paths(panels["P"], fleet, colours)
    _draw_errors(panels["E"], fleet, colours)
    _draw_views(panels["R"], fleet.names, views, colours)
    for merge in (each for each in joint["merges"] if each["time_s"] is not None):
        for axes in (panels["E"], panels["R"]):
            style = ":" if merge["undone"] else "--"
            axes.axvline(merge["time_s"], color=GREY, linestyle=style, linewidth=0.8)
    return figure


def _draw_paths(axes: Axes, fleet: Fleet, colours: Any) -> None:
    finals = {n: t for n, each in enumerate(fleet.devices) if (t := each.trajectory("final"))}
    if not finals:
        say(axes, "No frame was tracked")
        return
    scored = fleet.comparison
    points = {
        n: scored.alignment.of_points(path.positions) if scored else path.positions
        for n, path in finals.items()
    }
    plane = plotting.widest_axes(scored.true if scored else np.vstack(list(points.values())))[:2]
    for order, truth in enumerate(each for each in fleet.paired("final") if len(each.times_s)):
        line = broken_at_gaps(truth.times_s, truth.true[:, plane, 3])
        axes.plot(*line.T, color="#d4d4d4", linewidth=4, label=None if order else "ground truth")
    for n, path in finals.items():
        line = broken_at_gaps(path.times_s, points[n][:, plane])
        axes.plot(*line.T, color=colours[n], label=fleet.names[n])
        axes.plot(*line[0], "s", color=colours[n], markeredgecolor=BLACK, markersize=6, zorder=3)
    unit = "m" if scored or fleet.in_metres else "arbitrary scale"
    axes.set(xlabel=f"{'xyz'[plane[0]]}, {unit}", ylabel=f"{'xyz'[plane[1]]}, {unit}")
    axes.set_aspect("equal", "datalim")
    legend_above(axes)


def _draw_errors(axes: Axes, fleet: Fleet, colours: Any) -> None:
    if (scored := fleet.comparison) is None:
        say(axes, "No ground truth, or too few poses")
        return
    ends = np.cumsum([len(each.times_s) for each in fleet.paired("final")])[:-1]
    each_device = np.split(np.column_stack([scored.times_s, scored.errors_m]), ends)
    for rows, colour in zip(each_device, colours, strict=False):
        axes.plot(*broken_at_gaps(rows[:, 0], rows).T, color=colour)
    axes.set(ylabel="final position error, m", ylim=(0, None))


def _draw_views(axes: Axes, names: list[str], views: Columns, colours: Any) -> None:
    axes.set_xlabel("time since the run began, s")
    if not len(views):
        say(axes, "No two devices were scored in one map at one time")
        return
    observers, all_s, errors_m = views.words("observer"), views["time_s"], views["live_error_m"]
    for name, colour in zip(names, colours, strict=False):
        times_s, steps = np.unique(all_s[observers == name], return_inverse=True)
        means_m = np.bincount(steps, errors_m[observers == name]) / np.bincount(steps)
        axes.plot(*broken_at_gaps(times_s, np.column_stack([times_s, means_m])).T, color=colour)
    axes.set(ylabel="error of the others as seen, m", yscale="log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
