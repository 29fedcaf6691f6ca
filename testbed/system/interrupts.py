"""Turns Ctrl-C and SIGTERM into a request, so that a run can save what it has and clean up."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Stop:
    """A flag that any thread or signal handler may set. Every wait that reads it is short."""

    requested = False


# The longest that any loop waits before it looks at its `Stop` again.
STOP_CHECK_S = 0.25


@contextmanager
def stop_on_signals() -> Iterator[Stop]:
    """A `Stop` that signals set. Repeats change nothing: sudo can deliver one Ctrl-C twice."""
    stop = Stop()

    def request(number: int, frame: object) -> None:
        stop.requested = True

    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        numbers.append(signal.SIGHUP)
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    previous = {number: signal.signal(number, request) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
