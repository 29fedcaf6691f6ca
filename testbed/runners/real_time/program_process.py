"""Runs a user's program on a host, and answers the runner as our own device or edge would.

The program gets a PID namespace of its own, so that nothing that it starts outlives the run.
"""

import contextlib
import ctypes
import json
import os
import resource
import signal
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import psutil

from testbed.runners.real_time.control import Supervisor
from testbed.system.interrupts import Stop
from testbed.system.paths import make_folder

_CLONE_NEWPID = 0x20000000
_POLL_S = 0.02
# An edge is ready once it listens. One that never does is ready when it has been idle so long.
_IDLE_AT_START_S, _MOST_START_S = 3.0, 600.0
# After the devices it may finish its work, and then answer SIGTERM.
_IDLE_AT_END_S, _MOST_END_S, _TERMINATING_S = 0.5, 30.0, 10.0


class _Program:
    def __init__(self, words: list[str], environment: dict[str, str], folder: Path) -> None:
        if ctypes.CDLL(None, use_errno=True).unshare(_CLONE_NEWPID):
            raise OSError(ctypes.get_errno(), "cannot make a PID namespace")
        # The namespace's first process. It ends with this one, and the kernel then ends the rest.
        self._first = subprocess.Popen(
            ["cat"],
            stdin=subprocess.PIPE,
            preexec_fn=lambda: signal.signal(signal.SIGCHLD, signal.SIG_IGN),
        )
        self._log = make_folder(folder) / "stderr.log"
        with (folder / "stdout.log").open("ab") as output, self._log.open("ab") as errors:
            self._process = subprocess.Popen(
                ["unshare", "--mount-proc", "--", *words],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=errors,
                env=environment,
                start_new_session=True,
            )

    @property
    def has_ended(self) -> bool:
        return self._process.poll() is not None

    @property
    def has_failed(self) -> bool:
        return bool(self._process.poll())

    def wait(
        self, condition: Callable[[], bool], most_s: float, idle_s: float | None = None
    ) -> None:
        """Until it ends, the condition holds, or it has used no CPU for `idle_s`."""
        began_s = busy_s = time.monotonic()
        used_s = 0.0
        while (
            not (self.has_ended or condition()) and (now_s := time.monotonic()) < began_s + most_s
        ):
            if idle_s is not None:
                if (total_s := self.cpu_s()) > used_s + _POLL_S:
                    used_s, busy_s = total_s, now_s
                if now_s > busy_s + idle_s:
                    return
            time.sleep(_POLL_S if idle_s is None else 5 * _POLL_S)

    def end(self) -> dict[str, Any]:
        """End what is left. Returns the summary's figures, and an error if it failed by itself."""
        error = self._failure() if self.has_failed else None
        for number in (signal.SIGTERM, signal.SIGKILL):
            if not self.has_ended:
                os.killpg(self._process.pid, number)
                self.wait(lambda: False, _TERMINATING_S)
        cpu_s = self.cpu_s()
        peak_kb = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
        self._first.communicate()
        # A child's peak starts at that of its parent, so a smaller one cannot be told.
        is_known = peak_kb > 1.1 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return {"error": error, "cpu_s": cpu_s, "peak_rss_mb": peak_kb / 1024 if is_known else None}

    def _failure(self) -> str:
        status = self._process.returncode
        how = f"ended with status {status}" if status > 0 else f"was ended by signal {-status}"
        with self._log.open("rb") as log:
            log.seek(max(log.seek(0, os.SEEK_END) - 300, 0))
            said = log.read().decode(errors="replace").strip().rpartition("\n")[2]
        where = f"{self._log.parent.name}/{self._log.name}"
        return f"its program {how}{f' ({said})' if said else ''}; see {where}"

    def cpu_s(self) -> float:
        """Of its running processes, and of those that were waited for."""
        total_s = sum(psutil.Process().cpu_times()[2:4])
        for each in psutil.Process().children(recursive=True):
            with contextlib.suppress(psutil.Error):
                total_s += sum(each.cpu_times()[:4])
        return float(total_s)


def _listening() -> set[str]:
    """This host's listening TCP sockets and unconnected UDP ones."""
    found = set()
    for name, state in (("tcp", "0A"), ("tcp6", "0A"), ("udp", "07"), ("udp6", "07")):
        with contextlib.suppress(OSError):
            rows = map(str.split, Path("/proc/self/net", name).read_text().splitlines())
            found |= {name + row[1] for row in rows if row[3] == state}
    return found


def main() -> None:
    """The input's first line is `program_order`, sent once this process is under its limits."""
    with open(0, "rb", buffering=0, closefd=False) as orders:
        if not (line := orders.readline()):
            return
    order, supervisor, stop = json.loads(line), Supervisor(), Stop()
    supervisor.obey(stop)
    arguments = order["words"], order["environment"], Path(order["folder"])
    if order["is_edge"]:
        before, program = _listening(), _Program(*arguments)
        program.wait(
            lambda: stop.requested or bool(_listening() - before), _MOST_START_S, _IDLE_AT_START_S
        )
        loading_s = program.cpu_s()
        if not program.has_failed:
            supervisor.report("ready")
            while not stop.requested:
                time.sleep(_POLL_S)
            program.wait(lambda: False, _MOST_END_S, _IDLE_AT_END_S)
        result = program.end()
        result["cpu_s"] = max(result["cpu_s"] - loading_s, 0.0)
        result["error"] = result["error"] and f"the edge: {result['error']}"
    else:
        if (start_s := supervisor.wait_for_start(stop)) is None:
            return
        while not stop.requested and (early_s := start_s - time.monotonic()) > 0:
            time.sleep(min(early_s, _POLL_S))
        if stop.requested:
            return
        program = _Program(*arguments)
        program.wait(lambda: stop.requested, float("inf"))
        has_finished, duration_s = program.has_ended, time.monotonic() - start_s
        supervisor.report("over")
        result = program.end() | {"duration_s": duration_s}
        result["status"] = (
            "failed" if result["error"] else "complete" if has_finished else "interrupted"
        )
    supervisor.report("done", result=result)


if __name__ == "__main__":
    main()
