"""A fork server: it loads the libraries and kernels once, and forks a process for each run.

The server never runs any SLAM or plug-in itself, so each run starts from the same state and none
can harm another. Its argument is the descriptor of a socket. A request on it is a line of JSON with
two descriptors, the run's log and its turn on the machine; the reply is the run's exit status.
"""

import gc
import importlib
import json
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

# A server that gets no request for this long ends, and frees its memory.
IDLE_S = 120.0
# Between them, these import nearly all that a run does.
_PRELOADED = (
    "slam_device.offloading.keyframes",
    "slam_device.slam",
    "slam_edge.slam",
    "testbed.cli",
    "testbed.diagnosis.run",
    "testbed.experiment.run",
    "testbed.render.built_in",
    "testbed.results.summary_scores",
    "testbed.runners.sim.runner",
    "testbed.traces.store",
)

Request = dict[str, Any]


def serve(preload: Callable[[Request], None], run: Callable[[Request], None]) -> None:
    """Answer requests. One whose `fork` is false is run in this process, and is the last."""
    connection = socket.socket(fileno=int(sys.argv[1]))
    connection.set_inheritable(False)
    while received := _receive(connection):
        request, log, turn = received
        for stream in (sys.stdout, sys.stderr):
            os.dup2(log, stream.fileno())
        os.close(log)
        if request["fork"]:
            preload(request)
            if (status := _fork_and_wait()) is not None:
                os.close(turn)
                with suppress(OSError):
                    connection.sendall(str(status).encode())
                continue
        threading.Thread(target=_end_with_the_sweep, args=(connection,), daemon=True).start()
        run(request)
        return


def _receive(connection: socket.socket) -> tuple[Request, int, int] | None:
    connection.settimeout(IDLE_S)
    try:
        line, descriptors, _, _ = socket.recv_fds(connection, 1, 2)
        with connection.makefile("rb") as rest:
            line += rest.readline()
    except OSError:
        return None
    connection.settimeout(None)
    return (json.loads(line), descriptors[0], descriptors[1]) if line.endswith(b"\n") else None


def _fork_and_wait() -> int | None:
    """None in the child. The parent passes SIGTERM on to it, and gets its exit status."""
    sys.stdout.flush()
    gc.freeze()  # or the child's collections would copy every page
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    if child := os.fork():
        previous = signal.signal(signal.SIGTERM, lambda number, _: os.kill(child, number))
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
    if not child:
        return None
    os.waitid(os.P_PID, child, os.WEXITED | os.WNOWAIT)  # its id stays its own until it is reaped
    signal.signal(signal.SIGTERM, previous)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def _end_with_the_sweep(connection: socket.socket) -> None:
    """The sweep sends nothing during a run, so the read ends only when the sweep does."""
    with suppress(OSError):
        connection.recv(1)
    os.kill(os.getpid(), signal.SIGTERM)


def _preload(request: Request) -> None:
    from testbed.results.commit import running_commit
    from testbed.runners.compiling import warm_up_all
    from testbed.settings.model import make_settings
    from testbed.system.progress import say

    running_commit()  # cached, so that runs record the code that was loaded
    for module in _PRELOADED:
        importlib.import_module(module)
    warm_up_all(make_settings(request["options"]).each_device, say)


def _run(request: Request) -> None:
    from testbed.cli import EXIT_FAILED, EXIT_INTERRUPTED, as_program
    from testbed.experiment.run import run_experiment
    from testbed.settings.model import make_settings

    with as_program():
        summary = run_experiment(
            make_settings(request["options"]),
            report=request["report"],
            check_footage=request["check_footage"],
        )
    sys.exit({"complete": 0, "interrupted": EXIT_INTERRUPTED}.get(summary["status"], EXIT_FAILED))


if __name__ == "__main__":
    from testbed.system.threads import use_one_thread

    use_one_thread()
    serve(_preload, _run)
