"""What a link is asked to do, and the facts about packets that both networks share."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from netem.errors import SettingError
from netem.trace import Trace

PACKET_BYTES = 1514  # a full Ethernet frame, which is what tc counts
HEADER_BYTES = 66  # Ethernet, IPv4, and TCP with timestamps
SEGMENT_BYTES = PACKET_BYTES - HEADER_BYTES

# The token bucket makes up for timers that fire late. What it holds passes at once after a
# pause, so it is as small as keeps a busy machine's link on its trace.
BUCKET_S = 0.001

# Cellular links buffer deeply. The floor holds a few padded keyframes on a slow trace.
QUEUE_S = 0.5
MIN_DEFAULT_QUEUE_BYTES = 256 << 10
MAX_QUEUE_BYTES = 256 << 20
MAX_DELAY_MS = 10_000

# TCP doubles its timeout through an outage, up to two minutes. One packet lost afterwards would
# then leave a working link idle for as long as it was down, so the timeout is capped.
MAX_TIMEOUT_S = 2.0


class LinkSecond(NamedTuple):
    """One second of the uplink: what the trace offered and what passed, headers included."""

    time_s: float
    capacity_bps: float
    delivered_bps: float


@dataclass(frozen=True)
class LinkSettings:
    """In each direction: a queue, served at the trace's rate, and then loss and delay."""

    uplink: Trace
    downlink: Trace | None = None  # not limited
    rtt_ms: float = 0.0
    jitter_ms: float = 0.0  # standard deviation of each one-way delay; order is kept
    loss: float = 0.0  # of each packet, in each direction
    queue_bytes: int | None = None

    def __post_init__(self) -> None:
        for what, value in (("round-trip time", self.rtt_ms), ("jitter", self.jitter_ms)):
            if not 0 <= value <= MAX_DELAY_MS:
                raise SettingError(f"the {what} must be from 0 to {MAX_DELAY_MS} ms, not {value:g}")
        if not 0 <= self.loss < 1:
            raise SettingError(f"loss must be a fraction below 1, such as 0.05, not {self.loss:g}")
        size = self.queue_bytes
        if size is not None and not 2 * PACKET_BYTES <= size <= MAX_QUEUE_BYTES:
            raise SettingError(
                f"the queue must hold {2 * PACKET_BYTES} to {MAX_QUEUE_BYTES} bytes, not {size}"
            )

    @property
    def impaired(self) -> bool:
        """Whether packets are delayed or lost beyond what the queue does."""
        return bool(self.rtt_ms or self.jitter_ms or self.loss)

    def queue_bytes_for(self, trace: Trace) -> int:
        """The size of the queue in the direction that follows `trace`."""
        default = max(MIN_DEFAULT_QUEUE_BYTES, round(trace.mean_bps * QUEUE_S / 8))
        return self.queue_bytes or min(default, MAX_QUEUE_BYTES)


def wire_bytes(payload_bytes: int) -> int:
    """What a message takes of the link, with the headers of its packets."""
    return payload_bytes + HEADER_BYTES * math.ceil(payload_bytes / SEGMENT_BYTES)


def bucket_bytes(rate_bps: float) -> int:
    """What passes at once after a pause."""
    return PACKET_BYTES + round(rate_bps * BUCKET_S / 8)
