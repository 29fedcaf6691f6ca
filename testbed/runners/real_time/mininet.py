"""The `mininet` network: each device and the edge a process on its own host, in real time."""

import contextlib
import json
import math
import select
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from netem import preflight
from netem.cgroups import ControlGroup, GroupUsage
from netem.emulated.contention import Contention, RunQueueWait, steal_warnings
from netem.emulated.topology import Host, Topology
from netem.errors import NetemError
from netem.link import LinkSecond
from testbed.errors import RunError
from testbed.results.device import recover_figures, save_link_record
from testbed.results.summary import Outcome, device_status
from testbed.runners.assembly.device import CORES_VARIABLE
from testbed.runners.inputs import DeviceInputs
from testbed.runners.profiling import host_quotas
from testbed.runners.real_time.camera import started_camera
from testbed.runners.real_time.control import Child
from testbed.runners.real_time.edge_supervisor import EdgeSupervisor
from testbed.runners.real_time.programs import program_order
from testbed.runners.recording.saved import remove_states
from testbed.settings.model import RunSettings
from testbed.system.interrupts import STOP_CHECK_S, Stop
from testbed.system.paths import give_to_user
from testbed.system.progress import Progress, say

_EDGE_PORT = 5757
_PROGRAM_PROCESS = "testbed.runners.real_time.program_process"
_MONITOR_INTERVAL_S = 0.5  # between readings of the limits and the run-queue waits

# The first frame is due this long after the order to start, so that every process has it by then.
_START_LEAD_S = 0.05

# Deadlines: to load and compile; to end, beyond the sequence's length; to save after a stop.
_READY_S = 900.0
_OVERRUN_S = 300.0
_SAVING_S = 60.0
_LEAST_WAIT_S = 0.005


def prepare(inputs: list[DeviceInputs]) -> None:
    """Refuse a machine that lacks anything. Each process loads its own kernels."""
    each = [own.settings for own in inputs]
    limits_memory = any(own.memory_mb for own in each)
    preflight.require(
        cpu=any(own.cpu or own.device_profile for own in each),
        memory=limits_memory,
        impaired=any(own.link.impaired for own in inputs),
        congestion=[own.link.congestion for own in inputs],
    )
    each = [own for own in each if not own.device_command]
    if (each and limits_memory) or len(each) > 1:  # compile outside the memory limit, and only once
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
        self._quotas = host_quotas(settings, say)
        self._devices: list[Child] = []
        self._groups: dict[int, ControlGroup] = {}
        self._edge_group: ControlGroup | None = None
        self._waits: dict[int, RunQueueWait] = {}  # of the devices that are playing
        self._measured: list[dict[str, Any]] = [{} for _ in inputs]
        self._monitored_s = 0.0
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
            self.outcome.mechanisms |= self._network.mechanisms
            self._edge_group = self._limit(stack, self._quotas.edge, None)
            self._edge = EdgeSupervisor(self._start_edge, self._edge_group, self.outcome.warnings)
            for index in range(len(self._inputs)):
                self._start_device(index, stack)
            try:
                self._play()
            finally:
                self._finish()

    def _limit(
        self, stack: contextlib.ExitStack, cores: float | None, memory_mb: float | None
    ) -> ControlGroup | None:
        if not (cores or memory_mb):
            return None
        group = stack.enter_context(ControlGroup(cores, memory_mb))
        self.outcome.mechanisms["cgroup"] = group.version
        return group

    def _start(
        self, name: str, host: Host, log: Path, arguments: list[str], **options: Any
    ) -> Child:
        log.parent.mkdir(exist_ok=True)
        command = [sys.executable, "-P", "-m", *arguments]
        with log.open("ab") as file:
            pipe = subprocess.PIPE
            return Child(name, host.start(command, stdin=pipe, stdout=pipe, stderr=file, **options))

    def _start_program(
        self, number: int | None, host: Host, log: Path, group: ControlGroup | None
    ) -> Child:
        """A user's program for a device or the edge. All that it starts is under the limits."""
        name = self._inputs[number - 1].name if number else "edge"
        child = self._start(name, host, log, [_PROGRAM_PROCESS])
        give_to_user(self._folder)
        if group:
            group.add(child.process.pid)
        order = program_order(
            self._settings, number, self._folder / name, self._network.edge_address
        )
        assert child.process.stdin is not None
        child.process.stdin.write(json.dumps(order).encode() + b"\n")
        child.process.stdin.flush()
        return child

    def _start_edge(self) -> Child:
        host, log = self._network.edge, self._folder / "edge.log"
        if self._settings.edge_command:
            return self._start_program(None, host, log, self._edge_group)
        # No keys: only this run's hosts can reach the address.
        arguments = ["testbed", "edge", "--supervised", "--insecure", f"--listen={self._address}"]
        return self._start("edge", host, log, [*arguments, f"--out={self._folder}"])

    def _start_device(self, index: int, stack: contextlib.ExitStack) -> None:
        own = self._inputs[index]
        if group := self._limit(stack, self._quotas.devices[index], own.settings.memory_mb):
            self._groups[index] = group
        host, log = self._network.devices[index], self._folder / own.name / "device.log"
        if own.settings.device_command:
            self._devices.append(self._start_program(index + 1, host, log, group))
            return
        arguments = ["testbed", "device", f"--supervised={index + 1}", f"--edge={self._address}"]
        arguments += [f"--config={self._folder / 'config.toml'}", f"--out={self._folder}"]
        camera = stack.enter_context(started_camera(self._folder / "config.toml", index + 1))
        camera["env"][CORES_VARIABLE] = str(self._quotas.devices[index] or 1)
        self._devices.append(self._start(own.name, host, log, arguments, **camera))
        if index in self._groups:
            self._groups[index].add(self._devices[index].process.pid)

    def _play(self) -> None:
        def are_ready() -> bool:
            children = [self._edge.child, *self._devices]
            return self._stop.requested or all(each.is_ready or each.has_ended for each in children)

        def have_ended() -> bool:
            self._network.check()
            self._edge.step()
            if time.monotonic() >= self._monitored_s + _MONITOR_INTERVAL_S:
                self._monitor()
            return self._stop.requested or all(each.has_ended for each in self._devices)

        if not self._wait(are_ready, _READY_S):
            raise RunError(f"the processes were not ready after {_READY_S:.0f} s")
        if self._stop.requested or self._edge.child.has_ended:
            return
        self._edge.step()
        for group in self._all_groups():
            group.limit_cpu()
        self.outcome.first_frame_s = start_s = time.monotonic() + _START_LEAD_S
        self.outcome.edge_start_s = start_s
        self._network.start_replay(start_s)
        if downtime_s := self._settings.edge_downtime_s:
            self._edge.schedule_crash(start_s + downtime_s[0], start_s + downtime_s[1])
        contention = Contention()
        for index, (device, own) in enumerate(zip(self._devices, self._inputs, strict=True)):
            if not own.settings.device_command:
                self._waits[index] = RunQueueWait(device.process.pid)
            device.start_at(start_s + own.settings.start_delay)
        ends_s = (math.inf if own.settings.device_command else own.end_s for own in self._inputs)
        if not self._wait(have_ended, max(ends_s) + _OVERRUN_S):
            raise RunError(f"a device was still running {_OVERRUN_S:.0f} s after its sequence")
        self.outcome.host = contention.figures()
        self.outcome.warnings += steal_warnings(self.outcome.host["steal_cores"])
        self.outcome.warnings += self._network.warnings()
        self._monitor()

    def _all_groups(self) -> list[ControlGroup]:
        return [group for group in (*self._groups.values(), self._edge_group) if group]

    def _monitor(self) -> None:
        """Sample the run-queue waits, and fail the run if a limit no longer holds."""
        self._monitored_s = time.monotonic()
        self._edge.sample()
        for wait in self._waits.values():
            wait.sample()
        for group in self._all_groups():
            group.check()

    def _wait(self, condition: Callable[[], bool], limit_s: float) -> bool:
        """Pass on the processes' events until the condition holds; False if time ran out first."""
        deadline_s = time.monotonic() + limit_s
        while not condition():
            if time.monotonic() > deadline_s:
                return False
            running = [each for each in (self._edge.child, *self._devices) if not each.has_ended]
            timeout_s = min(STOP_CHECK_S, max(self._edge.due_s - time.monotonic(), _LEAST_WAIT_S))
            for child in select.select(running, [], [], timeout_s)[0]:
                for event in child.read_events():
                    if event["event"] == "over":
                        self._measure(self._devices.index(child))
                    elif event["event"] == "progress":
                        self._progress.update(child.name, **event["progress"])
                    elif event["event"] == "message" and event["text"] not in self._said:
                        self._said.add(event["text"])
                        say(event["text"])
        return True

    def _measure(self, index: int) -> None:
        """Take a device's figures when it has played, before it writes its files."""
        if wait := self._waits.pop(index, None):
            wait.sample()
            self._measured[index]["run_queue_wait_s"] = wait.total_s
        self._measured[index]["throttled_s"] = _throttled_s(self._groups.get(index))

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
        edge_throttled_s = _throttled_s(self._edge_group)
        if self._edge_group:  # Its maps are written at full speed.
            with contextlib.suppress(NetemError):
                self._edge_group.lift_cpu_limit()
        if self.outcome.first_frame_s is not None:
            self._edge.cancel_schedule()
            self._wait(self._edge_has_restarted, _SAVING_S)
        never_started += self._end([self._edge.child])
        edge = self._edge.child.result or {}
        if not edge and self._edge.child not in never_started:
            self.outcome.error = f"the edge {self._edge.child.describe_exit()}; see edge.log"
        elif edge.get("error"):
            self.outcome.error = edge["error"]
        if edge:
            remove_states(self._folder)
        limit = {"cpu_limit": self._settings.edge_cpu, "throttled_s": edge_throttled_s}
        self.outcome.edge = self._edge.figures() | limit
        if command := self._settings.edge_command:  # The supervisor saw only our own process.
            unknown = ["run_queue_wait_s", *["cpu_s", "peak_rss_mb"] * bool(self._edge.restarts)]
            self.outcome.edge |= {"command": command} | dict.fromkeys(unknown)
        for index, device in enumerate(self._devices):
            if device not in never_started:
                self.outcome.devices[index] = self._result_of(index, edge.get("failures", {}))
        for own, seconds, result in zip(self._inputs, links, self.outcome.devices, strict=False):
            save_link_record(self._folder / own.name, own.on_own_clock(seconds), result)
            if own.settings.device_command:
                result["link"] = _link_of_program(own, seconds, result.pop("duration_s", 0.0))

    def _edge_has_restarted(self) -> bool:
        if self._edge.is_restarting:
            self._edge.step()
        return not self._edge.is_restarting

    def _result_of(self, index: int, edge_failures: dict[str, str]) -> dict[str, Any]:
        device, own = self._devices[index], self._inputs[index].settings
        usage = _usage(self._groups.get(index))
        result = device.result or device_status(None, finished=False)
        if (device.result is None or result["error"]) and usage is not None and usage.oom_kills:
            result |= device_status(f"killed at its memory limit of {own.memory_mb:g} MiB", False)
        elif device.result is None and device.exit_status() != 0:
            result = device_status(f"{device.describe_exit()}; see {device.name}/device.log", False)
        elif device.name in edge_failures:
            result |= device_status(result["error"] or edge_failures[device.name], False)
        if device.result is None:
            result |= recover_figures(self._folder / device.name)
        return result | {
            "device_profile": own.device_profile,
            "cpu_limit": own.cpu,
            "host_quota": self._quotas.devices[index],
            "memory_limit_mb": own.memory_mb,
            "memory_peak_mb": usage.peak_memory_mb if usage is not None else None,
            "throttled_s": None,
            **self._measured[index],
        }


def _link_of_program(
    own: DeviceInputs, seconds: list[LinkSecond], duration_s: float
) -> dict[str, Any]:
    """The summary's `link`. All that is known of a program's traffic is what the uplink passed."""
    passed_bits = sum(each.delivered_bps for each in own.on_own_clock(seconds))
    return {
        "trace": own.trace.name,
        "looped": own.trace.loops_within(duration_s),
        "capacity_bps": own.trace.mean_between(0, duration_s),
        "delivered_bps": passed_bits / duration_s if duration_s else None,
    }


def _usage(group: ControlGroup | None) -> GroupUsage | None:
    with contextlib.suppress(OSError):  # Something else removed the group; `check` has said so.
        return group.usage() if group else None
    return None


def _throttled_s(group: ControlGroup | None) -> float | None:
    usage = _usage(group) if group and group.cpu_cores else None
    return usage.throttled_s if usage else None
