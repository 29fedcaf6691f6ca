"""Times work for the records: by the real clock, or by its counts on a simulated processor."""

import time

from slam_core.work import charged_s


def stopwatch() -> float:
    """Seconds from an arbitrary origin. Compare only readings of one step of one job."""
    return time.perf_counter() if (seconds := charged_s()) is None else seconds


def cpu_stopwatch() -> float:
    """Like `stopwatch`, but it stands still while this thread is not running."""
    return time.thread_time() if (seconds := charged_s()) is None else seconds
