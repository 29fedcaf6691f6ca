"""Carries a plan out: checks it, runs what is missing, and reports."""

from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import psutil

from testbed.errors import InputError
from testbed.report.caveats import code_versions
from testbed.results.commit import running_commit
from testbed.results.schema import RunSummary, load_summary
from testbed.runners.inputs import check_plugins, open_link, reading_of
from testbed.settings.model import DeviceSettings, make_settings
from testbed.settings.profile import check_profiles
from testbed.sweep.execution.cluster import cluster_places, connected, run_on_cluster
from testbed.sweep.execution.launcher import Job
from testbed.sweep.execution.local import local_places, run_locally
from testbed.sweep.execution.progress import Forecast, SweepProgress
from testbed.sweep.folder import SweepFolder
from testbed.sweep.plan import Plan, PlannedExperiment
from testbed.system.interrupts import stop_on_signals
from testbed.system.progress import say


@dataclass(frozen=True)
class Execution:
    """How to run. Without `jobs`, one `sim` run for each core that this process may use."""

    timeout_s: float
    jobs: int | None = None
    scheduler: str | None = None
    retry_failed: bool = False
    run_reports: bool = False


_NAMED = {key for key in DeviceSettings.model_fields if key.endswith(("trace", "selector"))}
_NAMED |= {"estimator", "policy", "policy_arg"}


def check_runs(runs: Mapping[str, Mapping[str, Any]]) -> None:
    """Refuse unknown traces, profiles, selectors and estimators now, not hours into the sweep."""
    checked = set()
    for options in runs.values():
        check_profiles(settings := make_settings(options))
        for own in settings.each_device:
            names = own.model_dump_json(include=_NAMED)
            if names not in checked:
                checked.add(names)
                check_plugins(own, open_link(own).uplink)


def runs_to_do(plan: Plan, folder: SweepFolder, retry_failed: bool) -> dict[str, dict[str, Any]]:
    ended = {name: outcome for name in plan.runs if (outcome := folder.outcome(name))}
    return {
        name: options
        for name, options in plan.runs.items()
        if name not in ended or (retry_failed and ended[name].status == "failed")
    }


def run_sweep(plan: Plan, out: Path, execution: Execution) -> dict[str, Any]:
    """Run or resume the sweep in `out`. Returns its `status` and how many runs ended how."""
    folder = SweepFolder(out)
    folder.check_usable()
    runs = runs_to_do(plan, folder, execution.retry_failed)
    check_runs(runs)
    network_of = {name: options["network"] for name, options in runs.items()}
    networks = Counter(network_of.values())
    if networks["mininet"] and execution.scheduler is None:
        from netem.preflight import require

        require(network=True)

    with ExitStack() as stack:
        client = (
            execution.scheduler and runs and stack.enter_context(connected(execution.scheduler))
        )
        stop = stack.enter_context(stop_on_signals())
        stack.enter_context(folder.claimed(plan))
        _announce(plan, folder, networks)
        jobs = _jobs(plan, runs, execution)
        if client:
            ended = run_on_cluster(jobs, folder, stop, client)
            forecast = Forecast(network_of, partial(cluster_places, client))
        else:
            at_once = execution.jobs or _cores()
            ended = run_locally(jobs, folder, stop, at_once)
            forecast = Forecast(network_of, partial(local_places, at_once))
        total = len(plan.runs)
        with SweepProgress(total, total - len(runs), forecast) as progress, closing(ended):
            for run in ended:
                if run is not None:
                    folder.record(*run)
                    progress.ended(*run)
                progress.tick()
        return _conclude(plan, folder)


def _jobs(plan: Plan, runs: Mapping[str, dict[str, Any]], execution: Execution) -> list[Job]:
    """Only the plan's first run on a recording checks its calibration against the footage."""
    first_on: dict[str, str] = {}
    for name, options in plan.runs.items():
        for own in make_settings(options).each_device:
            first_on.setdefault(repr((own.sequence, reading_of(own) | {"start_frame": 0})), name)
    checking, report = set(first_on.values()), execution.run_reports or plan.begun_by_old_release
    return [
        Job(name, options, execution.timeout_s, report, check_footage=name in checking)
        for name, options in runs.items()
    ]


def notes_before(plan: Plan, folder: SweepFolder) -> list[str]:
    """What a user should know before the sweep starts or goes on."""
    notes = []
    if plan.begun_by_old_release:
        defaults = "".join(f", --{key} is {value}" for key, value in plan.defaults.items())
        notes.append(
            f"note: {folder.path} was begun by an earlier release, and goes on as it was: trials "
            f"draw only the seed{defaults}, and computing takes no time under sim. Use a new "
            "folder for independent trials and today's defaults."
        )
    elif repeating := [
        each.title for each in plan.experiments if _repeats_first_frames(plan, each)
    ]:
        notes.append(
            f"warning: trials of {', '.join(repeating)} share a first frame, so they may be near "
            "copies. With start_frame = N under [draw], they draw from N first frames."
        )
    earlier: set[str] = set()
    for name in plan.runs:
        if folder.outcome(name):
            with suppress(InputError):
                earlier.update(code_versions([load_summary(folder.runs / name)]))
    (now,) = code_versions([RunSummary(version=version("adaptslam"), commit=running_commit())])
    if others := earlier - {now}:
        notes.append(
            f"note: runs in {folder.path} were made by AdaptSLAM {', '.join(sorted(others))}, and "
            f"this is {now}. They are kept; use a new folder if the code's results have changed."
        )
    return notes


def _repeats_first_frames(plan: Plan, experiment: PlannedExperiment) -> bool:
    return any(
        len({plan.runs[name]["start_frame"] for name in cell.runs}) < len(cell.runs)
        for cell in experiment.cells
    )


def _cores() -> int:
    process = psutil.Process()
    allowed = len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else None
    physical = psutil.cpu_count(logical=False) or psutil.cpu_count() or 1
    return min(physical, allowed or physical)


def _announce(plan: Plan, folder: SweepFolder, networks: Counter[str]) -> None:
    to_do = " and ".join(f"{count} under {network}" for network, count in networks.items())
    say(f"{plan.title}: {len(plan.runs)} runs; to do: {to_do or 'none'}.")
    if others := {path.stem for path in folder.runs.glob("*.json")} - set(plan.runs):
        say(f"{len(others)} earlier runs have other settings. They stay, outside the report.")


def _conclude(plan: Plan, folder: SweepFolder) -> dict[str, Any]:
    from testbed.sweep.report.page import write_sweep_report

    outcomes = [folder.outcome(name) for name in plan.runs]
    counts = Counter(outcome.status if outcome else "pending" for outcome in outcomes)
    say(f"{counts['complete']} complete, {counts['failed']} failed, {counts['pending']} not run.")
    if counts["pending"]:
        say("Run the same command again to resume.")
    if counts["failed"]:
        say(f"The logs are in {folder.runs}; --retry-failed runs the failed ones again.")
    say(f"Open {write_sweep_report(folder.path)}")
    status = "interrupted" if counts["pending"] else "failed" if counts["failed"] else "complete"
    return {
        "format": 1,
        "status": status,
        "runs": len(plan.runs),
        **{key: counts[key] for key in ("complete", "failed", "pending")},
        "out": str(folder.path),
    }
