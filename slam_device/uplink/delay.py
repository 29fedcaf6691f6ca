"""The delay of the path itself, apart from outages and from the queue of the device's own data."""

import math
import statistics
from collections import deque

from slam_device.uplink.chunks import PACKET_BITS

_PAUSES_KEPT = 16
# A chunk met an idle link if it arrived this many times later than its size accounts for.
_IDLE_PAUSES = 2.0


class PathDelay:
    """The least delay of the last few bursts that did not queue behind earlier ones.

    When the delay rises, bursts still arrive as far apart as they were sent, so each shows it.
    After an outage they arrive back to back, and only the first has a pause before it.
    """

    def __init__(self, bursts: int) -> None:
        self._delays_s: deque[float] = deque(maxlen=bursts)
        self._seconds_a_bit: deque[float] = deque(maxlen=_PAUSES_KEPT)  # within bursts
        self._burst, self._arrived_s, self._delay_s = -1, -math.inf, 0.0

    @property
    def seconds(self) -> float:
        """Infinity until a chunk has arrived."""
        return min(self._delays_s, default=math.inf)

    def note(self, burst: int, bits: int, arrived_s: float, delay_s: float) -> None:
        """Take note of each chunk in turn. `delay_s` may be one way or there and back."""
        pause_s = arrived_s - self._arrived_s
        if burst == self._burst:
            self._seconds_a_bit.append(pause_s / bits)
        else:
            own_s = max(bits, PACKET_BITS) * statistics.median(self._seconds_a_bit or [0.0])
            caught_up_s = self._delay_s - delay_s  # on the chunk before, as a queue drained
            if pause_s > max(_IDLE_PAUSES * own_s, caught_up_s) or delay_s < self.seconds:
                self._delays_s.append(delay_s)
        self._burst, self._arrived_s, self._delay_s = burst, arrived_s, delay_s
