"""Turns a trace into the settings of a token bucket filter (TBF), one for each step in time."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from netem.emulated.tc import MIN_RATE_BPS
from netem.link import PACKET_BYTES, bucket_bytes
from netem.trace import Trace

# Finer detail, such as Mahimahi's milliseconds, is averaged over steps of this length: every
# change costs a call to tc and releases a bucket at once.
STEP_S = 0.05
# An open step is given at least half a packet beyond its bucket. Over this long that is still a
# rate that tc takes, and tc's rounding to whole bytes a second stays far below it.
_MAX_STEP_S = 100.0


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
