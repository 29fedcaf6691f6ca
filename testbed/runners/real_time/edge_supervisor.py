"""Runs the edge's process under `mininet`: crashes it on schedule, and restarts it when it dies."""

import contextlib
import math
import time
from collections.abc import Callable
from typing import Any

import psutil

from netem.cgroups import ControlGroup
from netem.emulated.contention import RunQueueWait
from testbed.results.summary import ENDED_BEFORE_CRASH, ENDED_BEFORE_RESTART
from testbed.runners.real_time.control import Child
from testbed.system.usage import peak_rss_mb

_MOST_UNPLANNED_RESTARTS = 3


class EdgeSupervisor:
    """The edge of one run. `child` is its latest process, and its figures add up over all of them.

    A process is limited and measured from when it is ready, which leaves out loading its kernels.
    """

    def __init__(
        self, launch: Callable[[], Child], group: ControlGroup | None, warnings: list[str]
    ) -> None:
        self.child = launch()
        self.restarts = 0
        self._launch, self._group, self._warnings = launch, group, warnings
        self._crash_s = self._restart_s = math.inf  # by time.monotonic()
        self._has_crashed = False  # on schedule, and is not yet restarted
        self._unplanned_restarts = 0
        self._ready_cpu_s: float | None = None  # None unless `child` is serving
        self._down_since_s: float | None = None
        self._waits: list[RunQueueWait] = []
        self._earlier_cpu_s = self._downtime_s = self._peak_rss_mb = 0.0

    def schedule_crash(self, crash_s: float, restart_s: float) -> None:
        self._crash_s, self._restart_s = crash_s, restart_s

    @property
    def due_s(self) -> float:
        """When `step` has to crash or restart the edge."""
        return self._restart_s if self._has_crashed else self._crash_s

    def step(self) -> None:
        """Act on the schedule, and on what the process has done since the last step."""
        now_s, child = time.monotonic(), self.child
        if child.has_ended:
            self._note_death(now_s)
            if self._has_crashed and now_s >= self._restart_s:
                self._restart()
            elif not self._has_crashed and self._unplanned_restarts < _MOST_UNPLANNED_RESTARTS:
                self._unplanned_restarts += 1
                self._warnings.append(f"the edge {child.describe_exit()}; it was restarted.")
                self._restart()
        elif child.is_ready and self._ready_cpu_s is None:
            self._note_ready(now_s)
        if now_s >= self._crash_s:
            self.sample()
            self._crash_s, self._has_crashed = math.inf, True
            self.child.kill()

    def sample(self) -> None:
        """Read the counters that end with the process."""
        if self._ready_cpu_s is not None:
            self._waits[-1].sample()
            self._peak_rss_mb = max(self._peak_rss_mb, peak_rss_mb(self.child.process.pid) or 0.0)

    def cancel_schedule(self) -> None:
        """The run is over. An edge that is down restarts at the next step, to write its maps."""
        if self._has_crashed:
            self._warnings.append(ENDED_BEFORE_RESTART)
        elif self._crash_s < math.inf:
            self._warnings.append(ENDED_BEFORE_CRASH)
        self._crash_s, self._restart_s = math.inf, -math.inf

    @property
    def is_restarting(self) -> bool:
        """Whether another process is about to serve."""
        return self._has_crashed or (self._down_since_s is not None and not self.child.has_ended)

    def figures(self) -> dict[str, Any]:
        """The summary's `edge`, once the last process has ended."""
        last = self.child.result or {}
        cpu_s, peak_mb = last.get("cpu_s"), last.get("peak_rss_mb")
        if self.restarts:
            cpu_s = self._earlier_cpu_s + (cpu_s or 0.0)
            peak_mb = max(self._peak_rss_mb, peak_mb or 0.0) or None
        waits_s = [each.total_s for each in self._waits if each.total_s is not None]
        return {
            "cpu_s": cpu_s,
            "peak_rss_mb": peak_mb,
            "refused_messages": last.get("refused_messages"),
            "restarts": self.restarts,
            "downtime_s": self._downtime_s,
            "run_queue_wait_s": sum(waits_s) if waits_s else None,
        }

    def _note_ready(self, now_s: float) -> None:
        if self._group:
            self._group.add(self.child.process.pid)
        self._ready_cpu_s = self._cpu_s()
        self._waits.append(RunQueueWait(self.child.process.pid))
        if self._down_since_s is not None:
            self._downtime_s += now_s - self._down_since_s
        self._down_since_s = None

    def _note_death(self, now_s: float) -> None:
        if self._ready_cpu_s is not None:
            self._earlier_cpu_s += max(self._cpu_s() - self._ready_cpu_s, 0.0)
            self._ready_cpu_s, self._down_since_s = None, now_s

    def _restart(self) -> None:
        self.child.exit_status()  # Its port and its folder are free only once it has exited.
        self.restarts += 1
        self._has_crashed = False
        self.child = self._launch()

    def _cpu_s(self) -> float:
        """Also of a dead process, until it is reaped."""
        with contextlib.suppress(psutil.Error):
            times = psutil.Process(self.child.process.pid).cpu_times()
            return float(times.user + times.system)
        return 0.0
