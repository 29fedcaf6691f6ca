"""Whether the device's memory and time a frame stay flat, under `sim`.

python -m benchmarks.growth DATA long|kitti [--rate-hz 5] [--offload auto] [--dead 0 30]

`long` plays MH_05 forth and back for 30 minutes, with a link that is dead for some of them.
`kitti` plays KITTI 00, where nearly every place is new. The edge has a process of its own, so the
memory is the device's, with the writing of its results. Computing takes no simulated time, and
the CPU time is the host's.
"""

import argparse
import multiprocessing
import tempfile
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, cast

import numpy as np

from benchmarks.runs import MH_05, print_header, print_processor, print_row
from netem.sim import SimLink
from slam_device.offloading.keyframes import KeyframeDevice
from slam_edge.serving.server import EdgeServer
from testbed.runners import assembly
from testbed.runners.compiling import warm_up_device
from testbed.runners.feed import Feed
from testbed.runners.inputs import open_inputs
from testbed.runners.recording.device import DeviceRecorder
from testbed.runners.sim.event_loop import SimulatedDevice, Simulation
from testbed.scoring.ate import ate
from testbed.scoring.trajectory import read_tum
from testbed.settings.model import make_settings
from testbed.system.usage import Usage

LONG_S, PART_S = 1800, 60
KITTI_PART_FRAMES = 100


def serve(pipe: Connection) -> None:
    server = EdgeServer(1, assembly.worker_maker(1.0, 0))
    while True:
        try:
            now_s, arrivals = pipe.recv()
        except EOFError:  # the device has ended
            return
        for arrival in arrivals:
            server.receive(*arrival)
        jobs = [job for worker in server.workers for job in worker.jobs]
        for job in jobs:
            if job.due_s <= now_s:
                job.work(now_s)
        messages = server.send(now_s)
        pipe.send((messages, min([server.due_s, *(job.due_s for job in jobs)])))


class DistantEdge:
    """As much of an `EdgeServer` as a simulation needs, with the real one in another process."""

    workers = ()

    def __init__(self) -> None:
        self.due_s, self._arrivals = np.inf, list[tuple[bytes, bytes, float]]()
        self._pipe, theirs = multiprocessing.Pipe()
        multiprocessing.get_context("spawn").Process(
            target=serve, args=[theirs], daemon=True
        ).start()

    def receive(self, peer: bytes, data: bytes, now_s: float) -> None:
        self._arrivals.append((peer, data, now_s))

    def send(self, now_s: float) -> list[tuple[bytes, bytes]]:
        if not self._arrivals and now_s < self.due_s:
            return []
        self._pipe.send((now_s, self._arrivals))
        (messages, self.due_s), self._arrivals = self._pipe.recv(), []
        return list(messages)


def forth_and_back(clip: Path, rate_hz: float, folder: Path) -> Path:
    """A sequence of links to the clip's images."""
    source, camera = clip.resolve() / "mav0" / "cam0", folder / "mav0" / "cam0"
    images = sorted((source / "data").glob("*.png"))
    (camera / "data").mkdir(parents=True)
    (camera / "sensor.yaml").symlink_to(source / "sensor.yaml")
    cycle, count = images + images[::-1], round(LONG_S * rate_hz)
    played = [cycle[index % len(cycle)] for index in range(count)]
    stamps = [10**18 + index * round(1e9 / rate_hz) for index in range(count)]
    for stamp, image in zip(stamps, played, strict=True):
        (camera / "data" / f"{stamp}.png").symlink_to(image)
    (camera / "data.csv").write_text("".join(f"{stamp},{stamp}.png\n" for stamp in stamps))
    return folder


def measure(options: dict[str, Any], part_frames: int, folder: Path) -> None:
    settings = make_settings(options)
    (own,) = open_inputs(settings)
    warm_up_device(own.settings, print)
    estimator = assembly.make_estimator(own.settings.estimator)
    device = assembly.make_device(own.name, settings, 1, own.sequence.rig, estimator, 0)
    assert isinstance(device, KeyframeDevice)
    feed = Feed(own.sequence, device, None, virtual_clock=True)
    recorder = DeviceRecorder(folder, device, feed, own.trace, 0.0)
    played = SimulatedDevice(device, feed, SimLink(own.link, seed=0).connect(), recorder)
    simulation = Simulation([played], cast(EdgeServer, DistantEdge()))

    def used_s() -> float:
        return played.cpu_s - recorder.cpu_s - feed.reading_cpu_s

    print_processor()
    print_header("Frames", "Peak, MiB", "CPU, ms a frame", "Keyframes made", "Waiting")
    while not feed.is_over and not played.finished:
        first, before_s, usage = len(feed.records), used_s(), Usage()
        last = min(first + part_frames, feed.count)
        simulation.run(lambda last=last: len(feed.records) < last)  # type: ignore[misc]
        spent_ms = 1000 * (used_s() - before_s) / (last - first)
        peak_mib, waiting = usage.so_far()["peak_rss_mb"], device.uplink.backlog.waiting()
        print_row(last, round(peak_mib, 1), round(spent_ms, 1), len(device.keyframes), waiting)
    usage = Usage()
    simulation.run(lambda: True)
    figures = recorder.finish(played.error, played.finished)
    print_row("The end", round(usage.so_far()["peak_rss_mb"], 1), "", len(device.keyframes), "")
    if figures["error"]:
        raise SystemExit(figures["error"])
    print(figures["tracked_frames"], "frames tracked", figures["keyframes"], figures["slam"])
    if (truth := own.sequence.ground_truth) is not None:
        print(f"Final ATE {ate(read_tum(folder / 'final.tum'), truth, True):.3f} m")


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("case", choices=["long", "kitti"])
    parser.add_argument("--rate-hz", type=float, default=5.0, help="20 is the clip's own")
    parser.add_argument("--device-keyframes", type=int, default=200)
    parser.add_argument("--offload", choices=["keyframes", "auto"], default="keyframes")
    parser.add_argument("--dead", type=float, nargs=2, default=[12, 17], metavar="MINUTE")
    given = parser.parse_args()
    options = {"device_keyframes": given.device_keyframes, "offload": given.offload}
    with tempfile.TemporaryDirectory() as name:
        folder, part_frames = Path(name), KITTI_PART_FRAMES
        options |= {"sequence": given.data / "kitti/sequences/00", "trace": "100mbit"}
        if given.case == "long":
            options["sequence"] = forth_and_back(given.data / MH_05, given.rate_hz, folder / "long")
            options["trace"], part_frames = folder / "outage.txt", round(PART_S * given.rate_hz)
            first_s, last_s = (60 * minute for minute in given.dead)
            rates = (0 if first_s < end <= last_s else 10 for end in range(LONG_S + 200))
            options["trace"].write_text(
                "".join(f"{end} {rate}\n" for end, rate in enumerate(rates))
            )
        measure(options, part_frames, folder / "device")


if __name__ == "__main__":
    main()
