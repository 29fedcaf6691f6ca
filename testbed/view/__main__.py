"""The process that `--view` starts. Its standard input ends when the run does."""

import contextlib
import os
import select
import sys
from pathlib import Path

from testbed.errors import RunError
from testbed.system.progress import say


def _take_idle_time_only() -> None:
    """The window inherits it."""
    os.nice(19)
    with contextlib.suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))


if __name__ == "__main__":
    _take_idle_time_only()
    from testbed.view.showing import show

    try:
        show(Path(sys.argv[1]), lambda: bool(select.select([0], [], [], 0)[0]), until_closed=False)
    except (RunError, OSError) as error:
        say(f"warning: the viewer stopped: {error}")
