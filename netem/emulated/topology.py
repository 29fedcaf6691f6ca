"""The emulated network: devices, their links and the edge, as Mininet hosts."""

import os
import subprocess
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from itertools import pairwise
from typing import Literal, Self

from netem import preflight, processes
from netem.cgroups import remove_leftovers
from netem.emulated import layout, tc
from netem.emulated.contention import cores_kept_awake
from netem.emulated.hosts import Host, Hosts
from netem.errors import SettingError
from netem.link import LinkSecond, LinkSettings
from netem.trace import Trace

DelayMechanism = Literal["netem", "delay-line", "none"]


class Topology:
    """A context manager. Device i is behind `links[link_of_device[i]]`, by default its own.

    Until `start_replay`, links delay and drop but do not limit the rate.
    """

    edge_address = layout.EDGE_ADDRESS
    edge: Host
    devices: list[Host]

    def __init__(
        self,
        links: Sequence[LinkSettings],
        link_of_device: Sequence[int] | None = None,
        *,
        seed: int = 0,
        use_netem: bool = True,
    ) -> None:
        self._links = list(links)
        self._link_of_device = list(range(len(links)) if link_of_device is None else link_of_device)
        if not links or set(self._link_of_device) != set(range(len(links))):
            raise SettingError("every device needs a link, and every link a device")
        self._seed, self._use_netem = seed, use_netem
        self.delay_mechanism: DelayMechanism = "none"
        self._owner = ExitStack()
        self._helpers: dict[str, subprocess.Popen] = {}
        self._replays: list[subprocess.Popen] = []
        self._record_files: list[int] = []
        self._passed_bytes: list[list[int]] = [[] for _ in links]

    def __enter__(self) -> Self:
        impaired = any(link.impaired for link in self._links)
        preflight.require()
        remove_leftovers()
        if impaired:
            fits = all(link.jitter_ms <= tc.MAX_NETEM_JITTER_MS for link in self._links)
            with_netem = self._use_netem and fits and preflight.has_netem()
            self.delay_mechanism = "netem" if with_netem else "delay-line"
        try:
            self._build()
        except BaseException:
            self._owner.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        with self._owner:
            self._read_records()
            self._record_files.clear()
            self._helpers.clear()

    def start_replay(self, start_monotonic_s: float | None = None) -> float:
        """Make this moment, by default now, the time 0 of every trace."""
        start_s = time.monotonic() if start_monotonic_s is None else start_monotonic_s
        self.check()
        while self._replays:
            processes.tell(self._replays.pop(), "a replay", start_s)
        return start_s

    def check(self) -> None:
        """Raise if a link has stopped doing what it was asked."""
        for what, process in self._helpers.items():
            if process.poll() is not None:
                raise processes.failure(process, what)

    def record(self, device: int = 0) -> list[LinkSecond]:
        """The whole seconds of this device's uplink so far, from the interface's counter."""
        self._read_records()
        link = self._link_of_device[device]
        trace = self._links[link].uplink
        return [
            LinkSecond(float(second), trace.bits_between(second, second + 1), 8.0 * max(b - a, 0))
            for second, (a, b) in enumerate(pairwise(self._passed_bytes[link]))
        ]

    def _build(self) -> None:
        self._owner.enter_context(cores_kept_awake())
        hosts = Hosts(self._owner)
        self.edge = layout.add_edge(hosts)
        self.devices = [layout.add_device(hosts, i) for i in range(len(self._link_of_device))]
        for index, link in enumerate(self._links):
            behind = {i: self.devices[i] for i, k in enumerate(self._link_of_device) if k == index}
            middle = layout.add_link(hosts, index, behind, self.edge, with_path=link.impaired)
            self._record_files.append(self._shape(middle.access, link, link.uplink))
            if link.downlink:
                self._shape(middle.core, link, link.downlink)
            if middle.path:
                if self.delay_mechanism == "delay-line":
                    layout.complete_checksums(middle)
                self._impair(middle.path, link)
        for what, process in self._helpers.items():
            processes.read_line(process, what)

    def _shape(self, host: Host, link: LinkSettings, trace: Trace) -> int:
        """Start a replay, and give the file in which it will count."""
        queue_bytes = link.queue_bytes_for(trace)
        _add_qdisc(host, layout.INWARD, tc.open_tbf(queue_bytes))
        record = self._owner.enter_context(tempfile.TemporaryFile()).fileno()  # noqa: SIM115
        process = host.start_helper(
            processes.python_module("netem.emulated.replay"), pass_fds=[record]
        )
        self._helpers[f"the replay of {trace.name} on {host.name}"] = process
        self._replays.append(process)
        processes.tell(process, "a replay", (layout.INWARD, trace, queue_bytes, record))
        return record

    def _impair(self, path: Host, link: LinkSettings) -> None:
        if self.delay_mechanism == "netem":
            layout.bridge(path)
        ends = layout.TO_ACCESS, layout.TO_CORE
        for source, target in (ends, ends[::-1]):
            if self.delay_mechanism == "netem":
                _add_qdisc(path, target, tc.netem(link))
                continue
            seed = f"{self._seed} {path.name} {target}"
            numbers = (link.rtt_ms or 0) / 2e3, link.jitter_ms / 1e3, link.loss or 0
            argv = processes.python_module(
                "netem.emulated.delay_line", source, target, seed, *numbers
            )
            self._helpers[f"the delay line {target} on {path.name}"] = path.start_helper(argv)

    def _read_records(self) -> None:
        for link, file in enumerate(self._record_files):
            lines = os.pread(file, os.fstat(file).st_size, 0).split(b"\n")[:-1]
            self._passed_bytes[link] = [int(line) for line in lines]


def _add_qdisc(host: Host, interface: str, qdisc: str) -> None:
    host.run(["tc", "qdisc", "add", "dev", interface, "root", *qdisc.split()])
