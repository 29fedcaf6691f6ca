"""Starts `adaptslam run` for the benchmarks."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

MH_05 = "euroc/MH_05_clip"


def run(sequence: Path | str, *options: object) -> dict[str, Any]:
    """The summary of one run, whose folder is thrown away."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "testbed", "run", "--json", "--out", folder]
        command += ["--sequence", str(sequence), *map(str, options)]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(done.stderr)
    return dict(json.loads(done.stdout))


def print_row(*cells: object) -> None:
    """A row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*names: str) -> None:
    print()
    print_row(*names)
    print("|---" * len(names) + "|")
