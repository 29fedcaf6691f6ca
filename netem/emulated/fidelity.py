"""How closely an emulated link follows its traces, packet by packet.

What arrived, by the receiving kernel's time stamps, is compared with what the traces give. Nothing
here uses the link's own counts or its `Channel`.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from netem.emulated import measure
from netem.emulated.measure import Floats, Packets, PacketStream
from netem.emulated.packet_link import MAX_EXACT_BPS, TOLERANCE_S
from netem.emulated.topology import Topology
from netem.link import (
    EARLY_S,
    ETHERNET_BYTES,
    MAX_QUEUE_BYTES,
    PACKET_BYTES,
    Direction,
    LinkSecond,
    LinkSettings,
    bucket_bytes,
)
from netem.trace import BothWays, DelayTrace, Steps, Trace

# The sender offers more than the trace, and early, so that the queue never empties and a link that
# is too fast shows. The surplus stays in the queue, so a packet's number is that of its chance.
_TICK_S = 0.01
_SURPLUS = 0.25
_MAX_SURPLUS_PACKETS = 20_000
_AHEAD_S = 0.15
_SPARE_PACKETS = 40

_PROBE_INTERVAL_S = 0.00197  # no divisor of a trace's steps, so that probes meet every phase
_MAX_PROBES = 1 << 20
_PART_PACKETS = 1 << 20  # compared at once, and about as many errors are kept
_OPEN = Trace.constant(MAX_EXACT_BPS)


class Timing(NamedTuple):
    """How far packets were from the times that the traces give."""

    packets: int
    within_2_ms: float  # their share
    median_error_ms: float  # above 0 is late
    p95_error_ms: float  # of its size


class Loss(NamedTuple):
    packets: int
    intended: float
    measured: float
    mean_burst: float | None


class Way(NamedTuple):
    """One direction's delay and loss. Jitter leaves no time to compare with, and so no `timing`."""

    intended_delay_ms: float | None  # means, over the packets that arrived
    delay_ms: float | None
    timing: Timing | None
    loss: Loss


class Fill(NamedTuple):
    """A full link: its seconds, counted as packets left the queue, and packets against chances."""

    seconds: list[LinkSecond]
    timing: Timing | None
    loss: Loss


def filled(link: LinkSettings) -> LinkSettings:
    """The link to `fill`: its queue drops nothing, and nothing else uses it."""
    return replace(link, queue_bytes=MAX_QUEUE_BYTES, cross_traffic=0, queue="drop-tail")


def unlimited(link: LinkSettings) -> LinkSettings:
    """The link's delay and loss alone, so that a probe waits for no chance."""
    up, down = link.up, link.down
    path = DelayTrace("", BothWays(up.delay_ms, down.delay_ms), BothWays(up.loss, down.loss))
    return LinkSettings(_OPEN, None, None, link.jitter_ms, None, None, path, link.loss_burst)


def fill(
    network: Topology,
    link: LinkSettings,
    seconds: float,
    *,
    downwards: bool = False,
    probed_device: int | None = None,
    on_progress: Callable[[float], None] = lambda _: None,
) -> tuple[Fill, list[Way]]:
    """Replay with the first device's link, which is `filled`, kept full of UDP.

    Meanwhile `probed_device`'s, which is `unlimited`, is probed upwards and downwards.
    """
    direction = link.down if downwards else link.up
    assert direction.rate is not None
    ends = network.devices[0], network.edge
    until_s = seconds + 0.1 + max(measure.longest_delay_s(d, seconds) for d in (link.up, link.down))
    counts, tick_s = _offer(direction.rate, seconds), max(_PROBE_INTERVAL_S, seconds / _MAX_PROBES)
    with ExitStack() as stack:
        flood, probes = PacketStream(stack, *ends[:: -1 if downwards else 1]), []
        if probed_device is not None:
            ends = network.devices[probed_device], network.edge
            probes = [PacketStream(stack, *ends), PacketStream(stack, *ends[::-1])]
        start_s = network.start_replay(time.monotonic() + measure.LEAD_S)
        by_tc = network.link_mechanism == "tc"
        first_s = 0 if by_tc else -EARLY_S / 2  # tc would serve what came early
        flood.start(start_s, until_s, PACKET_BYTES, _TICK_S, counts, first_s)
        sent = [each.start_probing(start_s, seconds, until_s, tick_s) for each in probes]
        measure.wait(network, start_s, seconds, on_progress)
        ways = [
            _compare_probes(way, next(each.parts()), np.arange(count, dtype=np.float64) * tick_s)
            for way, each, count in zip((link.up, link.down), probes, sent, strict=False)
        ]
        return compare_fill(direction, flood.parts(_PART_PACKETS), seconds, by_tc), ways


def chances_s(trace: Trace, numbers: Floats) -> Floats:
    """When these full packets leave a queue that is full from time 0 on."""
    if (times_ms := trace.deliveries_ms) is not None:
        laps, within_s = divmod(trace.offset_s, trace.duration_s)
        first = laps * len(times_ms) + times_ms.searchsorted(1e3 * within_s)
        needed = np.ceil((numbers + 1) * _bits_each(trace) / 8 / trace.delivery_bytes - 1e-6)
        lap, index = np.divmod((first + needed - 1).astype(np.int64), len(times_ms))
        return lap * trace.duration_s + times_ms[index] / 1e3 - trace.offset_s
    bucket_bits = 8 * bucket_bytes(trace.rate_at(0)) if trace.rate_at(0) else 0
    bits = trace.bits_until(0) + (numbers + 1) * _bits_each(trace) - bucket_bits
    lap, rest = np.divmod(bits - 1e-3, trace.bits_at_edges[-1])
    within = np.interp(rest, trace.bits_at_edges, trace.edges_s)
    return np.maximum(lap * trace.duration_s + within - trace.offset_s, 0)


def compare_fill(
    direction: Direction, parts: Iterator[Packets], seconds: float, by_tc: bool = False
) -> Fill:
    """Each packet of a full link against its chance, and the delay that the trace gives then."""
    trace = direction.rate
    assert trace is not None
    stride = 1 + int(trace.bits_between(0, seconds) / _bits_each(trace) / _PART_PACKETS)
    delivered, errors_s = np.zeros(math.ceil(seconds)), []
    last, last_due_s, arrived, bursts, to_lose = -1, 0.0, 0, 0, 0.0
    for numbers, _, arrived_s in parts:
        slips = _slips(direction, numbers, arrived_s) if by_tc else np.zeros(len(numbers))
        chance_s = chances_s(trace, numbers + slips)
        due_s = np.maximum(_due_s(direction, chance_s), last_due_s)
        left_s = chance_s + arrived_s - due_s
        second = np.maximum(left_s[left_s < seconds], 0).astype(np.int64)
        delivered += _bits_each(trace) * np.bincount(second, minlength=len(delivered))
        if len(numbers := numbers[chance_s < seconds]):
            errors_s.append((arrived_s - due_s)[: len(numbers) : stride])
            every = np.arange(last + 1.0, numbers[-1] + 1)
            all_s = chances_s(trace, every + np.interp(every, numbers, slips[: len(numbers)]))
            to_lose += direction.loss.at_each(all_s + 1e-9).sum()
            bursts += int((np.diff(numbers, prepend=last) > 1).sum())
            last, last_due_s, arrived = int(numbers[-1]), due_s[-1], arrived + len(numbers)
    rates = Steps(trace.edges_s, trace.rates_bps, trace.offset_s)
    rows = [
        LinkSecond(
            float(second),
            _intended_bits(trace, rates, direction.loss, second, min(second + 1, seconds)),
            bits,
        )
        for second, bits in enumerate(delivered.tolist())
    ]
    timing = _timing(direction, np.concatenate([[], *errors_s]))
    loss = _loss(last + 1, to_lose, arrived, bursts)
    return Fill(rows, timing and timing._replace(packets=arrived), loss)


def _slips(direction: Direction, numbers: NDArray[np.int64], arrived_s: Floats) -> Floats:
    """By how many packets a token bucket filter was behind the trace, in each packet's second.

    It keeps a rate, not a timetable: what it loses to a late timer it never makes up. That loss is
    in the seconds' bits, and is not held against every later packet as well.
    """
    trace, slips, slip = direction.rate, np.zeros(len(numbers)), 0.0
    assert trace is not None
    starts = np.unique(np.floor(arrived_s), return_index=True)[1].tolist()
    for start, end in pairwise([*starts, len(numbers)]):
        for _ in range(3):  # the delay depends on the chance
            chance_s = chances_s(trace, numbers[start:end].astype(np.float64) + slip)
            left_s = chance_s + arrived_s[start:end] - _due_s(direction, chance_s)
            sample = slice(None, None, 1 + (end - start) // 100)
            behind = [
                trace.bits_until(left) - trace.bits_until(chance)
                for left, chance in zip(left_s[sample], chance_s[sample], strict=True)
            ]
            slip += float(np.median(behind)) / _bits_each(trace)
        slips[start:end] = slip
    return slips


def _compare_probes(direction: Direction, packets: Packets, planned_s: Floats) -> Way:
    numbers, sent_s, arrived_s = packets
    bursts = int((np.diff(numbers, prepend=-1, append=len(planned_s)) > 1).sum())
    loss = _loss(len(planned_s), direction.loss.at_each(planned_s).sum(), len(numbers), bursts)
    if not len(numbers):
        return Way(None, None, None, loss)
    due_s = _due_s(direction, sent_s)
    intended_ms, delay_ms = (1e3 * float((end_s - sent_s).mean()) for end_s in (due_s, arrived_s))
    return Way(intended_ms, delay_ms, _timing(direction, arrived_s - due_s), loss)


def _due_s(direction: Direction, left_s: Floats) -> Floats:
    """When packets that leave at these times arrive. None overtakes another."""
    return np.maximum.accumulate(left_s + direction.delay_ms.at_each(left_s + 1e-9) / 1e3)


def _timing(direction: Direction, errors_s: Floats) -> Timing | None:
    if direction.jitter_ms or not len(errors_s):
        return None
    within = float((abs(errors_s) <= TOLERANCE_S).mean())
    median_s, p95_s = float(np.median(errors_s)), float(np.percentile(abs(errors_s), 95))
    return Timing(len(errors_s), within, 1e3 * median_s, 1e3 * p95_s)


def _loss(packets: int, to_lose: float, arrived: int, bursts: int) -> Loss:
    lost, total = packets - arrived, max(packets, 1)
    return Loss(packets, float(to_lose / total), lost / total, lost / bursts if bursts else None)


def _intended_bits(trace: Trace, rates: Steps, loss: Steps, start_s: float, end_s: float) -> float:
    """What the trace carries, less what the link should lose on purpose."""
    times_s = np.linspace(start_s, end_s, 2001)[1::2]
    share = np.average(loss.at_each(times_s), weights=rates.at_each(times_s) + 1e-9)
    return trace.bits_between(start_s, end_s) * float(1 - share)


def _bits_each(trace: Trace) -> int:
    """What a full packet takes of the trace. Mahimahi's does not count Ethernet's header."""
    return 8 * (PACKET_BYTES - (0 if trace.deliveries_ms is None else ETHERNET_BYTES))


def _offer(trace: Trace, seconds: float) -> list[int]:
    """How many packets to send at each tick."""
    times_s = _AHEAD_S + _TICK_S * np.arange(math.ceil((seconds + EARLY_S) / _TICK_S))
    packets = np.array([trace.bits_between(0, time_s) for time_s in times_s]) / _bits_each(trace)
    totals = np.ceil(packets + np.minimum(_SURPLUS * packets, _MAX_SURPLUS_PACKETS))
    return np.diff(totals.astype(np.int64) + _SPARE_PACKETS, prepend=0).tolist()
