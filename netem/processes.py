"""Child processes that die with their parent, their pipes, and real-time scheduling."""

import ctypes
import os
import pickle
import select
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from netem.errors import NetemError

# Generous, because the tests also run under emulation. It only bounds a hang.
DEADLINE_S = 60.0
_PR_SET_PDEATHSIG = 1
# Where distributions keep tc, ip and ethtool, and which a user's PATH may lack.
_SYSTEM_FOLDERS = ("/usr/local/sbin", "/usr/sbin", "/sbin", "/usr/bin", "/bin")


def tool_path() -> str:
    """The PATH on which system tools are looked for."""
    return os.pathsep.join([*os.get_exec_path(), *_SYSTEM_FOLDERS])


def spawn(argv: Sequence[str], **options: Any) -> subprocess.Popen:
    """Start a process in its own session. The kernel kills it if the calling thread ends."""
    prctl, parent = ctypes.CDLL(None).prctl, os.getpid()

    def die_with_parent() -> None:
        prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
        if os.getppid() != parent:
            os._exit(1)

    options.setdefault("start_new_session", True)
    return subprocess.Popen(argv, preexec_fn=die_with_parent, **options)


def kill(process: subprocess.Popen) -> None:
    """End a process from `spawn` and its process group, and close its pipes."""
    if process.returncode is None:  # not yet reaped, so its id is still its own
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()
        with suppress(subprocess.TimeoutExpired):
            process.wait(DEADLINE_S)
    for pipe in (process.stdin, process.stdout, process.stderr):
        if pipe:
            with suppress(OSError):
                pipe.close()


def python_module(module: str, *arguments: object) -> list[str]:
    """The command that runs one of this package's modules, wherever the package lies."""
    root = str(Path(__file__).resolve().parent.parent)
    code = f"import sys; sys.path.append({root!r}); from {module} import main; main()"
    return [sys.executable, "-P", "-c", code, *map(str, arguments)]


def tell(process: subprocess.Popen, what: str, message: object) -> None:
    """Send a pickled message to a helper's standard input."""
    assert process.stdin is not None
    try:
        pickle.dump(message, process.stdin)
        process.stdin.flush()
    except BrokenPipeError:
        raise failure(process, what) from None


def read_line(process: subprocess.Popen, what: str, timeout_s: float = DEADLINE_S) -> str:
    """The next line of a process's output, or an error that says how `what` failed."""
    assert process.stdout is not None
    deadline_s, line = time.monotonic() + timeout_s, b""
    output = select.poll()
    output.register(process.stdout, select.POLLIN)
    while not line.endswith(b"\n"):
        if not output.poll(1e3 * max(deadline_s - time.monotonic(), 0)):
            raise NetemError(f"{what} did not answer within {timeout_s:.0f} s")
        if not (byte := os.read(process.stdout.fileno(), 1)):
            raise failure(process, what)
        line += byte
    return line.decode().rstrip()


def failure(process: subprocess.Popen, what: str) -> NetemError:
    """The error for a helper that has ended, with the last thing that it said."""
    status = process.wait(DEADLINE_S)
    said = process.stderr.read().decode(errors="replace").strip() if process.stderr else ""
    return NetemError(f"{what} ended with status {status}: {said[-300:] or 'no message'}")


def raise_priority(priority: int = 1) -> None:
    """Run ahead of ordinary processes, so that a busy machine does not bend the link."""
    try:
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(priority))
    except OSError:  # containers, and cgroups without real-time budget
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, 0, -20)


def sleep_until(monotonic_s: float) -> None:
    if (remaining_s := monotonic_s - time.monotonic()) > 0:
        time.sleep(remaining_s)
