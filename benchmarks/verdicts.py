"""Whether trials are independent, and verdicts rare where nothing matters.

    python -m benchmarks.verdicts DIR

On the demo at 0.1 Mbit/s, it compares the spread of the final ATE over trials with that over
start frames and over seeds. It then makes many small sweeps out of subsets of the trials of three
cells that differ by a few parts in a thousand, and counts their verdicts. It resumes in DIR.
"""

import argparse
import random
from dataclasses import replace
from pathlib import Path
from statistics import fmean, stdev

from testbed.sweep.file import read_sweep
from testbed.sweep.folder import SweepFolder
from testbed.sweep.plan import make_plan
from testbed.sweep.report.differences import differences
from testbed.sweep.report.results import ExperimentResult, gather
from testbed.sweep.runner import Execution, run_sweep

SETTINGS = "[settings]\nnetwork = 'sim'\ntrace = '0.1mbit'\n"
ALIKE = """[grid]
cell = [{label = "base"}, {label = "rate", trace_scale = 1.005}, {label = "window", window = 0.251}]
"""
SWEEPS = {
    "trials": SETTINGS + ALIKE,
    "start frames": f"{SETTINGS}[grid]\nstart_frame = {list(range(10))}",
    "seeds": f"{SETTINGS}start_frame = 0\nwindow_phase = 0\n{ALIKE}",
}
SUBSETS = 300


def result_of(name: str, trials: int, out: Path) -> ExperimentResult:
    (file := out / f"{name}.toml").write_text(SWEEPS[name])
    plan, folder = make_plan(*read_sweep(file), None, trials), SweepFolder(out / name)
    if not all(map(folder.outcome, plan.runs)):
        run_sweep(plan, folder.path, Execution(timeout_s=3600, jobs=1))
    return gather(plan, folder)[0]


def show_spread(name: str, errors_m: list[float]) -> None:
    mm = [1e3 * error_m for error_m in errors_m]
    print(
        f"{len(mm)} {name}: mean {fmean(mm):.1f} mm, standard deviation {stdev(mm):.2f}, "
        f"from {min(mm):.1f} to {max(mm):.1f}"
    )


def show_verdicts(name: str, result: ExperimentResult, trials: int, subsets: int) -> None:
    rng, verdicts = random.Random(0), []
    for _ in range(subsets):
        chosen = rng.sample(range(len(result.cells[0].trials)), trials)
        cells = [replace(cell, trials=[cell.trials[n] for n in chosen]) for cell in result.cells]
        verdicts += [row.verdict for row in differences(replace(result, cells=cells))]
    given = sum(verdict.startswith(("lower", "higher")) for verdict in verdicts)
    same = sum(verdict.startswith("identical") for verdict in verdicts)
    print(f"{trials} {name}: a verdict in {given} of {len(verdicts)} comparisons; {same} identical")


def main() -> None:
    parser = argparse.ArgumentParser(
        description="Measure the spread of trials, and false verdicts."
    )
    parser.add_argument("out", type=Path, metavar="DIR")
    parser.add_argument("--trials", type=int, default=14, help="of each cell; at least 10")
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    trials = result_of("trials", given.trials, given.out)
    starts, seeds = result_of("start frames", 1, given.out), result_of("seeds", 3, given.out)
    show_spread("trials", trials.cells[0].values("ate_final_m")[:10])
    show_spread("start frames", [cell.values("ate_final_m")[0] for cell in starts.cells])
    show_spread("seeds", seeds.cells[0].values("ate_final_m"))
    for count in (3, 5, 10):
        show_verdicts("trials", trials, count, SUBSETS)
    show_verdicts("seeds", seeds, 3, 1)


if __name__ == "__main__":
    main()
