"""`adaptslam report`: rebuild the report of a run, a sweep or a comparison from its files."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from testbed.errors import InputError


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The results folder.")],
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the report's path as JSON.")
    ] = False,
) -> None:
    """Rebuild the report of a run, a sweep or a comparison from its files."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    if not (folder / "summary.json").exists() and any(folder.glob("device-*/unfinished.json")):
        from testbed.experiment.salvage import score_unfinished

        score_unfinished(folder)
    if (folder / "sweep.json").is_file():
        from testbed.sweep.report.page import write_sweep_report

        page = write_sweep_report(folder)
    elif (folder / "compare.json").is_file():
        from testbed.sweep.compare.page import compare_runs, compared_folders

        page = Path(compare_runs(compared_folders(folder), folder)["report"])
    elif (folder / "summary.json").is_file():
        from testbed.report import write_run_report

        page = write_run_report(folder)
    else:
        raise InputError(f"{folder}: holds no run (summary.json) and no sweep (sweep.json)")
    print(f"Wrote {page}", file=sys.stderr)
    if as_json:
        print(json.dumps({"report": str(page)}))
