"""A link's queueing disciplines, as arguments that old and new versions of tc accept.

A token bucket filter (TBF) sets the rate, and `steps` turns a trace into its settings over time.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from netem.link import MAX_DELAY_MS, PACKET_BYTES, Direction, LinkSettings, bucket_bytes, gilbert
from netem.trace import MAX_RATE_BPS, Trace

# tc counts whole bytes a second, and the time in which they fill the bucket in 32 bits of 64 ns.
# iproute2 7.1 refuses more than those 275 s, and a bucket must hold a packet.
MIN_RATE_BPS = 48
# So there is no zero rate. With this much added to every packet's cost, the bucket pays for one
# packet of any size and then for none in nearly three hours. The queue keeps the rest.
_CLOSED = f"rate {MIN_RATE_BPS}bit burst {PACKET_BYTES} overhead 65535"
# Packets under way in netem: ten seconds of delay at 1 Gbit/s. The queue that drops is TBF's.
_NETEM_LIMIT = 1_000_000
# The kernel lowers more than 31 bits of nanoseconds to this, and does not say so.
_MAX_NETEM_JITTER_MS = 2147

# Finer detail is averaged over steps of this length: every change costs a call to tc and releases
# a bucket at once.
STEP_S = 0.05
# A change of rate also moves packets by up to one packet's time, which is over 2 ms below this.
_MIN_EXACT_BPS = 6e6
_MAX_INEXACT_SHARE = 0.05  # of a trace's packets
# An open step is given at least half a packet beyond its bucket. Over this long that is still a
# rate that tc takes, and tc's rounding to whole bytes a second stays far below it.
_MAX_STEP_S = 100.0


def tbf(rate_bps: float, bucket_bytes: int, queue_bytes: int) -> str:
    """A token bucket filter in front of a drop-tail queue. Its rate is 0, or from MIN_RATE_BPS."""
    rate = f"rate {8 * round(rate_bps / 8)}bit burst {bucket_bytes}" if rate_bps else _CLOSED
    return f"tbf {rate} limit {queue_bytes}"


def open_tbf(queue_bytes: int) -> str:
    """A token bucket filter that does not limit the rate."""
    return tbf(MAX_RATE_BPS, 16 << 20, queue_bytes)


def shapes_exactly(direction: Direction) -> bool:
    """Whether a token bucket filter makes this direction's queue and rate.

    The kernel's CoDel counts its limit in packets, so it cannot hold a queue of so many bytes.
    """
    if (trace := direction.rate) is None:
        return True
    if direction.queue != "drop-tail" or trace.deliveries_ms is not None:
        return False
    if trace.is_constant:
        return True
    lengths_s, bits = np.diff(trace.edges_s), np.diff(trace.bits_at_edges)
    inexact = (lengths_s < STEP_S - 1e-6) | (trace.rates_bps < _MIN_EXACT_BPS)
    return bits[inexact].sum() <= _MAX_INEXACT_SHARE * bits.sum()


def delays_exactly(direction: Direction) -> bool:
    """Whether netem makes this direction's delay and loss. It cannot follow a trace by itself."""
    return (
        direction.delay_ms.is_constant
        and direction.loss.is_constant
        and direction.delay_ms.at(0) <= MAX_DELAY_MS
        and direction.jitter_ms <= _MAX_NETEM_JITTER_MS
    )


def netem(direction: Direction) -> str:
    """Constant delay, jitter and loss."""
    delay_us, share = round(direction.delay_ms.at(0) * 1000), direction.loss.at(0)
    delay = f"delay {delay_us}us"
    if direction.jitter_ms:
        # tc refuses a distribution if the delay or the jitter is zero.
        delay = f"delay {max(delay_us, 1)}us {max(round(direction.jitter_ms * 1000), 1)}us"
        # With a rate, even one that never binds, netem keeps jittered packets in order.
        delay += f" distribution normal rate {MAX_RATE_BPS:.0f}bit"
    loss = f"{abs(100 * share):.7f}%"
    if share and direction.loss_burst:
        loss = "gemodel {:.7%} {:.7%}".format(*gilbert(share, direction.loss_burst))
    return f"netem limit {_NETEM_LIMIT} {delay} loss {loss}"


def extreme_tbfs(queue_bytes: int) -> list[str]:
    """The extreme filters of a replay: unlimited, closed, the slowest and the fastest."""
    rates_bps = (0, MIN_RATE_BPS, MAX_RATE_BPS)
    return [open_tbf(queue_bytes), *(tbf(r, bucket_bytes(r), queue_bytes) for r in rates_bps)]


def fullest_netem() -> str:
    """A netem with every argument, which also needs tc's table of the normal distribution."""
    return netem(LinkSettings(Trace.constant(1e6), rtt_ms=2, jitter_ms=1, loss=0.01).up)


class Step(NamedTuple):
    """TBF's settings from `start_s` on. A rate of 0 closes the link, after one more packet."""

    start_s: float
    rate_bps: float
    bucket_bytes: int
    changes: bool = True  # false while the link stays closed, as closing it again passes a packet


def steps(trace: Trace) -> Iterator[Step]:
    """The changes that make a full link carry what the trace does. Endless, as traces loop.

    The kernel refills the bucket at every change and forgets the tokens that were left, so each
    step is given a whole number of packets, its bucket included, and the remainder carries over.
    """
    if trace.is_constant and not 0 < trace.mean_bps < MIN_RATE_BPS:
        yield Step(0.0, trace.mean_bps, bucket_bytes(trace.mean_bps))
        return
    start_s, owed_packets, closed = 0.0, 0.0, False
    while True:
        end_s = _end_of_step(trace, start_s)
        bits = trace.bits_between(start_s, end_s)
        owed_packets += bits / (8 * PACKET_BYTES)
        packets = round(owed_packets) if bits >= 1 else 0
        if packets > 0:
            owed_packets -= packets
            tokens = (packets + 0.5) * PACKET_BYTES  # the half is a margin on both sides
            bucket = min(bucket_bytes(bits / (end_s - start_s)), packets * PACKET_BYTES)
            yield Step(start_s, 8 * (tokens - bucket) / (end_s - start_s), bucket)
        else:
            owed_packets -= not closed
            yield Step(start_s, 0.0, PACKET_BYTES, changes=not closed)
        start_s, closed = end_s, packets <= 0


def _end_of_step(trace: Trace, start_s: float) -> float:
    """A long interval is a step by itself; short ones are gathered up to a multiple of STEP_S."""
    edge_s = trace.next_edge(start_s + 1e-6)
    if edge_s - start_s >= STEP_S:
        return min(edge_s, start_s + _MAX_STEP_S)
    return STEP_S * math.ceil(start_s / STEP_S + 0.2)
