"""One run of a sweep, in a process of its own so that no failure of it can end the sweep."""

import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomli_w

from testbed.sweep.execution.machine_lock import machine_turn
from testbed.sweep.folder import Outcome
from testbed.system.interrupts import STOP_CHECK_S

# What a run gets, after SIGTERM, to save its results and take down its network.
GRACE_S = 60.0
_INTERRUPTED = 130


def execute(
    name: str, options: Mapping[str, Any], runs: Path, timeout_s: float, stopped: Callable[[], bool]
) -> Outcome | None:
    """Run into `runs/name`, with the log beside it. None if it was stopped before its end."""
    log = runs / f"{name}.log"
    with (
        machine_turn(options["network"] == "mininet", stopped) as turn,
        tempfile.NamedTemporaryFile("wb", prefix="adaptslam-", suffix=".toml") as config,
        log.open("wb") as output,
    ):
        if turn is None:
            return None
        tomli_w.dump(options, config)  # type: ignore[arg-type]
        config.flush()
        started_s = time.monotonic()
        # The run inherits the turn, and so keeps it while it cleans up after a killed sweep.
        process = subprocess.Popen(
            run_command(Path(config.name), runs / name),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
            pass_fds=[turn],
        )
        try:
            while process.poll() is None and time.monotonic() - started_s < timeout_s:
                if stopped():
                    return None
                with suppress(subprocess.TimeoutExpired):
                    process.wait(STOP_CHECK_S)
            timed_out = process.poll() is None
        finally:
            _end(process)
    if process.returncode != 0 and stopped():
        return None
    error = failure_of(process.returncode, runs / name, log.read_text(errors="replace"))
    if error and timed_out:
        error = f"it was ended after {timeout_s:g} s (--timeout)"
    return Outcome(
        status="failed" if error else "complete",
        error=error,
        wall_s=time.monotonic() - started_s,
        host=socket.gethostname(),
    )


def run_command(config: Path, out: Path) -> list[str]:
    # -P: a folder called testbed in the working directory is not ours.
    child = [sys.executable, "-P", "-m", "testbed.sweep.execution.child", str(os.getpid())]
    return [*child, "run", "--config", str(config), "--out", str(out.absolute())]


def _end(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    try:
        process.wait(GRACE_S)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def failure_of(exit_status: int, folder: Path, output: str) -> str | None:
    """Why a run did not complete, from its summary or else from what it printed."""
    summary = {}
    with suppress(OSError, ValueError):
        summary = json.loads((folder / "summary.json").read_bytes())
    if summary.get("status") == "complete":
        return None
    if summary.get("error"):
        return str(summary["error"])
    if exit_status < 0:
        return f"it was ended by a signal: {signal.strsignal(-exit_status)}"
    if exit_status == _INTERRUPTED:
        return "it was interrupted from outside"
    text = output.strip()
    _, marker, message = f"\n{text}".rpartition("\nerror: ")
    last = message if marker else text.rpartition("\n")[2]
    return last[:1000] or f"exit status {exit_status}, and no summary"
