"""A processor on a virtual clock, shared by the threads of one process."""

import functools
import heapq
import itertools
import math
from collections.abc import Callable

# Linux grants a quota anew in each period, and notices that it is spent only at a scheduler tick.
PERIOD_S = 0.01
TICK_S = 0.004


class Processor:
    """Processor sharing: all runnable threads advance at the same rate, each on at most one core.

    A `quota`, in cores, limits them together as CFS bandwidth control does. It is a token bucket,
    which gives the mean over the phases of the period, so a short task runs at full speed.
    A thread holds a common lock (Python's GIL) for `locked_share` of its time. While the group
    is being throttled, its work takes 1 + `cold_start` * (1 - `quota`) times the CPU time.
    """

    def __init__(
        self,
        cores: float = math.inf,
        quota: float | None = None,
        locked_share: float = 0.0,
        cold_start: float = 0.0,
    ) -> None:
        self.busy_s = 0.0  # CPU time, summed over the threads
        self.waited_s = 0.0  # runnable but not running, summed over the threads
        self.throttled_s = 0.0  # the part of `waited_s` that is due to the quota
        self.next_done_s = math.inf
        self._cores, self._locked_share = cores, locked_share
        self._quota = math.inf if quota is None else quota
        self._depth_s = 0.0 if quota is None else _bucket_depth_s(quota)
        self._tokens_s = self._depth_s
        self._slowdown = 1 + cold_start * max(1 - self._quota, 0.0)
        self._now_s = 0.0
        self._service_s = 0.0  # the CPU time of a thread that had been runnable all along
        self._tasks: list[tuple[float, int, Callable[[], None]]] = []  # a heap
        self._order = itertools.count()

    def start(self, cpu_s: float, on_done: Callable[[], None]) -> None:
        """Add a task at the time of the last `advance`."""
        heapq.heappush(self._tasks, (self._service_s + cpu_s, next(self._order), on_done))
        self._forecast()

    def advance(self, now_s: float) -> None:
        """Move the clock on, and call back each task that ends by then."""
        while self.next_done_s <= now_s:
            self._run_until(self.next_done_s)
            self._service_s, _, on_done = heapq.heappop(self._tasks)
            self._forecast()
            on_done()
        self._run_until(now_s)

    def clear(self) -> None:
        """Drop all tasks, without calling them back."""
        self._tasks.clear()
        self._forecast()

    def _rates(self) -> tuple[float, float, float]:
        """The cores in use while tokens last, those in use afterwards, and how long they last."""
        free = min(_unblocked(len(self._tasks), self._locked_share), self._cores)
        if free <= self._quota:
            return free, free, math.inf
        return free, self._quota, self._tokens_s / (free - self._quota)

    def _forecast(self) -> None:
        if not self._tasks:
            self.next_done_s = math.inf
            return
        free, limited, burst_s = self._rates()
        needed_s = max(self._tasks[0][0] - self._service_s, 0.0) * len(self._tasks)
        burst_s = min(burst_s, needed_s / free)
        rest_s = max(needed_s - burst_s * free, 0.0) * self._slowdown / limited
        self.next_done_s = self._now_s + burst_s + rest_s

    def _run_until(self, now_s: float) -> None:
        if (span_s := now_s - self._now_s) <= 0:
            return
        free, limited, burst_s = self._rates()
        limited_s = max(span_s - burst_s, 0.0)
        throttled_s = (free - limited) * limited_s
        used_s = free * span_s - throttled_s
        self._tokens_s = min(max(self._tokens_s + self._quota * span_s - used_s, 0), self._depth_s)
        wasted_s = limited * limited_s * (1 - 1 / self._slowdown)
        self._service_s += (used_s - wasted_s) / max(len(self._tasks), 1)
        self.busy_s += used_s
        self.waited_s += len(self._tasks) * span_s - used_s
        self.throttled_s += throttled_s
        self._now_s = now_s


def _bucket_depth_s(quota: float) -> float:
    """A rested group runs unthrottled for a period's quota, and on average half a tick more.

    Tokens come in meanwhile, so the bucket holds less than that.
    """
    threads = math.floor(quota) + 1
    return (quota * PERIOD_S + TICK_S / 2) * (1 - quota / threads)


@functools.cache
def _unblocked(threads: int, locked_share: float) -> float:
    """How many threads run on average, if all want to: mean value analysis of the lock's queue."""
    if threads <= 1 or not locked_share:
        return threads
    queued = running = 0.0
    for count in range(1, threads + 1):
        at_lock = locked_share * (1 + queued)
        running = count / (1 - locked_share + at_lock)
        queued = running * at_lock
    return running
