"""Keeps the rows of finished sweeps as small CSV files, and prints their tables for the docs.

python -m benchmarks.evaluation docs/evaluation SWEEP_FOLDER...
"""

import argparse
from pathlib import Path
from statistics import median

from benchmarks.runs import print_header, print_row
from testbed.report.metrics import number
from testbed.sweep.folder import SweepFolder
from testbed.sweep.report.differences import differences
from testbed.sweep.report.export import Rows, axis_column, result_rows, write_rows
from testbed.sweep.report.results import CellResult, ExperimentResult, gather

_KEPT = "trial", "start_frame", "status", "ate_final_m", "tracked_share"


def kept_rows(result: ExperimentResult) -> Rows:
    """Of results.csv: the axes, the trial, and the experiment's metrics to four digits."""
    columns = list(dict.fromkeys([*map(axis_column, result.plan.axes), *_KEPT, *result.metrics]))
    rows = [
        {key: f"{value:.4g}" if isinstance(value, float) else value for key, value in row.items()}
        for row in result_rows([result]).rows
    ]
    return Rows(columns, rows)


def _spread(cell: CellResult, metric: str) -> str:
    if not (values := cell.values(metric)):
        return ""
    return f"{number(median(values))} ({number(min(values))} to {number(max(values))})"


def print_table(result: ExperimentResult) -> None:
    """Each cell's medians and ranges, and the reference's verdict against it."""
    axes, plan = result.row_axes, result.plan
    verdicts = {tuple(each.labels[a] for a in axes): each.verdict for each in differences(result)}
    print(f"\n{plan.title}")
    print_header(*axes, "Trials", *result.metrics, f"{plan.reference} is")
    for labels, (cell,) in result.grouped(axes).items():
        figures = (_spread(cell, metric) for metric in result.metrics)
        print_row(*labels, cell.count("complete"), *figures, verdicts.pop(labels, ""))
    for labels, verdict in verdicts.items():
        print_row(*labels, *[""] * (1 + len(result.metrics)), verdict)


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("sweeps", type=Path, nargs="+")
    given = parser.parse_args()
    given.out.mkdir(exist_ok=True)
    for folder in map(SweepFolder, given.sweeps):
        for result in gather(folder.plan(), folder):
            write_rows(given.out / f"{result.plan.name}.csv", kept_rows(result))
            print_table(result)


if __name__ == "__main__":
    main()
