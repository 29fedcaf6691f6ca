"""Draws error against energy from the kept rows of sweeps/auto-energy.toml.

python -m benchmarks.energy_picture docs/evaluation/auto-energy.csv docs/energy.png
"""

import argparse
import csv
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from testbed.report.metrics import WELL_TRACKED
from testbed.report.plotting import BLUE, GREEN, GREY, ORANGE, RED, make_logarithmic, report_style

WAYS = {
    "keyframes": (ORANGE, "s"),
    "frames": (RED, "v"),
    "none": (GREY, "D"),
    "auto": (BLUE, "o"),
    "auto for energy": (GREEN, "P"),
}
Row = dict[str, str]


def draw_way(axes: Axes, way: str, rows: list[Row]) -> None:
    """Each trial, and their median. That is hollow if many frames have no pose."""
    columns = "energy_j", "ate_final_m", "tracked_share"
    trials = [[float(row[key]) for key in columns] for row in rows if row["ate_final_m"]]
    colour, marker = WAYS[way]
    if not trials:
        axes.text(0.97, 0.95, f"{way}: no pose", c=colour, ha="right", transform=axes.transAxes)
        return
    points = np.array(trials) * (1, 1000, 1)
    axes.plot(*points.T[:2], marker, color=colour, ms=2.5, alpha=0.5)
    energy_j, error_mm, tracked = np.median(points, axis=0)
    face = colour if tracked >= WELL_TRACKED else "none"
    axes.plot(energy_j, error_mm, marker, color=colour, markerfacecolor=face, ms=8)


def draw(rows: list[Row]) -> Figure:
    machines, links = ([*dict.fromkeys(row[axis] for row in rows)] for axis in ("machine", "link"))
    figure = Figure(figsize=(8, 5.2), layout="constrained")
    panels = figure.subplots(len(machines), len(links), sharex="row", sharey="row", squeeze=False)
    for machine, line in zip(machines, panels, strict=True):
        for link, axes in zip(links, line, strict=True):
            own = [row for row in rows if (row["machine"], row["link"]) == (machine, link)]
            for way in WAYS:
                draw_way(axes, way, [row for row in own if row["way"] == way])
            axes.set(title=f"{link} link; {machine}", xlabel="Modelled energy, J")
        make_logarithmic(line[0], "y")
        line[0].set_ylabel("Final ATE, mm")
    keys = [Line2D([], [], color=colour, marker=marker, ls="") for colour, marker in WAYS.values()]
    figure.legend(keys, list(WAYS), loc="outside upper center", ncols=len(WAYS))
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("rows", type=Path)
    parser.add_argument("picture", type=Path)
    given = parser.parse_args()
    with given.rows.open(newline="") as file, report_style():
        draw(list(csv.DictReader(file))).savefig(given.picture, dpi=100)


if __name__ == "__main__":
    main()
