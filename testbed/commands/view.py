"""`adaptslam view`: a run in Rerun."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer


def command(
    folder: Annotated[Path, typer.Argument(metavar="RUN", help="A run's folder.")],
    file: Annotated[
        Path | None,
        typer.Option("--save", metavar="FILE.rrd", help="Write a recording, and open no window."),
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the recording's path as JSON.")
    ] = False,
) -> None:
    """Show a run in Rerun: images, maps, keyframes and the link on one timeline."""
    from testbed.view.showing import save, show

    if file is None:
        show(folder, (folder / "summary.json").is_file, until_closed=True)
    else:
        save(folder, file)
        print(f"Wrote {file}", file=sys.stderr)
    if as_json:
        print(json.dumps({"recording": file and str(file)}))
