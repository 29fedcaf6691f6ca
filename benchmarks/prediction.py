"""How well `sim` predicts `mininet`, on a clip and a sensor that the costs were not fitted to.

    sudo python -m benchmarks.prediction DATA [--clip MH_01 --sensor stereo-inertial] [--repeats 3]

Run it on an idle machine: the reference, or another with `--profile` and the file that
`adaptslam profile --out` writes there. Each cell takes about 15 s a repeat.
"""

import argparse
import statistics
from pathlib import Path
from typing import Any

from benchmarks.runs import CLIPS, print_header, print_row, run


def figures(summary: dict[str, Any]) -> tuple[float, float, float]:
    """The share of frames dropped or skipped, in %; the median latency in ms; the CPU seconds."""
    (device,) = summary["devices"]
    missed = device["dropped_frames"] + (device["skipped_frames"] or 0)
    latency_ms = device["latency_ms"]["tracking"]["p50"]
    return 100 * missed / device["frames"], latency_ms, device["cpu_s"]


def spread(values: tuple[float, ...], digits: int) -> str:
    """The median, and the range if there are several."""
    middle, least, most = (f"{f(values):.{digits}f}" for f in (statistics.median, min, max))
    return middle if least == most else f"{middle} ({least} to {most})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--clip", default="MH_01", choices=CLIPS)
    parser.add_argument("--sensor", default="stereo-inertial")
    parser.add_argument("--frames", type=int, default=160)
    parser.add_argument("--offload", nargs="+", default=["keyframes", "frames", "none"])
    parser.add_argument("--cpu", nargs="+", type=float, default=[0.12, 0.25, 0.5, 1.0])
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--network", nargs="+", default=["sim", "mininet"])
    parser.add_argument("--profile", default="reference", help="this machine's, for sim")
    given = parser.parse_args()
    options = ["--sensor", given.sensor, "--frames", given.frames, "--trace", "40mbit"]
    print_header("Offload", "CPU", "Network", "Frames missed, %", "Median latency, ms", "CPU, s")
    for offload in given.offload:
        for cpu in given.cpu:
            for network in given.network:
                cell = [*options, "--offload", offload, "--cpu", cpu, "--network", network]
                if network == "sim":
                    cell += ["--device-profile", given.profile, "--edge-profile", given.profile]
                runs = [
                    figures(run(given.data / CLIPS[given.clip].folder, *cell, "--seed", seed))
                    for seed in range(given.repeats)
                ]
                columns = zip(zip(*runs, strict=True), (0, 1, 2), strict=True)
                print_row(offload, cpu, network, *(spread(*each) for each in columns))


if __name__ == "__main__":
    main()
