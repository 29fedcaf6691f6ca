"""The `mininet` network: each device and the edge a process on its own host, in real time."""

import contextlib
import select
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from netem import preflight
from netem.emulated.hypervisor import StolenTime, stolen_warnings
from netem.emulated.topology import Host, Topology
from netem.errors import NetemError
from netem.limits.cgroup import ControlGroup
from testbed.errors import RunError
from testbed.results.device import recover_figures, save_link_record
from testbed.results.summary import Outcome, device_status
from testbed.runners.inputs import DeviceInputs
from testbed.runners.keeping.saved import STATE
from testbed.runners.real_time.control import Child
from testbed.settings.model import RunSettings
from testbed.system.interrupts import STOP_CHECK_S, Stop
from testbed.system.progress import Progress, say

_EDGE_PORT = 5757
_MOST_EDGE_RESTARTS = 3

# The first frame is due this long after the order to start, so that every process has it by then.
_START_LEAD_S = 0.05

# Deadlines: to load and compile; to end, beyond the sequence's length; to save after a stop.
_READY_S = 900.0
_OVERRUN_S = 300.0
_SAVING_S = 60.0


def prepare(inputs: list[DeviceInputs]) -> None:
    """Refuse a machine that lacks anything. Each process loads its own kernels."""
    each = [own.settings for own in inputs]
    limits_memory = any(own.memory_mb for own in each)
    preflight.require(
        cpu=any(own.cpu for own in each),
        memory=limits_memory,
        impaired=any(own.rtt_ms or own.jitter_ms or own.loss for own in each),
    )
    if limits_memory or len(each) > 1:  # compile outside the memory limit, and only once
        from testbed.runners.compiling import warm_up_all

        warm_up_all(each, say)


def run(
    settings: RunSettings, inputs: list[DeviceInputs], folder: Path, progress: Progress, stop: Stop
) -> Outcome:
    """Emulate the run. The processes write their own files."""
    emulation = _Emulation(settings, inputs, folder.absolute(), progress, stop)
    try:
        emulation.run()
    except (NetemError, RunError) as error:
        # A terminal's Ctrl-C also ends the tools that are setting the network up.
        if not stop.requested or emulation.outcome.first_frame_s is not None:
            emulation.outcome.error = str(error)
    return emulation.outcome


class _Emulation:
    def __init__(
        self,
        settings: RunSettings,
        inputs: list[DeviceInputs],
        folder: Path,
        progress: Progress,
        stop: Stop,
    ) -> None:
        self.outcome = Outcome([device_status(None, finished=False) for _ in inputs])
        self._settings, self._inputs, self._folder = settings, inputs, folder
        self._progress, self._stop = progress, stop
        self._devices: list[Child] = []
        self._groups: dict[int, ControlGroup] = {}
        self._throttled_s: dict[int, float] = {}
        self._edge_restarts = 0
        self._said: set[str] = set()

    def run(self) -> None:
        links = [own.link for own in self._inputs]
        shared = self._settings.shared_link
        with contextlib.ExitStack() as stack:
            self._network = stack.enter_context(
                Topology(links[:1], [0] * len(links), seed=self._settings.seed)
                if shared
                else Topology(links, seed=self._settings.seed)
            )
            self._address = f"{self._network.edge_address}:{_EDGE_PORT}"
            self.outcome.mechanisms["delay"] = self._network.delay_mechanism
            self._edge = self._start_edge()
            for index in range(len(self._inputs)):
                self._start_device(index, stack)
            try:
                self._play()
            finally:
                self._finish()

    def _start(self, name: str, host: Host, log: Path, arguments: list[str]) -> Child:
        log.parent.mkdir(exist_ok=True)
        command = [sys.executable, "-P", "-m", "testbed", *arguments, f"--out={self._folder}"]
        with log.open("ab") as file:
            pipe = subprocess.PIPE
            return Child(name, host.start(command, stdin=pipe, stdout=pipe, stderr=file))

    def _start_edge(self) -> Child:
        # No keys: only this run's hosts can reach the address.
        arguments = ["edge", "--supervised", "--insecure", f"--listen={self._address}"]
        return self._start("edge", self._network.edge, self._folder / "edge.log", arguments)

    def _start_device(self, index: int, stack: contextlib.ExitStack) -> None:
        own = self._inputs[index]
        if own.settings.cpu or own.settings.memory_mb:
            group = stack.enter_context(ControlGroup(own.settings.cpu, own.settings.memory_mb))
            self._groups[index] = group
            self.outcome.mechanisms["cgroup"] = group.version
        arguments = ["device", f"--supervised={index + 1}", f"--edge={self._address}"]
        arguments.append(f"--config={self._folder / 'config.toml'}")
        log = self._folder / own.name / "device.log"
        self._devices.append(self._start(own.name, self._network.devices[index], log, arguments))
        if index in self._groups:
            self._groups[index].add(self._devices[index].process.pid)

    def _play(self) -> None:
        def are_ready() -> bool:
            children = [self._edge, *self._devices]
            return self._stop.requested or all(each.is_ready or each.has_ended for each in children)

        def have_ended() -> bool:
            self._network.check()
            self._keep_edge_alive()
            return self._stop.requested or all(each.has_ended for each in self._devices)

        if not self._wait(are_ready, _READY_S):
            raise RunError(f"the processes were not ready after {_READY_S:.0f} s")
        if self._stop.requested or self._edge.has_ended:
            return
        for index, group in self._groups.items():
            if self._inputs[index].settings.cpu:
                group.limit_cpu()
        self.outcome.first_frame_s = start_s = time.monotonic() + _START_LEAD_S
        self.outcome.edge_start_s = start_s
        self._network.start_replay(start_s)
        stolen = StolenTime()
        for device, own in zip(self._devices, self._inputs, strict=True):
            device.start_at(start_s + own.settings.start_delay)
        if not self._wait(have_ended, max(own.end_s for own in self._inputs) + _OVERRUN_S):
            raise RunError(f"a device was still running {_OVERRUN_S:.0f} s after its sequence")
        self.outcome.warnings += stolen_warnings(stolen.cores())

    def _keep_edge_alive(self) -> None:
        if self._edge.has_ended and self._edge_restarts < _MOST_EDGE_RESTARTS:
            self._edge_restarts += 1
            self.outcome.warnings.append(f"the edge {_how_it_ended(self._edge)}; it was restarted.")
            self._edge = self._start_edge()

    def _wait(self, condition: Callable[[], bool], limit_s: float) -> bool:
        """Pass on the processes' events until the condition holds; False if time ran out first."""
        deadline_s = time.monotonic() + limit_s
        while not condition():
            if time.monotonic() > deadline_s:
                return False
            running = [each for each in (self._edge, *self._devices) if not each.has_ended]
            for child in select.select(running, [], [], STOP_CHECK_S)[0]:
                for event in child.read_events():
                    if event["event"] == "over":
                        self._note_throttling(self._devices.index(child))
                    elif event["event"] == "progress":
                        self._progress.update(child.name, **event["progress"])
                    elif event["event"] == "message" and event["text"] not in self._said:
                        self._said.add(event["text"])
                        say(event["text"])
        return True

    def _note_throttling(self, index: int) -> None:
        """Now, before the device runs into its limit while it writes its files."""
        if self._inputs[index].settings.cpu:
            self._throttled_s[index] = self._groups[index].usage().throttled_s

    def _end(self, children: list[Child]) -> list[Child]:
        """Stop the children; returns those that were still starting, and had nothing to save."""
        starting = [each for each in children if not (each.is_ready or each.has_ended)]
        for child in children:
            child.stop()
        for child in starting:
            child.process.kill()
        if not self._wait(lambda: all(each.has_ended for each in children), _SAVING_S):
            for child in children:
                child.process.kill()
        return starting

    def _finish(self) -> None:
        never_started = self._end(self._devices)
        links = []
        if self.outcome.first_frame_s is not None:
            links = [self._network.record(index) for index in range(len(self._inputs))]
        never_started += self._end([self._edge])
        edge = self._edge.result or {}
        if not edge and self._edge not in never_started:
            self.outcome.error = f"the edge {_how_it_ended(self._edge)}; see edge.log"
        elif edge.get("error"):
            self.outcome.error = edge["error"]
        if edge:  # Its maps are saved, and no edge follows it.
            for path in (self._folder / STATE, *self._folder.glob(f"device-*/{STATE}")):
                path.unlink(missing_ok=True)
        self.outcome.edge = {key: edge.get(key) for key in ("cpu_s", "peak_rss_mb")} | {
            "refused_messages": edge.get("refused_messages"),
            "restarts": self._edge_restarts,
        }
        for index, device in enumerate(self._devices):
            if device not in never_started:
                self.outcome.devices[index] = self._result_of(index, edge.get("failures", {}))
        for own, seconds, result in zip(self._inputs, links, self.outcome.devices, strict=False):
            save_link_record(self._folder / own.name, own.on_own_clock(seconds), result)

    def _result_of(self, index: int, edge_failures: dict[str, str]) -> dict[str, Any]:
        device, own = self._devices[index], self._inputs[index].settings
        usage = self._groups[index].usage() if index in self._groups else None
        result = device.result or device_status(None, finished=False)
        if device.result is None and usage is not None and usage.oom_kills:
            result = device_status(f"killed at its memory limit of {own.memory_mb:g} MiB", False)
        elif device.result is None and device.process.wait(_SAVING_S) != 0:
            result = device_status(f"{_how_it_ended(device)}; see {device.name}/device.log", False)
        elif device.name in edge_failures:
            result |= device_status(result["error"] or edge_failures[device.name], False)
        if device.result is None:
            result |= recover_figures(self._folder / device.name)
        return result | {
            "cpu_limit": own.cpu,
            "memory_limit_mb": own.memory_mb,
            "memory_peak_mb": usage.peak_memory_mb if usage is not None else None,
            "throttled_s": self._throttled_s.get(index),
        }


def _how_it_ended(child: Child) -> str:
    status = child.process.wait(_SAVING_S)
    if status < 0:
        return f"was ended by signal {-status} ({signal.strsignal(-status)})"
    return f"ended with status {status}"
