"""`adaptslam`, as a process that ends with its parent: child.py PARENT_PID ARGUMENTS..."""

import os
import signal
import sys
import threading
import time

_CHECK_S = 0.2


def _watch(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_CHECK_S)
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    from testbed.cli import main

    threading.Thread(target=_watch, args=(int(sys.argv.pop(1)),), daemon=True).start()
    main()
