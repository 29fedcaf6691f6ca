"""ORB-SLAM3 and AdaptSLAM in turn, in real time, on every recorded clip and sensor.

sudo python -m benchmarks.peer DATA VOCABULARY [--trials 3] [--only MH_05]

VOCABULARY is ORB-SLAM3's ORBvoc.txt, or a file of that format, which may be packed with xz.
"""

import argparse
import json
import lzma
import shutil
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.runs import CLIPS, print_header, print_processor, print_row, run

_LONGEST_S = 1800
Figures = dict[str, Any]
# Each cell is ours/ORB-SLAM3's.
_COLUMNS = {
    "Runs with a result": ("runs", "d"),
    "ATE, m": ("ate_m", ".2g"),
    "Frames with a pose, %": ("tracked", ".0f"),
    "Memory, MiB": ("peak_rss_mb", ".0f"),
    "Tracking, ms": ("tracking_ms", ".1f"),
    "CPU, ms a frame": ("cpu_ms", ".1f"),
}
_SHARES = {"Share of its tracking time": "tracking_ms", "Share of its CPU time": "cpu_ms"}


def ours(sequence: Path, sensor: str, trial: int) -> Figures:
    """CPU time and memory are those of the device and the edge together."""
    link = ("--network", "mininet", "--trace", "100mbit")
    summary = run(sequence, *link, "--sensor", sensor, "--seed", trial)
    device, edge = summary["devices"][0], summary["edge"]
    return {
        **{key: device[key] for key in ("frames", "tracked_frames")},
        **{key: device[key] + edge[key] for key in ("cpu_s", "peak_rss_mb")},
        "ate_m": device["ate_m"]["final"],
        "tracking_ms": device["latency_ms"]["tracking"]["mean"],
    }


def theirs(sequence: Path, sensor: str, vocabulary: Path) -> Figures | None:
    """None if it crashed or hung."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "benchmarks.peer.orb_slam3"]
        command += [str(sequence), sensor, str(vocabulary), folder]
        try:
            subprocess.run(command, capture_output=True, check=True, timeout=_LONGEST_S)
        except subprocess.SubprocessError as error:
            said = (getattr(error, "stderr", None) or b"").decode(errors="replace")[-300:]
            print(f"{error}\n{said}", file=sys.stderr)
            return None
        return dict(json.loads(Path(folder, "figures.json").read_text()))


def medians(trials: list[Figures | None]) -> Figures | None:
    """Over the runs that gave a trajectory."""
    done = [each for each in trials if each and each["ate_m"] is not None]
    if not done:
        return None
    middle = {key: median(each[key] for each in done) for key in done[0]}
    return middle | {
        "runs": len(done),
        "tracked": 100 * middle["tracked_frames"] / middle["frames"],
        "cpu_ms": 1000 * middle["cpu_s"] / middle["frames"],
    }


def unpacked(vocabulary: Path, folder: Path) -> Path:
    if vocabulary.suffix != ".xz":
        return vocabulary
    with lzma.open(vocabulary) as packed, (folder / "vocabulary.txt").open("wb") as text:
        shutil.copyfileobj(packed, text)
    return folder / "vocabulary.txt"


def compare(data: Path, name: str, sensor: str, vocabulary: Path, trials: int) -> None:
    sequence = data / CLIPS[name].folder
    pairs = [
        (ours(sequence, sensor, trial), theirs(sequence, sensor, vocabulary))
        for trial in range(trials)
    ]
    own, peer = both = [medians(list(runs)) for runs in zip(*pairs, strict=True)]
    cells = [
        "/".join(format(each[key], style) if each else "none" for each in both)
        for key, style in _COLUMNS.values()
    ]
    shares = (f"{own[key] / peer[key]:.2f}" if own and peer else "" for key in _SHARES.values())
    print_row(name, sensor, *cells, *shares)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("vocabulary", type=Path)
    parser.add_argument("--trials", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=CLIPS, default=list(CLIPS))
    arguments = parser.parse_args()
    if find_spec("pyorbslam3") is None:
        parser.error("pyorbslam3 is missing: pip install -e '.[benchmarks]'")
    if not arguments.vocabulary.is_file():
        parser.error(f"{arguments.vocabulary}: no such file")
    print_processor()
    print_header("Clip", "Sensor", *_COLUMNS, *_SHARES)
    with tempfile.TemporaryDirectory() as folder:
        vocabulary = unpacked(arguments.vocabulary, Path(folder))
        for name in arguments.only:
            for sensor in CLIPS[name].sensors:
                compare(arguments.data, name, sensor, vocabulary, arguments.trials)


if __name__ == "__main__":
    main()
