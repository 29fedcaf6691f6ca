"""The link on a virtual clock: reliable, ordered streams over the packets of a replayed trace."""

import math
import random
from typing import NamedTuple

from netem.link import LinkSecond, LinkSettings
from netem.sim.path import Path
from netem.sim.stream import Arrival, Stream

__all__ = ["Arrival", "Connection", "SimLink", "Stream"]


class Connection(NamedTuple):
    """The two directions of one device's connection to the edge."""

    up: Stream
    down: Stream


class SimLink:
    """One link, shared by every connection made on it. One seed gives one behaviour."""

    def __init__(self, settings: LinkSettings, seed: int = 0) -> None:
        self.settings = settings
        self._up = Path(settings, settings.uplink, random.Random(f"up {seed}"))
        self._down = Path(settings, settings.downlink, random.Random(f"down {seed}"))

    def connect(self) -> Connection:
        return Connection(Stream(self._up, self._down), Stream(self._down, self._up))

    def record(self, until_s: float) -> list[LinkSecond]:
        """The uplink's whole seconds up to `until_s`."""
        trace, passed_bits = self.settings.uplink, self._up.bits_by_second
        return [
            LinkSecond(float(second), trace.bits_between(second, second + 1), passed_bits[second])
            for second in range(math.floor(until_s))
        ]
