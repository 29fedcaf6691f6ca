"""Runs a sweep on this machine."""

from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import closing

from testbed.sweep.execution.launcher import Job, Launcher
from testbed.sweep.folder import Outcome, SweepFolder
from testbed.system.interrupts import STOP_CHECK_S, Stop

# What a backend yields: a run that ended, or None now and then while none does.
Ended = tuple[str, Outcome] | None


def local_places(at_once: int) -> dict[str, int]:
    """How many runs of each network go at once."""
    return {"sim": at_once, "mininet": 1}


def run_locally(
    jobs: list[Job], folder: SweepFolder, stop: Stop, at_once: int
) -> Generator[Ended, None, None]:
    """The `sim` runs `at_once` at a time, then the `mininet` runs one by one."""
    abandoned, launcher = Stop(), Launcher()

    def stopped() -> bool:
        return stop.requested or abandoned.requested

    def attempt(job: Job) -> Ended:
        if stopped():
            return None
        folder.clear(job.name)
        outcome = launcher.execute(job, folder.runs, stopped)
        return None if outcome is None else (job.name, outcome)

    for network, threads in local_places(at_once).items():
        with closing(launcher), ThreadPoolExecutor(threads) as pool:
            waiting = {pool.submit(attempt, job) for job in jobs if job.network == network}
            try:
                while waiting:
                    done, waiting = wait(waiting, STOP_CHECK_S, FIRST_COMPLETED)
                    yield from [future.result() for future in done] or [None]
            finally:
                # Whatever ended the loop early, such as a full disk, must not wait for the rest.
                abandoned.requested = bool(waiting)
