"""One run of a sweep, in a process of its own so that no failure of it can end the sweep."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.results.schema import RunSummary, load_summary
from testbed.sweep.execution.fork_server import IDLE_S, Request
from testbed.sweep.execution.machine_lock import machine_turn
from testbed.sweep.folder import Outcome
from testbed.system.interrupts import STOP_CHECK_S

# What a run gets, after SIGTERM, to save its results and take down its network.
GRACE_S = 60.0
# -P: a folder called testbed in the working directory is not ours.
SERVER_COMMAND = [sys.executable, "-P", "-m", "testbed.sweep.execution.fork_server"]
_INTERRUPTED = 130


@dataclass(frozen=True)
class Job:
    """A run to make. `report` and `check_footage` are as for `run_experiment`."""

    name: str
    options: dict[str, Any]
    timeout_s: float
    report: bool
    check_footage: bool

    @property
    def network(self) -> str:
        return self.options["network"]


class _Server:
    """The sweep's end of a fork server, which makes one run at a time."""

    def __init__(self, log: int) -> None:
        self._connection, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                [*SERVER_COMMAND, str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                pass_fds=[theirs.fileno()],
            )
        self._replied_s = time.monotonic()
        self.status: int | None = None  # the exit status of the last run, once it has ended

    @property
    def is_ready(self) -> bool:
        """Whether it is alive, and far from ending for lack of requests."""
        idle_s = time.monotonic() - self._replied_s
        return self._process.poll() is None and idle_s < IDLE_S / 2

    def start(self, request: Request, log: int, turn: int) -> None:
        self.status, line = None, f"{json.dumps(request)}\n".encode()
        self._connection.settimeout(GRACE_S)
        with suppress(ConnectionError):  # it has died, which `wait` finds
            socket.send_fds(self._connection, [line[:1]], [log, turn])
            self._connection.sendall(line[1:])

    def wait(self, timeout_s: float) -> None:
        """Wait at most this long for the run to end."""
        self._connection.settimeout(timeout_s)
        try:
            reply = self._connection.recv(16)
        except TimeoutError:
            return
        except ConnectionError:
            reply = b""
        self.status = int(reply) if reply else self._process.wait()
        self._replied_s = time.monotonic()

    def close(self) -> None:
        """End the server, after giving a run that is still going the time to save."""
        self._process.terminate()
        if self.status is None:
            self.wait(GRACE_S)
        if self.status is None:
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self.status = -signal.SIGKILL
        self._connection.close()
        self._process.kill()
        self._process.wait()


class Launcher:
    """Makes the runs of one sweep, from any number of threads, and reuses their fork servers."""

    def __init__(self) -> None:
        self._idle: list[_Server] = []

    def execute(self, job: Job, runs: Path, stopped: Callable[[], bool]) -> Outcome | None:
        """Run into `runs/NAME`, with the log beside it. None if it was stopped before its end."""
        folder, log = runs / job.name, runs / f"{job.name}.log"
        # Under mininet the SLAM runs in further processes, and macOS's libraries forbid a fork.
        fork = job.network == "sim" and sys.platform == "linux"
        request = asdict(replace(job, options=job.options | {"out": str(folder.absolute())}))
        with machine_turn(job.network == "mininet", stopped) as turn, log.open("wb") as output:
            if turn is None:
                return None
            started_s = time.monotonic()
            server = (self._take_idle() if fork else None) or _Server(output.fileno())
            try:
                # The run shares the turn, and so keeps it while it cleans up after a killed sweep.
                server.start(request | {"fork": fork}, output.fileno(), turn)
                while server.status is None and time.monotonic() - started_s < job.timeout_s:
                    if stopped():
                        return None
                    server.wait(STOP_CHECK_S)
                timed_out = server.status is None
            finally:
                if (status := server.status) is not None and server.is_ready:
                    self._idle.append(server)
                else:
                    server.close()
                    status = server.status or 0
        if status != 0 and stopped():
            return None
        error = failure_of(status, folder, log.read_text(errors="replace"))
        if error and timed_out:
            error = f"it was ended after {job.timeout_s:g} s (--timeout)"
        return Outcome(
            status="failed" if error else "complete",
            error=error,
            wall_s=time.monotonic() - started_s,
            host=socket.gethostname(),
        )

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()

    def _take_idle(self) -> _Server | None:
        with suppress(IndexError):
            while not (server := self._idle.pop()).is_ready:
                server.close()
            return server
        return None


def failure_of(exit_status: int, folder: Path, output: str) -> str | None:
    """Why a run did not complete, from its summary or else from what it printed."""
    summary = RunSummary()
    with suppress(InputError):
        summary = load_summary(folder)
    if summary.status == "complete":
        return None
    if summary.error:
        return summary.error
    if exit_status < 0:
        return f"it was ended by a signal: {signal.strsignal(-exit_status)}"
    if exit_status == _INTERRUPTED:
        return "it was interrupted from outside"
    text = output.strip()
    _, marker, message = f"\n{text}".rpartition("\nerror: ")
    last = message if marker else text.rpartition("\n")[2]
    return last[:1000] or f"exit status {exit_status}, and no summary"
