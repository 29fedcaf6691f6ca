"""Draws docs/building.png from the results of sweeps/building.toml.

python -m benchmarks.building_picture results/building docs/building.png
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import adaptslam
from testbed.report.plotting import BLUE, GREY, RED, make_logarithmic, report_style

PATHS = {"dead link": RED, "slow: adaptslam": BLUE}


def draw_path(axes: Axes, sweep: adaptslam.Sweep, case: str) -> None:
    """The first trial from above, over the true path."""
    row = np.flatnonzero(sweep.results["case"] == case)[0]
    (device,) = sweep.load_run(sweep.results["run"][row]).devices
    axes.plot(*device.trajectories["truth"].positions[:, :2].T, color=GREY, lw=2.5, alpha=0.5)
    axes.plot(*device.aligned["final"].positions[:, :2].T, color=PATHS[case], lw=1)
    axes.set(title=f"{case} (grey: the true path)", xlabel="x, m", aspect="equal")


def draw_errors(axes: Axes, sweep: adaptslam.Sweep) -> None:
    cases = list(dict.fromkeys(sweep.results["case"]))
    for place, case in enumerate(cases):
        errors_mm = 1000 * sweep.results["ate_final_m"][sweep.results["case"] == case]
        axes.plot(errors_mm, [place] * len(errors_mm), "o", color=PATHS.get(case, GREY), alpha=0.6)
    make_logarithmic(axes, "x")
    axes.set(xlabel="Final ATE of each trial, mm", ylim=(len(cases) - 0.5, -0.5))
    axes.set_yticks(range(len(cases)), cases)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path)
    parser.add_argument("picture", type=Path)
    arguments = parser.parse_args()
    sweep = adaptslam.load_sweep(arguments.results)
    with report_style():
        figure = Figure(figsize=(8, 5.2), layout="constrained")
        above, below = figure.subfigures(2, height_ratios=(3, 2))
        paths = above.subplots(1, len(PATHS), sharex=True, sharey=True)
        for axes, case in zip(paths, PATHS, strict=True):
            draw_path(axes, sweep, case)
        paths[0].set_ylabel("y, m")
        draw_errors(below.subplots(), sweep)
        figure.savefig(arguments.picture, dpi=100)


if __name__ == "__main__":
    main()
