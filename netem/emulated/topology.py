"""The emulated network: devices, their links and the edge, as Mininet hosts."""

import os
import subprocess
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import pairwise
from typing import Literal, Self

from netem import preflight, processes
from netem.cgroups import remove_leftovers
from netem.emulated import layout, probe, tc
from netem.emulated.contention import cores_kept_awake
from netem.emulated.hosts import Host, Hosts
from netem.emulated.packet_link import MAX_EXACT_BPS, TOLERANCE_S
from netem.errors import SettingError
from netem.link import Direction, LinkSecond, LinkSettings
from netem.trace import format_rate

LinkMechanism = Literal["tc", "packet-level"]  # what makes the queue and the rate
DelayMechanism = Literal["netem", "delay-line", "none"]  # the second is the packet-level link's

_MAX_LATE_SHARE = 0.05
_FEWEST_LATE = 20  # fewer packets than this are one stall of the machine


def link_mechanism_for(links: Sequence[LinkSettings]) -> LinkMechanism:
    """tc, if the kernel has its filter and that is exact on all of these links. Needs root."""
    exact = all(tc.shapes_exactly(each) for link in links for each in (link.up, link.down))
    return "tc" if exact and preflight.has_tbf() else "packet-level"


class Topology:
    """A context manager. Device i is behind `links[link_of_device[i]]`, by default its own.

    Until `start_replay`, links delay and drop but do not limit the rate. tc and netem make what
    they make exactly on every link, and the packet-level link makes the rest.
    """

    edge_address = layout.EDGE_ADDRESS
    link_mechanism: LinkMechanism
    edge: Host
    devices: list[Host]

    def __init__(
        self,
        links: Sequence[LinkSettings],
        link_of_device: Sequence[int] | None = None,
        *,
        seed: int = 0,
        use_netem: bool = True,
        link_mechanism: LinkMechanism | None = None,
    ) -> None:
        self._links = list(links)
        self._link_of_device = list(range(len(links)) if link_of_device is None else link_of_device)
        if not links or set(self._link_of_device) != set(range(len(links))):
            raise SettingError("every device needs a link, and every link a device")
        self._seed, self._use_netem = seed, use_netem
        self._asked_mechanism = link_mechanism
        self.delay_mechanism: DelayMechanism = "none"
        self._owner = ExitStack()
        self._helpers: dict[str, subprocess.Popen] = {}
        self._unstarted: list[subprocess.Popen] = []  # helpers that wait for the start time
        self._uplink_records: list[_Record] = []
        self._packet_records: list[_Record] = []

    def __enter__(self) -> Self:
        preflight.require(congestion=(link.congestion for link in self._links))
        remove_leftovers()
        directions = [each for link in self._links for each in (link.up, link.down)]
        self.link_mechanism = self._asked_mechanism or link_mechanism_for(self._links)
        if any(direction.impaired for direction in directions):
            fits = self.link_mechanism == "tc" and all(map(tc.delays_exactly, directions))
            with_netem = self._use_netem and fits and preflight.has_netem()
            self.delay_mechanism = "netem" if with_netem else "delay-line"
        try:
            self._build()
        except BaseException:
            self._owner.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._helpers.clear()
        self._owner.close()

    @property
    def mechanisms(self) -> dict[str, str]:
        """What makes the links, for a run's summary."""
        return {"link": self.link_mechanism, "delay": self.delay_mechanism}

    def start_replay(self, start_monotonic_s: float | None = None) -> float:
        """Make this moment, by default now, the time 0 of every trace."""
        start_s = time.monotonic() if start_monotonic_s is None else start_monotonic_s
        self.check()
        while self._unstarted:
            processes.tell(self._unstarted.pop(), "a replay", start_s)
        return start_s

    def check(self) -> None:
        """Raise if a link has stopped doing what it was asked."""
        for what, process in self._helpers.items():
            if process.poll() is not None:
                raise processes.failure(process, what)

    def record(self, device: int = 0) -> list[LinkSecond]:
        """The whole seconds of this device's uplink so far, with all that shares it."""
        link = self._link_of_device[device]
        trace = self._links[link].uplink
        passed_bytes = (row[0] for row in self._uplink_records[link].rows())
        return [
            LinkSecond(float(second), trace.bits_between(second, second + 1), 8.0 * max(b - a, 0))
            for second, (a, b) in enumerate(pairwise(passed_bytes))
        ]

    def warnings(self) -> list[str]:
        """Where the packet-level link is not known to keep time, and where it has not so far."""
        if not self._packet_records:
            return []
        found, tolerance = [], f"{1e3 * TOLERANCE_S:g} ms"
        rates = (each.rate for link in self._links for each in (link.up, link.down))
        if (rate_bps := max(rate.mean_bps for rate in rates if rate)) > MAX_EXACT_BPS:
            found.append(
                f"the packet-level link is known to keep within {tolerance} of its trace up to "
                f"{format_rate(MAX_EXACT_BPS)}, and this one offers {format_rate(rate_bps)}. "
                "Check it on this machine with `adaptslam trace verify`."
            )
        totals = (rows[-1] for record in self._packet_records if (rows := record.rows()))
        shares = (late / delivered for _, delivered, late in totals if late >= _FEWEST_LATE)
        if (share := max(shares, default=0)) > _MAX_LATE_SHARE:
            found.append(
                f"the packet-level link delivered {100 * share:.0f} % of one direction's packets "
                f"over {tolerance} late. The machine is too busy, or too slow for this rate."
            )
        return found

    def _build(self) -> None:
        self._owner.enter_context(cores_kept_awake())
        hosts = Hosts(self._owner)
        self.edge = layout.add_edge(hosts)
        self.devices = [layout.add_device(hosts, i) for i in range(len(self._link_of_device))]
        sources = []
        for index, link in enumerate(self._links):
            behind = {i: self.devices[i] for i, k in enumerate(self._link_of_device) if k == index}
            if link.cross_traffic:
                number = len(self.devices) + index
                behind[number] = layout.add_device(hosts, number)
                sources.append((behind[number], link.cross_traffic))
            with_path = link.impaired or self.link_mechanism != "tc"
            middle = layout.add_link(
                hosts, index, behind, self.edge, link.congestion, with_path=with_path
            )
            self._uplink_records.append(self._make_link(middle, link, self._seed + index))
        for what, process in self._helpers.items():
            processes.read_line(process, what)
        for source, flows in sources:
            self._start_cross_traffic(source, flows)

    def _make_link(self, middle: layout.Middle, link: LinkSettings, seed: int) -> "_Record":
        """Put the queues, delay and loss in place. Gives the record of the uplink."""
        path, records = middle.path, []
        if path and self.delay_mechanism == "netem":
            layout.bridge(path)
        elif path:
            layout.complete_checksums(middle)
        for direction, router, source, target in (
            (link.up, middle.access, layout.TO_ACCESS, layout.TO_CORE),
            (link.down, middle.core, layout.TO_CORE, layout.TO_ACCESS),
        ):
            if direction.rate and self.link_mechanism == "tc":
                _add_qdisc(router, layout.INWARD, tc.open_tbf(direction.queue_bytes))
                what = f"the replay of {direction.rate.name} on {router.name}"
                job = layout.INWARD, direction.rate, direction.queue_bytes
                records.append(self._start_helper(router, "replay", what, job))
                direction = replace(direction, rate=None)
            if path and self.delay_mechanism == "netem":
                _add_qdisc(path, target, tc.netem(direction))
            elif path:
                records.append(self._start_packet_link(path, source, target, direction, seed))
        return records[0]

    def _start_packet_link(
        self, path: Host, source: str, target: str, direction: Direction, seed: int
    ) -> "_Record":
        what = f"the packet-level link {target} on {path.name}"
        # As `SimLink` seeds its own, so that both networks draw the same losses.
        job = source, target, direction, f"{'up' if target == layout.TO_CORE else 'down'} {seed}"
        self._packet_records.append(self._start_helper(path, "packet_link", what, job))
        return self._packet_records[-1]

    def _start_helper(self, host: Host, module: str, what: str, job: tuple) -> "_Record":
        record = _Record(self._owner)
        argv = processes.python_module(f"netem.emulated.{module}")
        process = self._helpers[what] = host.start_helper(argv, pass_fds=[record.file])
        self._unstarted.append(process)
        processes.tell(process, what, (*job, record.file))
        return record

    def _start_cross_traffic(self, source: Host, flows: int) -> None:
        sink = self.edge.start_probe(probe.receive_streams)
        sink.tell()
        sender = source.start_probe(probe.send_streams)
        sender.tell(sink.address, flows)
        self._unstarted.append(sender.process)
        self._helpers[f"the cross traffic from {source.name}"] = sender.process
        self._helpers[f"the sink of the cross traffic from {source.name}"] = sink.process


class _Record:
    """A file to which a helper appends a line of counters each second. It outlives `owner`."""

    def __init__(self, owner: ExitStack) -> None:
        self.file = owner.enter_context(tempfile.TemporaryFile()).fileno()  # noqa: SIM115
        self._rows: list[list[int]] | None = None
        owner.callback(lambda: setattr(self, "_rows", self.rows()))

    def rows(self) -> list[list[int]]:
        if self._rows is not None:
            return self._rows
        lines = os.pread(self.file, os.fstat(self.file).st_size, 0).split(b"\n")[:-1]
        return [[int(word) for word in line.split()] for line in lines]


def _add_qdisc(host: Host, interface: str, qdisc: str) -> None:
    host.run(["tc", "qdisc", "add", "dev", interface, "root", *qdisc.split()])
