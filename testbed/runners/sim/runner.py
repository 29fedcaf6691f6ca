"""The `sim` network: the devices and the edge in one process, on a virtual clock."""

import math
import time
from pathlib import Path

from netem.sim import SimLink
from slam_edge.serving.server import EdgeServer
from testbed.results.device import write_device_results
from testbed.results.folder import write_link_record
from testbed.results.summary import Outcome, device_status
from testbed.runners.assembly import make_device, make_estimator, worker_maker
from testbed.runners.compiling import warm_up_all
from testbed.runners.feed import Feed, progress_of
from testbed.runners.inputs import DeviceInputs
from testbed.runners.sim.event_loop import SimulatedDevice, Simulation
from testbed.settings.model import RunSettings
from testbed.system.failures import describe_failure
from testbed.system.interrupts import Stop
from testbed.system.progress import Progress, say
from testbed.system.usage import Usage

_PROGRESS_INTERVAL_S = 0.25


def prepare(inputs: list[DeviceInputs]) -> None:
    """Get the kernels ready."""
    warm_up_all([own.settings for own in inputs], say)


def run(
    settings: RunSettings, inputs: list[DeviceInputs], folder: Path, progress: Progress, stop: Stop
) -> Outcome:
    """Simulate the run, and write the devices' and the edge's files."""
    links = [SimLink(own.link, seed=settings.seed + index) for index, own in enumerate(inputs)]
    if settings.shared_link:
        links = links[:1] * len(inputs)
    devices = []
    for index, (own, link) in enumerate(zip(inputs, links, strict=True)):
        estimator = make_estimator(own.settings.estimator, own.link.uplink, settings.link_sharers)
        seed = settings.seed + index
        device = make_device(own.name, own.settings, own.sequence.rig, estimator, seed, index)
        feed = Feed(own.sequence, device.slam, own.settings.frames, virtual_clock=True)
        devices.append(SimulatedDevice(device, feed, link.connect()))
    server = EdgeServer(1, worker_maker(settings.edge_interval, settings.seed))
    simulation = Simulation(devices, server)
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

    outcome = Outcome([], mechanisms={"delay": "model"}, first_frame_s=time.monotonic())
    usage = Usage()
    simulation.run(goes_on)
    peak = {"peak_rss_mb": usage.so_far()["peak_rss_mb"]}
    show_progress()

    failures = _save_maps(server, folder)
    for own, each, link in zip(inputs, devices, links, strict=True):
        error = each.error or failures.get(own.name) or each.device.refusal
        try:
            each.feed.settle()
            known = write_device_results(
                folder / own.name,
                each.device,
                each.feed.records,
                own.link.uplink,
                0.0,
                virtual_clock=True,
            )
        except Exception as failure:  # A device that failed may have left its map unreadable.
            known, error = {}, error or describe_failure(failure)
        write_link_record(folder / own.name, link.record(simulation.now_s))
        outcome.devices.append(
            known | device_status(error, each.finished) | {"cpu_s": each.cpu_s} | peak
        )
    outcome.edge = peak | {
        "cpu_s": simulation.edge_cpu_s,
        "refused_messages": dict(server.refused_messages),
        "restarts": 0,
    }
    return outcome


def _save_maps(server: EdgeServer, folder: Path) -> dict[str, str]:
    """Write each device's map; returns why not, for those that failed."""
    from testbed.results.edge import write_edge_results

    for worker in server.workers:
        try:
            if worker.failure is None:
                write_edge_results(folder / worker.name, worker)
        except Exception as error:
            worker.failure = f"the edge's map could not be saved: {describe_failure(error)}"
    return {worker.name: worker.failure for worker in server.workers if worker.failure}
