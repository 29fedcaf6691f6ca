"""`--view`: a process beside the run that follows its files. The run never waits for it."""

import contextlib
import os
import select
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from testbed.errors import RunError
from testbed.system.progress import say


@contextlib.contextmanager
def watching(folder: Path, wanted: bool) -> Iterator[None]:
    """Show the run whose settings are in `folder` until the block ends; the window then stays."""
    with contextlib.ExitStack() as stack:
        if wanted:
            try:
                stack.callback(os.close, _start(folder))
            except OSError as error:
                say(f"warning: the run goes on without a viewer: {error}")
        yield


def _start(folder: Path) -> int:
    """Returns the end of a pipe, by whose closing the viewer learns that the run is over."""
    theirs, ours = os.pipe()
    try:
        # In a group of its own, Ctrl-C stops the run and leaves what it did on the screen.
        subprocess.Popen(
            [sys.executable, "-m", __name__, str(folder.absolute())],
            stdin=theirs, stdout=subprocess.DEVNULL, process_group=0,
        )  # fmt: skip
    finally:
        os.close(theirs)
    return ours


def _follow(folder: Path) -> None:
    """The viewer's process. Its standard input ends when the run does."""
    os.nice(19)  # The window inherits both priorities.
    with contextlib.suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    from testbed.view.showing import show

    try:
        show(folder, lambda: bool(select.select([0], [], [], 0)[0]), until_closed=False)
    except (RunError, OSError) as error:
        say(f"warning: the viewer stopped: {error}")


if __name__ == "__main__":
    _follow(Path(sys.argv[1]))
