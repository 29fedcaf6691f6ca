"""The `sim` network: the devices and the edge in one process, on a virtual clock."""

import math
import time
from pathlib import Path

from netem.sim import SimLink, check_modelled
from testbed.results.device import save_link_record
from testbed.results.summary import Outcome
from testbed.runners.assembly import make_device, make_estimator
from testbed.runners.compiling import warm_up_all
from testbed.runners.feed import Feed, progress_of
from testbed.runners.inputs import DeviceInputs
from testbed.runners.recording.device import DeviceRecorder
from testbed.runners.sim.edge_lifecycle import EdgeLifecycle
from testbed.runners.sim.event_loop import SimulatedDevice, SimulatedEdge, Simulation
from testbed.runners.sim.machine import Machine
from testbed.settings.model import RunSettings
from testbed.settings.profile import load_profile
from testbed.system.interrupts import Stop
from testbed.system.progress import Progress, say
from testbed.system.usage import Usage

_PROGRESS_INTERVAL_S = 0.25


def prepare(inputs: list[DeviceInputs]) -> None:
    """Refuse links that are not modelled, and get the kernels ready."""
    for own in inputs:
        check_modelled(own.link)
    warm_up_all([own.settings for own in inputs], say)


def run(
    settings: RunSettings, inputs: list[DeviceInputs], folder: Path, progress: Progress, stop: Stop
) -> Outcome:
    """Simulate the run, and write the devices' and the edge's files."""
    links = [SimLink(own.link, seed=settings.seed + index) for index, own in enumerate(inputs)]
    if settings.shared_link:
        links = links[:1] * len(inputs)
    *machines, edge_machine = _machines(settings)
    devices, recorders = [], []
    for index, (own, link) in enumerate(zip(inputs, links, strict=True)):
        estimator = make_estimator(own.settings.estimator, own.trace, settings.link_sharers)
        device = make_device(own.name, settings, index + 1, own.sequence.rig, estimator, index + 1)
        machine = machines[index]
        feed = Feed(own.sequence, device, own.settings.frames, not machine.is_metered)
        start_s = own.settings.start_delay
        recorders.append(DeviceRecorder(folder / own.name, device, feed, own.trace, start_s))
        devices.append(
            SimulatedDevice(device, feed, link.connect(), recorders[-1], start_s, machine)
        )
    edge = EdgeLifecycle(folder, settings)
    simulation = Simulation(
        devices,
        SimulatedEdge(edge.server, edge.recorder.keep_up, edge_machine, settings.has_common_map),
    )
    shown_s = -math.inf

    def show_progress() -> None:
        for own, each in zip(inputs, devices, strict=True):
            progress.update(own.name, **progress_of(each.device, each.feed))

    def goes_on() -> bool:
        nonlocal shown_s
        if time.monotonic() >= shown_s + _PROGRESS_INTERVAL_S:
            shown_s = time.monotonic()
            show_progress()
        return not stop.requested

    outcome = Outcome(
        [], mechanisms={"delay": "model"}, first_frame_s=time.monotonic(), edge_start_s=0.0
    )
    usage = Usage()
    edge.run(simulation, goes_on)
    peak = {"peak_rss_mb": usage.so_far()["peak_rss_mb"]}
    show_progress()

    outcome.error = edge.close()
    failures = {worker.name: worker.failure for worker in edge.server.workers}
    outcome.warnings += edge.warnings + _uncharged_selectors(inputs, machines, edge_machine)
    for own, each, recorder, link in zip(inputs, devices, recorders, links, strict=True):
        known = recorder.finish(each.error or failures.get(own.name), each.finished)
        save_link_record(folder / own.name, own.on_own_clock(link.record(simulation.now_s)), known)
        host_cpu = {"cpu_s": each.cpu_s - recorder.cpu_s - each.feed.reading_cpu_s}
        known["device_profile"] = own.settings.device_profile or "reference"
        outcome.devices.append(known | host_cpu | each.machine.figures() | peak)
    outcome.edge = peak | {
        "cpu_s": simulation.edge.cpu_s,
        "edge_profile": settings.edge_profile or "reference",
        **edge_machine.figures(),
        **edge.figures(),
    }
    return outcome


def _machines(settings: RunSettings) -> list[Machine]:
    """Those of the devices, then the edge's. If any has a profile, no time is the host's."""
    asked = [(load_profile(own.device_profile), own.cpu) for own in settings.each_device]
    asked.append((load_profile(settings.edge_profile), settings.edge_cpu))
    is_metered = any(profile for profile, _ in asked)
    return [Machine(profile, cpu, is_metered) for profile, cpu in asked]


def _uncharged_selectors(
    inputs: list[DeviceInputs], machines: list[Machine], edge: Machine
) -> list[str]:
    """Warnings of selectors that may be slow, but count no work."""
    from slam_core.selection.registry import BUILT_IN

    names: set[str] = set()
    for own, device in zip(inputs, machines, strict=True):
        machine = edge if own.settings.offload == "frames" else device
        if machine.profile is not None and not machine.was_charged:
            names.update(own.settings.selectors)
    return [
        f"the selector {name} took NO simulated time, as it never called slam_core.work.charge."
        for name in sorted(names - (BUILT_IN.keys() - {"brute-force"}))
    ]
