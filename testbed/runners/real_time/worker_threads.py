"""Runs jobs by the real clock, each in a thread of its own."""

import threading
import time
from collections.abc import Callable, Sequence

from slam_core.jobs import Job
from testbed.system.interrupts import STOP_CHECK_S

# How long a process that is stopping waits for optimisations that are under way.
JOIN_S = 30.0


class WorkerThreads:
    """A thread for each job of one device. An error in one stops all, and is passed to `fail`.

    `after` is called in a job's thread each time it has woken, and told whether it had work.
    """

    def __init__(
        self,
        jobs: Sequence[Job],
        clock: Callable[[], float],
        after: Callable[[Job, bool], None],
        fail: Callable[[Exception], None],
    ) -> None:
        self._clock, self._after, self._fail = clock, after, fail
        self._is_stopped = False
        self._cpu_s = dict.fromkeys(map(id, jobs), 0.0)
        self._wakes = [(job, threading.Event()) for job in jobs]
        self._threads = [
            threading.Thread(target=self._work, args=each, daemon=True) for each in self._wakes
        ]
        for thread in self._threads:
            thread.start()

    @property
    def cpu_s(self) -> float:
        """The CPU time that its threads have used."""
        return sum(self._cpu_s.values())

    def wake(self) -> None:
        """Call after anything that may have given a job work."""
        for job, wake in self._wakes:
            if job.due_s <= self._clock() + STOP_CHECK_S:
                wake.set()

    def stop(self) -> None:
        """Let no job begin more work."""
        self._is_stopped = True
        for _, wake in self._wakes:
            wake.set()

    def join(self, deadline_s: float) -> bool:
        """Wait until `time.monotonic` reads `deadline_s`; False if a job is still at work."""
        for thread in self._threads:
            thread.join(max(0.0, deadline_s - time.monotonic()))
        return not any(thread.is_alive() for thread in self._threads)

    def _work(self, job: Job, wake: threading.Event) -> None:
        try:
            while not (job.finished or self._is_stopped):
                wake.wait(max(0.0, min(job.due_s - self._clock(), STOP_CHECK_S)))
                wake.clear()
                has_work = job.due_s <= self._clock() and not self._is_stopped
                if has_work:
                    job.work(self._clock())
                    self.wake()
                self._after(job, has_work)
                self._cpu_s[id(job)] = time.thread_time()
        except Exception as error:  # One device's map must not take the others down.
            self.stop()
            self._fail(error)
