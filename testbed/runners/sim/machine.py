"""A simulated computer, on which a step of a job takes the time that its counts of work cost."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

from netem.sim.processor import Processor
from slam_core.work import metering
from testbed.settings.costs import COLD_START, COSTS_US, GIL_SHARE
from testbed.settings.profile import Profile

_Result = TypeVar("_Result")


class Machine:
    """A step's code runs when the step starts, and its results appear when its time is up.

    Without a profile, steps take no time. Unless `is_metered` they are then not even counted, and
    the records get the times that the host really took.
    """

    def __init__(
        self, profile: Profile | None = None, cpu: float | None = None, is_metered: bool = False
    ) -> None:
        self.profile, self.cpu = profile, cpu if profile else None
        self.is_metered = is_metered or profile is not None
        speed = profile.speed if profile else math.inf
        self._prices_s = {kind: cost_us * 1e-6 / speed for kind, cost_us in COSTS_US.items()}
        self.was_charged = False  # by a plug-in
        self._busy: set[object] = set()
        cores = max(profile.cores if profile else 1, math.ceil(cpu or 1))
        self.processor = Processor(cores, self.cpu, GIL_SHARE, COLD_START)

    def is_free(self, thread: object) -> bool:
        """Whether the thread has no step under way."""
        return thread not in self._busy

    def run(
        self,
        thread: object,
        step: Callable[[], _Result],
        then: Callable[[_Result], None] = lambda _: None,
    ) -> None:
        """Start a step in a free thread. `then` gets its result once its time is up."""
        if not self.is_metered:
            then(step())
            return
        with metering(self._prices_s) as work:
            result = step()
        self.was_charged |= "declared_s" in work.counts

        def finish() -> None:
            self._busy.discard(thread)
            work.hand_over()
            then(result)

        if cpu_s := work.cpu_s:
            self._busy.add(thread)
            self.processor.start(cpu_s, finish)
        else:
            finish()

    def abandon(self) -> None:
        """The process was killed: the steps under way never end."""
        self._busy.clear()
        self.processor.clear()

    def figures(self) -> dict[str, Any]:
        """Keys of the summary; none if the host's own times stand."""
        processor = self.processor
        if not self.is_metered:
            return {}
        return {
            "cpu_s": processor.busy_s,
            "run_queue_wait_s": processor.waited_s,
            "cpu_limit": self.cpu,
            "throttled_s": None if self.cpu is None else processor.throttled_s,
        }
