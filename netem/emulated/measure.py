"""Measures an emulated link from its ends: throughput, round-trip time, and a smoke test."""

import json
import math
import subprocess
import time
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

from netem import processes
from netem.emulated.hosts import Host
from netem.emulated.probe import TICK_S
from netem.emulated.tc import STEP_S
from netem.emulated.topology import Topology
from netem.errors import NetemError, SettingError
from netem.link import PACKET_BYTES, LinkSecond, LinkSettings
from netem.preflight import Finding, incompatibility_fix
from netem.trace import MAX_RATE_BPS, Trace

_LEAD_S = 0.3  # for every helper to learn the start time before it comes
# The sender offers more than the trace, and early, so that the queue never empties and a link
# that is too fast shows.
_SURPLUS = 1.25
_AHEAD_S = 2 * STEP_S
_SPARE_PACKETS = 40

_TRIAL_NAME = "a trial link"
_TRIAL_TRACE = Trace("a trial", [0, 0.2, 0.4, 0.6, 0.8, 1], [4e7, 0, MAX_RATE_BPS, 6e4, 0])


class Ping(NamedTuple):
    sent_s: float
    round_trip_ms: float


def fill(
    network: Topology,
    link: LinkSettings,
    seconds: float,
    *,
    downwards: bool = False,
    on_progress: Callable[[float], None] = lambda _: None,
) -> list[LinkSecond]:
    """Replay with the first device's link kept full of UDP, and count what the far end receives.

    Seconds are counted one delay late. A last part of a second holds its bits, not its rate.
    """
    near, far, trace = network.devices[0], network.edge, link.uplink
    if downwards:
        assert link.downlink is not None
        near, far, trace = far, near, link.downlink
    packets_by_tick = _offer(trace, seconds)
    sender, receiver = _start_probes((near, "flood"), (far, "count"))
    start_s = network.start_replay(time.monotonic() + _LEAD_S)
    processes.tell(receiver, "the receiver", (start_s + (link.rtt_ms or 0) / 2e3, seconds))
    processes.tell(sender, "the sender", (far.address, packets_by_tick, start_s))
    ends_s = [min(second + 1, seconds) for second in range(math.ceil(seconds))]
    for end_s in ends_s:
        processes.sleep_until(start_s + end_s)
        network.check()
        on_progress(end_s)
    processes.read_line(sender, "the sender")
    delivered = json.loads(processes.read_line(receiver, "the receiver"))
    return [
        LinkSecond(float(second), trace.bits_between(second, end_s), float(bits))
        for second, (end_s, bits) in enumerate(zip(ends_s, delivered, strict=True))
    ]


def relative_error(seconds: Sequence[LinkSecond]) -> float:
    """The sum over seconds of |delivered - intended|, divided by the sum intended."""
    intended = sum(second.capacity_bps for second in seconds)
    if not intended:
        raise SettingError(
            "the trace carries nothing in these seconds, so there is no error to give"
        )
    return sum(abs(second.delivered_bps - second.capacity_bps) for second in seconds) / intended


def ping(device: Host, edge: Host, link: LinkSettings, pings: int) -> list[Ping]:
    """Those pings that come back, in the order in which they do."""
    pinger, echo = _start_probes((device, "ping"), (edge, "echo"))
    wait_s = 0.5 + ((link.rtt_ms or 0) + 10 * link.jitter_ms) / 1e3
    processes.tell(echo, "the echo", (device.address,))
    processes.tell(pinger, "the ping", (edge.address, pings, wait_s))
    answer = processes.read_line(pinger, "the ping", wait_s + processes.DEADLINE_S)
    for process in (pinger, echo):
        processes.kill(process)
    return [Ping(sent_s, 1e3 * (back_s - sent_s)) for sent_s, back_s in json.loads(answer)]


def _offer(trace: Trace, seconds: float) -> list[int]:
    """How many packets to send at each tick."""
    times_s = (tick * TICK_S + _AHEAD_S for tick in range(math.ceil(seconds / TICK_S)))
    capacities = (trace.bits_between(0, time_s) / (8 * PACKET_BYTES) for time_s in times_s)
    totals = [0, *(math.ceil(_SURPLUS * packets) + _SPARE_PACKETS for packets in capacities)]
    return [after - before for before, after in pairwise(totals)]


def _start_probes(*jobs: tuple[Host, str]) -> list[subprocess.Popen]:
    probes = [
        host.start_helper(processes.python_module("netem.emulated.probe", role))
        for host, role in jobs
    ]
    for probe in probes:
        processes.read_line(probe, "a probe")
    return probes


def try_link() -> Finding:
    """Send every kind of command that a run does, by the code that a run uses. Needs root."""
    link = LinkSettings(_TRIAL_TRACE, _TRIAL_TRACE, rtt_ms=2, jitter_ms=1, loss=0.01)
    try:
        with Topology([link]) as network:
            deadline_s = network.start_replay() + processes.DEADLINE_S
            while not network.record():  # its first second is counted after the trace's last step
                if time.monotonic() > deadline_s:
                    raise NetemError(f"the replay stood still for {processes.DEADLINE_S:.0f} s")
                time.sleep(0.05)
                network.check()
    except NetemError as error:
        return Finding(_TRIAL_NAME, False, str(error), incompatibility_fix())
    return Finding(_TRIAL_NAME, True, "built, and replayed with an outage, delay and loss")
