"""`adaptslam compare`."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.commands.report import Columns, Labels, Width


def command(
    runs: Annotated[list[Path], typer.Argument(metavar="RUN...", help="The runs' folders.")],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="New, empty, or an earlier comparison's folder.")
    ],
    width: Width = None,
    columns: Columns = None,
    labels: Labels = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the page's path and the table as JSON.")
    ] = False,
) -> None:
    """Put separate runs into one table and one page."""
    from testbed.report.options import ReportOptions
    from testbed.results.folder import to_json
    from testbed.sweep.compare import compare_runs

    result = compare_runs(runs, out, ReportOptions.parse(width, columns, labels))
    if as_json:
        print(to_json(result))
