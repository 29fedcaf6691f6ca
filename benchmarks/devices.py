"""The edge's CPU time and memory as more devices share one map, under `sim` at 100 Mbit/s.

python -m benchmarks.devices [--sequence demo] [--frames 200] [--step 13] [--devices 2 4 8 16]

Device n starts `step` frames after device n - 1. By default all are in one room at once, which is
the dearest case.
"""

import argparse
import json
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.edge_calls import Call, record, replay
from benchmarks.runs import print_header, print_processor, print_row
from slam_edge.atlas import Atlas
from slam_edge.warm_up import warm_up
from testbed.system.usage import Usage


def edge_alone(calls: list[Call]) -> tuple[int, float, float]:
    """Keyframes, CPU ms for each, and the MiB by which the process grew at most."""
    warm_up(inertial=False)
    atlas, usage = Atlas(seed=0), Usage()
    before_mib = usage.so_far()["peak_rss_mb"]
    replay(calls, atlas)
    used, keyframes = usage.so_far(), atlas.slam_map.keyframe_count
    return keyframes, 1000 * used["cpu_s"] / keyframes, used["peak_rss_mb"] - before_mib


def measure(sequence: str, frames: int, step: int, devices: int) -> list[object]:
    options = ["--sequence", sequence, "--frames", frames, "--devices", devices, "--shared-map"]
    for index in range(devices):
        options += ["--device", f"{index + 1}.start_frame={index * step}"]
    with tempfile.TemporaryDirectory() as folder:
        calls = record(*options, "--trace", "100mbit", "--out", folder)
        joint = json.loads(Path(folder, "summary.json").read_text())["joint"]
        map_mib = Path(folder, "map.npz").stat().st_size / 2**20
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        keyframes, cpu_ms, grown_mib = fresh.submit(edge_alone, calls).result()
    sizes = (f"{each:.1f}" for each in (cpu_ms, grown_mib, map_mib))
    return [devices, keyframes, *sizes, joint["maps"], f"{joint['ate_m']:.4f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sequence", default="demo")
    parser.add_argument("--frames", type=int, default=200)
    parser.add_argument("--step", type=int, default=13)
    parser.add_argument("--devices", type=int, nargs="+", default=[2, 4, 8, 16])
    given = parser.parse_args()
    rows = [measure(given.sequence, given.frames, given.step, count) for count in given.devices]
    costs = ("CPU a keyframe, ms", "Memory gained, MiB", "map.npz, MiB")
    print_processor()
    print_header("Devices", "Keyframes", *costs, "Maps", "Joint ATE, m")
    for row in rows:
        print_row(*row)


if __name__ == "__main__":
    main()
