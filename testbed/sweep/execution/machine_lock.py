"""Gives a `mininet` run the machine to itself, among the runs of all sweeps and workers on it."""

import fcntl
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_RETRY_S = 0.1


@contextmanager
def machine_turn(alone: bool, stopped: Callable[[], bool]) -> Iterator[int | None]:
    """Wait for a turn. Gives the descriptor that holds it, or None if `stopped` came first.

    It is a readers-writer lock with a turnstile (the gate), without which overlapping `sim` runs
    could starve a `mininet` run. The kernel frees both locks when their holder dies.
    """
    with ExitStack() as stack:
        gate, turn = (stack.enter_context(_opened(name)) for name in ("gate", "turn"))
        mode = fcntl.LOCK_EX if alone else fcntl.LOCK_SH
        granted = _wait(gate, fcntl.LOCK_EX, stopped) and _wait(turn, mode, stopped)
        fcntl.flock(gate, fcntl.LOCK_UN)
        yield turn if granted else None


@contextmanager
def _opened(name: str) -> Iterator[int]:
    # Not TMPDIR, which differs between the users of one machine.
    path = Path(os.environ.get("ADAPTSLAM_LOCK_DIR") or "/tmp") / f"adaptslam-sweep-{name}.lock"
    with suppress(FileExistsError):
        made = os.open(path, os.O_RDONLY | os.O_CREAT | os.O_EXCL, 0o644)
        os.fchmod(made, 0o644)
        os.close(made)
    descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _wait(descriptor: int, mode: int, stopped: Callable[[], bool]) -> bool:
    while not stopped():
        try:
            fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
        except BlockingIOError:
            time.sleep(_RETRY_S)
        else:
            return True
    return False
