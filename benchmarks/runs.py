"""Starts `adaptslam run` for the benchmarks, and prints their tables."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple


class Clip(NamedTuple):
    """A recording's folder under DATA, and the sensors that it has."""

    folder: str
    sensors: tuple[str, ...]


# Without profiles, the times in a `sim` summary are the host's and not the model's.
INSTANT_SIM = ("--network", "sim", "--device-profile", "instant", "--edge-profile", "instant")
MH_05 = "euroc/MH_05_clip"
CLIPS = {
    "MH_05": Clip(MH_05, ("mono", "mono-inertial")),
    "MH_01": Clip("euroc/MH_01_clip", ("mono", "mono-inertial", "stereo", "stereo-inertial")),
    "KITTI_00": Clip("kitti/sequences/00", ("mono",)),
    "freiburg1_xyz": Clip("tum-rgbd/rgbd_dataset_freiburg1_xyz", ("mono", "rgbd")),
    "HoloLens": Clip("hololens", ("mono", "rgbd")),
}


def run(sequence: Path | str, *options: object) -> dict[str, Any]:
    """The summary of one run, whose folder is thrown away."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "testbed", "run", "--json", "--out", folder]
        command += ["--sequence", str(sequence), *map(str, options)]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(done.stderr)
    return dict(json.loads(done.stdout))


def print_processor() -> None:
    """Name the machine whose times follow."""
    from testbed.runners.profiling import _processor_name

    print(f"Processor: {_processor_name()}, {os.cpu_count()} CPUs")


def print_row(*cells: object) -> None:
    """A row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*names: str) -> None:
    print()
    print_row(*names)
    print("|---" * len(names) + "|")
