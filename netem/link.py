"""What a link is asked to do, and the facts about packets that both networks share."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, get_args

from netem.errors import SettingError
from netem.trace import BothWays, DelayTrace, Steps, Trace

Queue = Literal["drop-tail", "codel"]
Congestion = Literal["cubic", "reno", "bbr"]

PACKET_BYTES = 1514  # a full Ethernet frame, which is what tc counts
ETHERNET_BYTES = 14
HEADER_BYTES = 66  # Ethernet, IPv4, and TCP with timestamps
SEGMENT_BYTES = PACKET_BYTES - HEADER_BYTES

# The token bucket makes up for timers that fire late. What it holds passes at once after a
# pause, so it is as small as keeps a busy machine's link on its trace.
BUCKET_S = 0.001

# An emulated link is limited from this long before time 0, so that nothing finds it still open.
EARLY_S = 0.1

# Cellular links buffer deeply. The floor holds a few padded keyframes on a slow trace.
QUEUE_S = 0.5
MIN_DEFAULT_QUEUE_BYTES = 256 << 10
MAX_QUEUE_BYTES = 256 << 20
MAX_DELAY_MS = 10_000
MAX_LOSS_BURST = 10_000
MAX_CROSS_TRAFFIC = 64

# TCP doubles its timeout through an outage, up to two minutes. One packet lost afterwards would
# then leave a working link idle for as long as it was down, so the timeout is capped.
MAX_TIMEOUT_S = 2.0


class LinkSecond(NamedTuple):
    """One second of the uplink: what the trace offered and what passed, headers included."""

    time_s: float
    capacity_bps: float
    delivered_bps: float


@dataclass(frozen=True)
class Direction:
    """One direction of a link: a queue, served at the rate, and then loss and one-way delay."""

    rate: Trace | None  # None is not limited, and has no queue
    queue: Queue
    queue_bytes: int
    delay_ms: Steps
    jitter_ms: float
    loss: Steps
    loss_burst: float | None

    @property
    def impaired(self) -> bool:
        """Whether packets are delayed or lost beyond what the queue does."""
        return bool(self.jitter_ms or self.delay_ms.values.any() or self.loss.values.any())


@dataclass(frozen=True)
class LinkSettings:
    """A link as its user describes it. `up` and `down` give what each direction then does.

    Delay and loss each come from the first of these that has them: `rtt_ms` and `loss`,
    `delay_trace`, the direction's own trace, and the other direction's.
    """

    uplink: Trace
    downlink: Trace | None = None  # the one recorded with the uplink, or else not limited
    rtt_ms: float | None = None
    jitter_ms: float = 0.0  # standard deviation of each one-way delay; order is kept
    loss: float | None = None  # of each packet, in each direction
    queue_bytes: int | None = None
    delay_trace: DelayTrace | None = None
    loss_burst: float | None = None  # mean packets lost in a row; None loses them independently
    queue: Queue = "drop-tail"
    congestion: Congestion = "cubic"
    cross_traffic: int = 0  # bulk TCP flows that share the uplink from time 0

    def __post_init__(self) -> None:
        for what, value in (("round-trip time", self.rtt_ms or 0), ("jitter", self.jitter_ms)):
            if not 0 <= value <= MAX_DELAY_MS:
                raise SettingError(f"the {what} must be from 0 to {MAX_DELAY_MS} ms, not {value:g}")
        if self.loss is not None and not 0 <= self.loss < 1:
            raise SettingError(f"loss must be a fraction below 1, such as 0.05, not {self.loss:g}")
        size = self.queue_bytes
        if size is not None and not 2 * PACKET_BYTES <= size <= MAX_QUEUE_BYTES:
            raise SettingError(
                f"the queue must hold {2 * PACKET_BYTES} to {MAX_QUEUE_BYTES} bytes, not {size}"
            )
        if self.loss_burst is not None and not 1 <= self.loss_burst <= MAX_LOSS_BURST:
            raise SettingError(
                f"a burst of loss must be 1 to {MAX_LOSS_BURST} packets, not {self.loss_burst:g}"
            )
        if not 0 <= self.cross_traffic <= MAX_CROSS_TRAFFIC:
            raise SettingError(
                f"cross traffic must be 0 to {MAX_CROSS_TRAFFIC} flows, not {self.cross_traffic}"
            )
        for what, name, names in (
            ("queue", self.queue, get_args(Queue)),
            ("congestion control", self.congestion, get_args(Congestion)),
        ):
            if name not in names:
                raise SettingError(f"the {what} must be one of {', '.join(names)}, not {name!r}")

    @cached_property
    def up(self) -> Direction:
        return self._direction(self.uplink, self.downlink, upwards=True)

    @cached_property
    def down(self) -> Direction:
        return self._direction(self.downlink or self.uplink.downlink, self.uplink, upwards=False)

    @property
    def impaired(self) -> bool:
        """Whether packets are delayed or lost beyond what the queue does."""
        return self.up.impaired or self.down.impaired

    @property
    def notes(self) -> list[str]:
        """What its user should know: its traces' notes, and a burst length that cannot hold."""
        traces = (self.uplink, self.downlink, self.delay_trace)
        notes = [note for trace in traces if trace for note in trace.notes]
        most = max(each.loss.values.max() for each in (self.up, self.down))
        if (burst := self.loss_burst) and not most:
            notes.append("the length of loss bursts has no effect, as the link has no loss.")
        elif burst and most > burst / (burst + 1):
            notes.append(
                f"bursts of {burst:g} packets cannot lose more than {burst / (burst + 1):.2f} of "
                "them, so they are longer where the loss is higher."
            )
        return notes

    def queue_bytes_for(self, trace: Trace) -> int:
        """The size of the queue in the direction that follows `trace`."""
        default = max(MIN_DEFAULT_QUEUE_BYTES, round(trace.mean_bps * QUEUE_S / 8))
        return self.queue_bytes or min(default, MAX_QUEUE_BYTES)

    def _direction(self, rate: Trace | None, other: Trace | None, upwards: bool) -> Direction:
        recorded = (trace.delay_trace for trace in (rate, other) if trace)
        sources = [source for source in (self.delay_trace, *recorded) if source]

        def first(given: float | None, traced: list[BothWays | None]) -> Steps:
            both = next(filter(None, traced), None)
            if given is not None or both is None:
                return Steps.constant(given or 0.0)
            return both.up if upwards else both.down

        return Direction(
            rate,
            self.queue,
            self.queue_bytes_for(rate) if rate else 0,
            first(self.rtt_ms and self.rtt_ms / 2, [source.delay_ms for source in sources]),
            self.jitter_ms,
            first(self.loss, [source.loss for source in sources]),
            self.loss_burst,
        )


def gilbert(loss: float, burst: float) -> tuple[float, float]:
    """The probabilities, for each packet, that a burst of loss starts and that it ends.

    Where bursts of this mean length cannot lose that much, they are as much longer as it takes.
    """
    end = min(1 / burst, (1 - loss) / loss) if loss else 1.0
    return (min(end * loss / (1 - loss), 1.0) if loss < 1 else 1.0), end


def wire_bytes(payload_bytes: int) -> int:
    """What a message takes of the link, with the headers of its packets."""
    return payload_bytes + HEADER_BYTES * math.ceil(payload_bytes / SEGMENT_BYTES)


def bucket_bytes(rate_bps: float) -> int:
    """What passes at once after a pause."""
    return PACKET_BYTES + round(rate_bps * BUCKET_S / 8)
