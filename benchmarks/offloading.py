"""The three ways to offload on MH_05: over steady links under `sim`, or across a real outage.

python -m benchmarks.offloading DATA
sudo python -m benchmarks.offloading DATA TRACE     # foot3, or its file
"""

import sys
from pathlib import Path
from typing import Any

from benchmarks.runs import INSTANT_SIM, MH_05, print_header, print_processor, print_row, run

OUTAGE_OFFSET_S = 435  # into foot3, whose outage then falls within the clip
WAYS = {
    "keyframes": ("--offload", "keyframes"),
    "frames, JPEG": ("--offload", "frames"),
    "frames, H.264": ("--offload", "frames", "--codec", "h264"),
    "none": ("--offload", "none"),
}
STEADY_MBPS = {"frames, JPEG": (100, 3, 0.5), "frames, H.264": (100, 0.5)}


def accuracy(device: dict[str, Any]) -> list[object]:
    ate_m = device["ate_m"]["final"]
    return [
        "none" if ate_m is None else f"{ate_m:.3f}",
        device["tracked_frames"],
        f"{device['all_frames_score']:.2f}",
    ]


def steady(sequence: Path) -> None:
    print_header(
        "Offload", "Link, Mbit/s", "ATE, m", "Frames with a pose", "All-frames score",
        "Sent, Mbit/s",
    )  # fmt: skip
    for way, rates in STEADY_MBPS.items():
        for rate in rates:
            link = (*INSTANT_SIM, "--trace", f"{rate}mbit", "--rtt-ms", 20)
            (device,) = run(sequence, *WAYS[way], *link)["devices"]
            print_row(way, rate, *accuracy(device), f"{device['link']['sent_bps'] / 1e6:.1f}")


def outage(sequence: Path, trace: str) -> None:
    print_processor()
    print_header(
        "Offload", "ATE, m", "Frames with a pose", "All-frames score", "Pose age at p50, ms",
        "Pose age at p99, ms", "Device CPU, s",
    )  # fmt: skip
    link = ("--network", "mininet", "--trace", trace, "--trace-offset", OUTAGE_OFFSET_S)
    for way, options in WAYS.items():
        (device,) = run(sequence, *options, *link)["devices"]
        ages_ms = (round(device["latency_ms"]["pose_age"][key]) for key in ("p50", "p99"))
        print_row(way, *accuracy(device), *ages_ms, f"{device['cpu_s']:.1f}")


if __name__ == "__main__":
    if len(sys.argv) == 2:
        steady(Path(sys.argv[1]) / MH_05)
    elif len(sys.argv) == 3:
        outage(Path(sys.argv[1]) / MH_05, sys.argv[2])
    else:
        raise SystemExit(__doc__)
