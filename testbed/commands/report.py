"""`adaptslam report`: rebuild the report of a run, a sweep or a comparison from its files."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from testbed.errors import InputError

Width = Annotated[
    str | None,
    typer.Option(
        "--width",
        metavar="WIDTH",
        help="Fit figures and tables to a paper: column, page, or a length such as 8.8cm.",
    ),
]
Columns = Annotated[
    str | None,
    typer.Option(metavar="A,B", help="The main table's columns, by their names in results.csv."),
]
Labels = Annotated[
    list[str] | None,
    typer.Option(
        "--label",
        metavar="NAME=TEXT",
        help="Print TEXT for a metric, a setting, a value or a run. May be repeated.",
    ),
]


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The results folder.")],
    width: Width = None,
    columns: Columns = None,
    labels: Labels = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the report's path as JSON.")
    ] = False,
) -> None:
    """Rebuild the report of a run, a sweep or a comparison, and export its figures and tables."""
    from testbed.report.options import ReportOptions
    from testbed.results.run_files import is_unfinished

    options = ReportOptions.parse(width, columns, labels)
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    if is_unfinished(folder):
        from testbed.experiment.recovery import score_unfinished

        score_unfinished(folder)
    if (folder / "sweep.json").is_file():
        from testbed.sweep.report.page import write_sweep_report

        page = write_sweep_report(folder, options)
    elif (folder / "compare.json").is_file():
        from testbed.sweep.compare import compare_runs, compared_folders

        page = Path(compare_runs(compared_folders(folder), folder, options)["report"])
    elif (folder / "summary.json").is_file():
        from testbed.report.run import write_run_report

        page = write_run_report(folder, options)
    else:
        raise InputError(f"{folder}: holds no run (summary.json) and no sweep (sweep.json)")
    print(f"Wrote {page}", file=sys.stderr)
    if as_json:
        print(json.dumps({"report": str(page)}))
