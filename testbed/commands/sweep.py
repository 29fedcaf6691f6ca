"""`adaptslam sweep`."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.commands import options

# Several times the longest run of the paper's experiments, brute force included.
DEFAULT_TIMEOUT_S = 6 * 3600.0


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE.toml", help="The sweep file.")],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Results folder. One with a sweep in it resumes.")
    ],
    data: Annotated[
        Path | None,
        typer.Option(metavar="DIR", envvar="ADAPTSLAM_DATA", help="Where to look for sequences."),
    ] = None,
    changes: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=A,B", help="Other values for an axis or option. May be repeated."
        ),
    ] = None,
    trials: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Trials a cell. Default: the file's.")
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="sim runs at once. Default: one a core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
    timeout: Annotated[
        float, typer.Option(metavar="S", help="A run that takes longer is ended, as failed.")
    ] = DEFAULT_TIMEOUT_S,
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Also repeat the runs that failed.")
    ] = False,
    run_reports: Annotated[
        bool, typer.Option("--run-reports", help="Also write each run's own report.html.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Check the sweep and list the runs still to do.")
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Run a grid of experiments with repeated trials, and report on them."""
    import json

    from testbed.errors import InputError
    from testbed.sweep.file import narrow, read_sweep
    from testbed.sweep.folder import SweepFolder
    from testbed.sweep.plan import make_plan
    from testbed.sweep.runner import Execution, check_runs, notes_before, run_sweep, runs_to_do
    from testbed.system.progress import say

    if not timeout > 0:
        raise InputError(f"--timeout is {timeout}, but must be above 0")
    if scheduler is not None and jobs is not None:
        raise InputError("--jobs is for this machine; on a cluster each worker thread takes a run")
    title, experiments = read_sweep(file)
    folder = SweepFolder(out)
    plan = make_plan(title, narrow(experiments, changes or []), data, trials, folder.earlier_plan())
    for note in notes_before(plan, folder):
        say(note)
    if dry_run:
        folder.check_usable()
        runs = runs_to_do(plan, folder, retry_failed)
        check_runs(runs)
        listing = "\n".join([*runs, f"{len(runs)} of {len(plan.runs)} runs to do"])
        print(
            json.dumps({"format": 1, "runs": len(plan.runs), "to_do": runs}) if as_json else listing
        )
        return
    execution = Execution(timeout, jobs, scheduler, retry_failed, run_reports)
    options.finish(run_sweep(plan, out, execution), as_json)
