"""Counts of work, by which a simulated processor charges time for a step of a job.

The SLAM calls `count` where it does something costly, and `when_done` where it hands a result to
another thread. Outside `metering` the first does nothing and the second acts at once.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeVar

_Item = TypeVar("_Item")


@dataclass
class Work:
    """What one step did: its counts by kind, and the results that it has yet to hand over."""

    prices_s: Mapping[str, float] | None = None  # of one unit of each kind
    counts: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    handovers: list[Callable[[], None]] = field(default_factory=list)

    @property
    def cpu_s(self) -> float | None:
        """What the counts cost, if there are prices."""
        if self.prices_s is None:
            return None
        return sum(self.prices_s[kind] * amount for kind, amount in self.counts.items())

    def hand_over(self) -> None:
        """Let other threads see the results."""
        for action in self.handovers:
            action()


_current: ContextVar[Work | None] = ContextVar("work", default=None)


def count(kind: str, amount: float = 1) -> None:
    """Note work. Each kind has a cost in `testbed/settings/costs.py`."""
    if (work := _current.get()) is not None:
        work.counts[kind] += amount


def charge(seconds: float) -> None:
    """For plug-ins: under `sim`, take this much CPU time of the reference profile."""
    if not 0 <= seconds < float("inf"):
        raise ValueError(f"the time to charge must be finite and not negative, not {seconds}")
    count("declared_s", seconds)


def charged_s() -> float | None:
    """What the current step has cost so far, if it is being charged."""
    return None if (work := _current.get()) is None else work.cpu_s


def when_done(action: Callable[[], None]) -> None:
    """Do something that other threads will see, once the current step's time is up."""
    if (work := _current.get()) is None:
        action()
    else:
        work.handovers.append(action)


class Mailbox(deque[_Item]):
    """A queue to another thread. What a step appends arrives when the step's time is up."""

    def append(self, item: _Item) -> None:
        when_done(lambda: deque.append(self, item))


@contextmanager
def metering(prices_s: Mapping[str, float] | None = None) -> Iterator[Work]:
    """Collect the work of one step. The caller must then call `Work.hand_over`."""
    token = _current.set(work := Work(prices_s))
    try:
        yield work
    finally:
        _current.reset(token)
