"""Runs a sweep on this machine."""

from collections.abc import Generator, Mapping
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any

from testbed.sweep.execution.one_run import execute
from testbed.sweep.folder import Outcome, SweepFolder
from testbed.system.interrupts import STOP_CHECK_S, Stop

# What a backend yields: a run that ended, or None now and then while none does.
Ended = tuple[str, Outcome] | None


def local_places(jobs: int) -> dict[str, int]:
    """How many runs of each network go at once."""
    return {"sim": jobs, "mininet": 1}


def run_locally(
    runs: Mapping[str, Mapping[str, Any]],
    folder: SweepFolder,
    stop: Stop,
    timeout_s: float,
    jobs: int,
) -> Generator[Ended, None, None]:
    """The `sim` runs `jobs` at a time, then the `mininet` runs one by one."""
    abandoned = Stop()

    def stopped() -> bool:
        return stop.requested or abandoned.requested

    def attempt(name: str) -> Ended:
        if stopped():
            return None
        folder.clear(name)
        outcome = execute(name, runs[name], folder.runs, timeout_s, stopped)
        return None if outcome is None else (name, outcome)

    for network, workers in local_places(jobs).items():
        with ThreadPoolExecutor(workers) as pool:
            waiting = {pool.submit(attempt, n) for n in runs if runs[n]["network"] == network}
            try:
                while waiting:
                    done, waiting = wait(waiting, STOP_CHECK_S, FIRST_COMPLETED)
                    yield from [future.result() for future in done] or [None]
            finally:
                # Whatever ended the loop early, such as a full disk, must not wait for the rest.
                abandoned.requested = bool(waiting)
