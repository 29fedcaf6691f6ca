"""What a short `sim` run in a sweep costs beyond its SLAM: python -m benchmarks.sweep_overhead

It times a sweep of few trials and one of many, one run at a time. The difference, less the runs'
own `duration_s`, is all that a further run costs: its start, checks and scores, its end, and its
share of the sweep's report. Run it on an idle machine.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

FEW = 2
SWEEP = "[settings]\nnetwork = 'sim'\ntrace = '0.1mbit'\nframes = {frames}\n"


def timed_sweep(trials: int, frames: int) -> tuple[float, float]:
    """The seconds that the whole sweep took, and those of them that its runs spent in the SLAM."""
    with tempfile.TemporaryDirectory() as scratch:
        file, out = Path(scratch, "sweep.toml"), Path(scratch, "out")
        file.write_text(SWEEP.format(frames=frames))
        command = [sys.executable, "-m", "testbed", "sweep", str(file), "--out", str(out)]
        started_s = time.monotonic()
        subprocess.run([*command, "--trials", str(trials), "--jobs", "1"], check=True)
        whole_s = time.monotonic() - started_s
        summaries = [json.loads(path.read_bytes()) for path in out.glob("runs/*/summary.json")]
    return whole_s, sum(summary["duration_s"] for summary in summaries)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10, help="further runs to time")
    parser.add_argument("--frames", type=int, default=100, help="frames of the demo in each")
    given = parser.parse_args()
    few_s, few_slam_s = timed_sweep(FEW, given.frames)
    many_s, many_slam_s = timed_sweep(FEW + given.runs, given.frames)
    slam_s = (many_slam_s - few_slam_s) / given.runs
    beyond_s = (many_s - few_s) / given.runs - slam_s
    print(f"Each run: {slam_s:.2f} s of SLAM, and {beyond_s:.2f} s beyond it.")
    print(f"Once a sweep: {few_s - few_slam_s - FEW * beyond_s:.1f} s.")


if __name__ == "__main__":
    main()
