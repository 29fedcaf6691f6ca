"""Whether the device stays flat: MH_05 played forth and back, ten times its length, under `sim`.

python -m benchmarks.growth DATA [free|outage]

`outage` plays it twelve times, with a link that is dead for five minutes from 20 s on. The
machine's speed wanders, so each tenth's time is divided by a yardstick taken inside that tenth.
"""

import sys
import tempfile
import time
from pathlib import Path

import cv2
import numpy as np
import psutil

from benchmarks.runs import MH_05, print_header, print_row
from netem.sim import SimLink
from slam_device.offloading.keyframes import KeyframeDevice
from slam_edge.serving.server import EdgeServer
from testbed.runners import assembly
from testbed.runners.feed import Feed
from testbed.runners.inputs import open_inputs
from testbed.runners.sim import runner
from testbed.runners.sim.event_loop import SimulatedDevice, Simulation
from testbed.settings.model import make_settings

FRAME_NS = 50_000_000
YARDSTICK_EVERY = 10  # frames


def forth_and_back(clip: Path, passes: int, folder: Path) -> Path:
    """A sequence of links to the clip's images."""
    source, camera = clip.resolve() / "mav0" / "cam0", folder / "mav0" / "cam0"
    images = sorted((source / "data").glob("*.png"))
    (camera / "data").mkdir(parents=True)
    (camera / "sensor.yaml").symlink_to(source / "sensor.yaml")
    played = [image for each in range(passes) for image in images[:: -1 if each % 2 else 1]]
    stamps = [10**18 + index * FRAME_NS for index in range(len(played))]
    for stamp, image in zip(stamps, played, strict=True):
        (camera / "data" / f"{stamp}.png").symlink_to(image)
    (camera / "data.csv").write_text("".join(f"{stamp},{stamp}.png\n" for stamp in stamps))
    return folder


def measure(sequence: Path, trace: str) -> None:
    settings = make_settings({"sequence": sequence, "trace": trace})
    (own,) = open_inputs(settings)
    runner.prepare([own])
    estimator = assembly.make_estimator(own.settings.estimator)
    device = assembly.make_device(own.name, settings, 1, own.sequence.rig, estimator, 0)
    assert isinstance(device, KeyframeDevice)
    feed = Feed(own.sequence, device, None, virtual_clock=True)
    played = SimulatedDevice(device, feed, SimLink(own.link, seed=0).connect())
    simulation = Simulation([played], EdgeServer(1, assembly.worker_maker(1.0, 0)))
    orb, image = cv2.ORB.create(1000), own.sequence.image(300)
    assert image is not None
    units_s: list[float] = []
    print_header(
        "Tenth", "Device, yardsticks a frame", "Edge", "Keyframes made", "Waiting", "Both, MiB"
    )
    for tenth in range(1, 11):
        before, frames = np.array([played.cpu_s, simulation.edge_cpu_s]), feed.count // 10
        while len(feed.records) < tenth * frames and not played.finished:
            until = min(len(feed.records) + YARDSTICK_EVERY, tenth * frames)
            simulation.run(lambda until=until: len(feed.records) < until)  # type: ignore[misc]
            started_s = time.process_time()
            orb.detectAndCompute(image, None)
            units_s.append(time.process_time() - started_s)
        spent = (
            (np.array([played.cpu_s, simulation.edge_cpu_s]) - before) / frames / np.mean(units_s)
        )
        units_s.clear()
        backlog, memory_mib = device.uplink.backlog, psutil.Process().memory_info().rss >> 20
        print_row(tenth, *spent.round(2), len(backlog.records), backlog.waiting(), memory_mib)
    if played.error:
        raise SystemExit(played.error)
    print(device.slam.statistics())


def main(data: Path, case: str) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, trace = Path(name), "100mbit"
        if case == "outage":
            trace = str(folder / "outage.txt")
            rows = (f"{second} {0 if 20 < second <= 320 else 100}\n" for second in range(400))
            Path(trace).write_text("".join(rows))
        measure(
            forth_and_back(data / MH_05, 12 if case == "outage" else 10, folder / "long"), trace
        )


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3) or sys.argv[2:] not in ([], ["free"], ["outage"]):
        raise SystemExit(__doc__)
    main(Path(sys.argv[1]), sys.argv[-1])
