"""What a run on MH_05 costs under `mininet`, and what CPU limits do to it.

sudo python -m benchmarks.device DATA [SENSOR:CORES ...] [--runs 1] [--compile]

Each run takes about 35 s, and gives one row. Further runs of a case start at later frames.
`--compile` also times the first compilation.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks.runs import INSTANT_SIM, MH_05, print_header, print_processor, print_row, run

CASES = ["mono:1", "mono:0.25", "mono-inertial:0.25"]
COLUMNS = (
    "Sensor", "Cores", "ATE, m", "Dropped", "With a pose", "Pose latency, mean / p95, ms",
    "Local mapping, ms", "Device / edge CPU, ms a frame", "Device memory, MiB",
)  # fmt: skip


def cells(summary: dict[str, Any]) -> list[str]:
    (device,) = summary["devices"]
    frames, latency_ms, ate_m = device["frames"], device["latency_ms"], device["ate_m"]["final"]
    return [
        "none" if ate_m is None else f"{ate_m:.3f}",
        f"{100 * device['dropped_frames'] / frames:.1f} %",
        f"{100 * device['tracked_frames'] / frames:.1f} %",
        f"{latency_ms['tracking']['mean']:.1f} / {latency_ms['tracking']['p95']:.1f}",
        f"{latency_ms['local_mapping']['mean']:.1f}",
        " / ".join(f"{1000 * side['cpu_s'] / frames:.1f}" for side in (device, summary["edge"])),
        f"{device['peak_rss_mb']:.0f}",
    ]


def help_s() -> float:
    started_s = time.perf_counter()
    subprocess.run([sys.executable, "-m", "testbed", "--help"], capture_output=True, check=True)
    return time.perf_counter() - started_s


def first_compile_s(sequence: Path) -> float:
    """How much longer a short run takes when no kernel is on disk."""
    durations_s = []
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
        for _ in range(2):
            started_s = time.perf_counter()
            run(sequence, *INSTANT_SIM, "--trace", "100mbit", "--frames", 60)
            durations_s.append(time.perf_counter() - started_s)
    return durations_s[0] - durations_s[1]


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--runs", type=int, default=1, help="of each case")
    parser.add_argument("--compile", action="store_true")
    given = parser.parse_args()
    sequence, starts_s = given.data / MH_05, []
    print_processor()
    print_header(*COLUMNS)
    for case in given.cases:
        sensor, _, cores = case.partition(":")
        for seed in range(given.runs):
            options = "--sensor", sensor, "--cpu", cores, "--seed", seed, "--start-frame", 3 * seed
            summary = run(sequence, "--network", "mininet", "--trace", "100mbit", *options)
            print_row(sensor, cores, *cells(summary))
            starts_s.append(f"{summary['startup_s']:.1f}")
    print(f"\nFrom the start to the first frame: {', '.join(starts_s)} s")
    print(f"adaptslam --help: {help_s():.2f} s")
    if given.compile:
        print(f"First compilation: {first_compile_s(sequence):.0f} s")


if __name__ == "__main__":
    main()
