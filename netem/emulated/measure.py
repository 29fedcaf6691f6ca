"""Measures an emulated link from its ends, with numbered packets and pings."""

import math
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from netem import processes
from netem.emulated import probe
from netem.emulated.hosts import Host
from netem.emulated.topology import Topology
from netem.errors import NetemError, SettingError
from netem.link import QUEUE_S, Direction, LinkSecond, LinkSettings
from netem.preflight import Finding, incompatibility_fix
from netem.trace import MAX_RATE_BPS, Trace

Floats = NDArray[np.float64]

LEAD_S = 0.3  # for every helper to learn the start time before it comes
_LAST_PROBES_S = 2 * QUEUE_S  # for them to leave the queue
_PROBE_INTERVAL_S = 0.0197  # beside a TCP flow; no divisor of a trace's steps

_TRIAL_NAME = "a trial link"
_TRIAL_TRACE = Trace("a trial", [0, 0.2, 0.4, 0.6, 0.8, 1], [4e7, 0, MAX_RATE_BPS, 6e4, 0])


class Ping(NamedTuple):
    sent_s: float
    round_trip_ms: float


class Packets(NamedTuple):
    """Those that arrived, in order: their numbers from 0, and their times from the start."""

    numbers: NDArray[np.int64]
    sent_s: Floats
    arrived_s: Floats


class PacketStream:
    """Numbered UDP packets from one host to another, which the receiving kernel stamps."""

    def __init__(self, owner: ExitStack, source: Host, target: Host) -> None:
        self._log = owner.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._sender = source.start_probe(probe.send_packets)
        self._receiver = target.start_probe(probe.receive_packets, pass_fds=[self._log.fileno()])

    def start(
        self,
        start_s: float,
        until_s: float,
        size: int,
        tick_s: float,
        counts: Sequence[int],
        first_s: float = 0.0,
    ) -> None:
        """Send so many frames at each tick from `first_s`, and listen until `until_s`."""
        self._start_s, self._until_s = start_s, start_s + until_s
        self._receiver.tell(self._until_s, self._log.fileno())
        self._sender.tell(self._receiver.address, start_s + first_s, tick_s, counts, size)

    def start_probing(self, start_s: float, seconds: float, until_s: float, tick_s: float) -> int:
        """Send one small packet a tick, and give their number."""
        count = math.ceil(seconds / tick_s)
        self.start(start_s, until_s, probe.SMALLEST_PACKET_BYTES, tick_s, bytes([1]) * count)
        return count

    def parts(self, packets: int = -1) -> Iterator[Packets]:
        """Wait for the end, and give what arrived, so many packets at a time. At least one part."""
        self._receiver.result(max(self._until_s - time.monotonic(), 0))
        self._sender.result()
        self._log.seek(0)
        while True:
            rows = np.fromfile(self._log, count=max(3 * packets, -1)).reshape(-1, 3)
            yield Packets(rows[:, 0].astype(np.int64), *(rows[:, 1:].T - self._start_s))
            if len(rows) != packets:
                return


def wait(
    network: Topology,
    start_s: float,
    seconds: float,
    on_progress: Callable[[float], None] = lambda _: None,
) -> None:
    """Sleep through a measurement, and raise if the link fails."""
    for second in range(math.ceil(seconds)):
        end_s = min(second + 1, seconds)
        processes.sleep_until(start_s + end_s)
        network.check()
        on_progress(end_s)


def longest_delay_s(direction: Direction, seconds: float) -> float:
    """A bound on the one-way delay in the first seconds of a replay."""
    steps = direction.delay_ms
    starts_s = (steps.edges_s[:-1] - steps.offset_s) % steps.duration_s
    longest_ms = steps.values[starts_s <= seconds].max(initial=steps.at(0))
    return float(longest_ms + 5 * direction.jitter_ms) / 1e3


def relative_error(seconds: Sequence[LinkSecond]) -> float:
    """The sum over seconds of |delivered - intended|, divided by the sum intended."""
    intended = sum(second.capacity_bps for second in seconds)
    if not intended:
        raise SettingError(
            "the trace carries nothing in these seconds, so there is no error to give"
        )
    return sum(abs(second.delivered_bps - second.capacity_bps) for second in seconds) / intended


def ping(device: Host, edge: Host, link: LinkSettings, pings: int) -> list[Ping]:
    """Before the replay starts: those pings that come back, in the order in which they do."""
    pinger, echo = device.start_probe(probe.ping), edge.start_probe(probe.echo)
    wait_s = 0.5 + longest_delay_s(link.up, 0) + longest_delay_s(link.down, 0)
    echo.tell()
    pinger.tell(echo.address, pings, wait_s)
    answers = pinger.result(wait_s)
    for each in (pinger, echo):
        processes.kill(each.process)
    return [Ping(sent_s, 1e3 * (back_s - sent_s)) for sent_s, back_s in answers]


def queue_delays_s(network: Topology, link: LinkSettings, seconds: float) -> Floats:
    """Replay, and give what small packets beside the cross traffic take beyond the path's delay."""
    with ExitStack() as stack:
        probes = PacketStream(stack, network.devices[0], network.edge)
        start_s = network.start_replay(time.monotonic() + LEAD_S)
        until_s = seconds + _LAST_PROBES_S + longest_delay_s(link.up, seconds)
        probes.start_probing(start_s, seconds, until_s, _PROBE_INTERVAL_S)
        wait(network, start_s, seconds)
        _, sent_s, arrived_s = next(probes.parts())
    delay_ms = link.up.delay_ms
    left_s = arrived_s - delay_ms.at_each(arrived_s - delay_ms.at_each(sent_s) / 1e3) / 1e3
    return np.maximum(left_s - sent_s, 0)


def try_link() -> Finding:
    """Send every kind of command that a run does, by the code that a run uses. Needs root."""
    link = LinkSettings(_TRIAL_TRACE, _TRIAL_TRACE, rtt_ms=2, jitter_ms=1, loss=0.01, loss_burst=2)
    try:
        for each in (link, replace(link, queue="codel")):  # by tc, and by the packet-level link
            with Topology([each]) as network:
                deadline_s = network.start_replay() + processes.DEADLINE_S
                while not network.record():  # a second is counted after the trace's last step
                    if time.monotonic() > deadline_s:
                        raise NetemError(f"the replay stood still for {processes.DEADLINE_S:.0f} s")
                    time.sleep(0.05)
                    network.check()
    except NetemError as error:
        return Finding(_TRIAL_NAME, False, str(error), incompatibility_fix())
    return Finding(_TRIAL_NAME, True, "built, and replayed with an outage, delay and loss")
