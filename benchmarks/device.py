"""What a run on MH_05 costs under `mininet`, in yardsticks, and what CPU limits do to it.

sudo python -m benchmarks.device DATA
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any
from unittest import mock

from benchmarks.runs import MH_05, print_header, print_row, run
from benchmarks.yardstick import yardstick_ms

OPTIONS = ("--network", "mininet", "--trace", "100mbit")
LIMITS = (("mono", 0.25, 3), ("mono-inertial", 0.5, 1), ("mono-inertial", 0.25, 1))  # and runs


def costs(sequence: Path, seed: int) -> dict[str, float]:
    before_ms = yardstick_ms(sequence, 4)
    summary = run(sequence, *OPTIONS, "--cpu", 1, "--seed", seed)
    unit_ms, device = (before_ms + yardstick_ms(sequence, 4)) / 2, summary["devices"][0]
    a_frame = 1000 / device["frames"] / unit_ms
    latency_ms = device["latency_ms"]
    return {
        "Yardstick, ms": unit_ms,
        "Tracking, yardsticks a frame": latency_ms["tracking"]["mean"] / unit_ms,
        "Local mapping, yardsticks a keyframe": latency_ms["local_mapping"]["mean"] / unit_ms,
        "Device CPU, yardsticks a frame": device["cpu_s"] * a_frame,
        "Device and edge, yardsticks a frame": (device["cpu_s"] + summary["edge"]["cpu_s"])
        * a_frame,
        "Device peak memory, MiB": device["peak_rss_mb"],
        "kB a keyframe": device["keyframes"]["mean_bytes"] / 1000,
        "Start to first frame, s": summary["startup_s"],
        "`adaptslam --help`, s": help_s(),
        "First compile, s": first_compile_s(sequence),
    }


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
            run(sequence, "--network", "sim", "--trace", "100mbit", "--frames", 60)
            durations_s.append(time.perf_counter() - started_s)
    return durations_s[0] - durations_s[1]


def limited(sequence: Path, sensor: str, cores: float, seed: int) -> list[Any]:
    options = "--sensor", sensor, "--cpu", cores, "--seed", seed
    device = run(sequence, *OPTIONS, *options)["devices"][0]
    tracking_ms = device["latency_ms"]["tracking"]
    return [
        f"{device['ate_m']['final']:.3f}",
        f"{device['dropped_frames'] / device['frames']:.1%}",
        f"{device['tracked_frames'] / device['frames']:.1%}",
        device["slam"]["maps"],
        f"{tracking_ms['mean']:.1f} / {tracking_ms['p95']:.1f}",
        f"{device['latency_ms']['local_mapping']['mean']:.1f}",
    ]


def main(sequence: Path) -> None:
    trials = [costs(sequence, seed) for seed in range(3)]
    print_header("Figure", "Median of three runs")
    for name in trials[0]:
        print_row(name, f"{median(trial[name] for trial in trials):.2f}")
    print_header(
        "Sensor", "Cores", "ATE, m", "Dropped", "Tracked", "Maps", "Tracking mean / p95, ms",
        "Local mapping, ms",
    )  # fmt: skip
    for sensor, cores, runs in LIMITS:
        for seed in range(runs):
            print_row(sensor, cores, *limited(sequence, sensor, cores, seed))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        raise SystemExit(__doc__)
    main(Path(sys.argv[1]) / MH_05)
