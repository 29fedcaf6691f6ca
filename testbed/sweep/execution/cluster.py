"""Runs a sweep on a Dask cluster, and brings each run's folder back."""

import io
import logging
import tempfile
import time
import uuid
import zipfile
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from testbed.errors import InputError, RunError
from testbed.sweep.execution.launcher import Job, Launcher
from testbed.sweep.execution.local import Ended
from testbed.sweep.folder import Outcome, SweepFolder
from testbed.system.interrupts import STOP_CHECK_S, Stop
from testbed.system.progress import say

CONNECT_TIMEOUT_S = 15
# A cluster without workers for this long is taken to be gone. The sweep can be resumed.
NO_WORKERS_TIMEOUT_S = 1800
_WORKERS_CHECK_S = 5.0


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """A client of the scheduler."""
    try:
        from distributed import Client
    except ImportError:
        raise RunError("--scheduler needs Dask; in the checkout: pip install '.[dask]'") from None
    # It logs a traceback for each failure that it also raises.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--scheduler {address} is not like tcp://host:8786: {error}") from None
    except OSError as error:
        raise RunError(f"no Dask scheduler answers at {address}: {error}") from None
    try:
        yield client
    finally:
        with suppress(OSError):
            client.close(timeout=CONNECT_TIMEOUT_S)


def cluster_places(client: Any) -> dict[str, int]:
    """How many runs of each network go at once: one on each thread, or one on each machine."""
    threads = _threads(client)
    machines = {urlsplit(address).hostname for address in threads}
    return {"sim": sum(threads.values()), "mininet": len(machines)}


def run_on_cluster(
    jobs: list[Job], folder: SweepFolder, stop: Stop, client: Any
) -> Generator[Ended, None, None]:
    """Dask hands the runs of a worker that dies to another. Closing the client ends the rest."""
    from distributed import KilledWorker, as_completed

    sweep = uuid.uuid4().hex
    names = {f"run-{job.name}-{sweep}": job.name for job in jobs}
    waiting = as_completed(loop=client.loop)
    for place, (key, job) in enumerate(zip(names, jobs, strict=True)):
        waiting.add(client.submit(run_on_worker, job, sweep, key=key, priority=-place))
    watch = _WorkerWatch(client)
    while not (waiting.is_empty() or stop.requested):
        if not waiting.has_ready():
            watch.check()
            time.sleep(STOP_CHECK_S)
            yield None
            continue
        future = next(waiting)
        name = names[future.key]
        try:
            outcome, archive = future.result(timeout=CONNECT_TIMEOUT_S)
        except TimeoutError:  # Its worker died with the result, so Dask is repeating the run.
            waiting.add(future)
            continue
        except CancelledError:
            raise _lost_scheduler() from None
        except KilledWorker:
            outcome, archive = Outcome(status="failed", error="every worker that took it died"), b""
        except Exception as error:  # Whatever the worker raised.
            outcome, archive = Outcome(status="failed", error=f"on its worker: {error!r}"), b""
        future.release()
        folder.clear(name)
        if archive:
            zipfile.ZipFile(io.BytesIO(archive)).extractall(folder.runs)
        yield name, outcome


@lru_cache(maxsize=8)
def _launcher_of(sweep: str) -> Launcher:
    """A worker's launcher for one sweep. The next sweep must load the code as it is by then."""
    return Launcher()


def run_on_worker(job: Job, sweep: str) -> tuple[Outcome, bytes]:
    """The outcome, and the run's folder and log as a zip archive."""
    from distributed import Reschedule, Status, get_worker
    from distributed.worker import thread_state

    worker, key = get_worker(), thread_state.key

    def unwanted() -> bool:
        # Dask cannot interrupt a task, but marks it when no client waits for it any more.
        state = getattr(worker.state.tasks.get(key), "state", "cancelled")
        return state == "cancelled" or worker.status in (Status.closing, Status.closed)

    with tempfile.TemporaryDirectory(prefix="adaptslam-", dir=worker.local_directory) as scratch:
        outcome = _launcher_of(sweep).execute(job, Path(scratch), unwanted)
        packed = io.BytesIO()
        with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for path in Path(scratch).rglob("*"):
                archive.write(path, path.relative_to(scratch))
    if outcome is None:
        raise Reschedule  # The run did not fail; if it is still wanted, another worker takes it.
    return outcome, packed.getvalue()


def _threads(client: Any) -> dict[str, int]:
    """Each worker's number of threads, by its address."""
    if client.status != "running":
        raise _lost_scheduler()
    try:
        return dict(client.nthreads())
    except OSError:
        raise _lost_scheduler() from None


def _lost_scheduler() -> RunError:
    return RunError("the Dask scheduler went away; run the same command again to resume")


class _WorkerWatch:
    """Says when the cluster has no worker, and gives up when that lasts."""

    def __init__(self, client: Any) -> None:
        self._client, self._next_check_s = client, 0.0
        self._empty_since_s: float | None = None

    def check(self) -> None:
        now_s = time.monotonic()
        if self._client.status != "running":
            raise _lost_scheduler()
        if now_s < self._next_check_s:
            return
        self._next_check_s = now_s + _WORKERS_CHECK_S
        if _threads(self._client):
            self._empty_since_s = None
        elif self._empty_since_s is None:
            self._empty_since_s = now_s
            say("The cluster has no workers; waiting for one.")
        elif now_s - self._empty_since_s > NO_WORKERS_TIMEOUT_S:
            raise RunError(f"the cluster had no workers for {NO_WORKERS_TIMEOUT_S // 60} minutes")
