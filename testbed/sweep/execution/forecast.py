"""How long the rest of a sweep will take."""

from collections import Counter
from collections.abc import Callable, Mapping
from itertools import chain
from statistics import fmean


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
