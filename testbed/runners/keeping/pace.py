"""How often to rewrite files whose cost grows with the run."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

_MOST_SHARE = 0.02  # of the time, by the wall clock, so that a CPU limit slows the pace too


class Pace:
    """Something is due every `least_s`, or less often if it would take too much of the time."""

    def __init__(self, least_s: float, first_s: float = 0.0) -> None:
        self._least_s = least_s
        self._due_s = time.monotonic() + first_s

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due_s

    @contextmanager
    def doing(self) -> Iterator[None]:
        """Around the work; sets when it is next due."""
        started_s = time.monotonic()
        try:
            yield
        finally:
            took_s = time.monotonic() - started_s
            self._due_s = started_s + max(self._least_s, took_s / _MOST_SHARE)
