"""A sweep's progress and time left, on standard error."""

import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import timedelta
from itertools import chain
from statistics import fmean
from types import TracebackType

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from testbed.sweep.folder import Outcome
from testbed.system.progress import say

# Off a terminal, the longest silence before a line says that the sweep is still alive.
_SILENCE_S = 60.0


class Forecast:
    """Expects each run to last as long as the ended ones of its network did on average.

    `networks` has each run still to do, and `at_once` tells how many of each network run together.
    """

    def __init__(
        self, networks: Mapping[str, str], at_once: Callable[[], Mapping[str, int]]
    ) -> None:
        self._waiting, self._at_once = dict(networks), at_once
        self._took_s: dict[str, list[float]] = {network: [] for network in networks.values()}
        self.left_s: float | None = None  # from when the last run ended

    def ended(self, name: str, wall_s: float) -> None:
        self._took_s[self._waiting.pop(name)].append(wall_s)
        left_s = 0.0
        for network, count in Counter(self._waiting.values()).items():
            mean_s = fmean(self._took_s[network] or chain(*self._took_s.values()))
            left_s += mean_s * count / max(1, min(self._at_once()[network], count))
        self.left_s = left_s


class SweepProgress:
    """A line for each run that ends and, on a terminal, a bar."""

    def __init__(self, total: int, done: int, forecast: Forecast) -> None:
        self._total, self._done, self._failed, self._forecast = total, done, 0, forecast
        self._started_s = self._ended_s = self._spoke_s = time.monotonic()
        console = Console(stderr=True)
        self._bar = Progress(
            BarColumn(bar_width=20),
            TextColumn("{task.description}", markup=False),
            console=console,
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            disable=not console.is_terminal,
        )
        self._task = self._bar.add_task("", total=total, completed=done)

    def __enter__(self) -> "SweepProgress":
        self._bar.start()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if not self._bar.disable:
            self._quietly(self._bar.stop)

    def ended(self, name: str, outcome: Outcome) -> None:
        self._done += 1
        self._failed += outcome.status == "failed"
        self._forecast.ended(name, outcome.wall_s)
        self._ended_s = self._spoke_s = time.monotonic()
        how = f"failed: {outcome.error}" if outcome.error else f"took {_clock(outcome.wall_s)}"
        say(f"[{self._state()}] {name} {how}")

    def tick(self) -> None:
        if not self._bar.disable:
            self._bar.update(self._task, completed=self._done, description=self._state())
            self._quietly(self._bar.refresh)
        elif time.monotonic() - self._spoke_s > _SILENCE_S:
            self._spoke_s = time.monotonic()
            say(f"[{self._state()}] running")

    def _state(self) -> str:
        parts = [f"{self._done} of {self._total} runs"]
        if self._failed:
            parts.append(f"{self._failed} failed")
        if self._forecast.left_s is None:
            parts.append(f"{_clock(time.monotonic() - self._started_s)} so far")
        elif self._done < self._total:
            left_s = self._forecast.left_s - (time.monotonic() - self._ended_s)
            parts.append(f"about {_clock(max(left_s, 1.0))} left")
        return ", ".join(parts)

    @staticmethod
    def _quietly(draw: Callable[[], None]) -> None:
        """A closed terminal must not end the sweep."""
        with suppress(OSError):
            draw()


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))
