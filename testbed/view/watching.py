"""`--view`: a process beside the run that follows its files. The run never waits for it."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from testbed.system.progress import say
from testbed.view.window import check_window


def check_can_watch(wanted: bool) -> None:
    """Refuse `--view` before the run starts, if it could not work."""
    if wanted:
        check_window()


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
            [sys.executable, "-m", "testbed.view", str(folder.absolute())],
            stdin=theirs, stdout=subprocess.DEVNULL, process_group=0,
        )  # fmt: skip
    finally:
        os.close(theirs)
    return ours
