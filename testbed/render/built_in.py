"""Keeps the rendered demo in the user's cache."""

import fcntl
import os
import shutil
from pathlib import Path

from testbed.system.paths import cache_dir, make_folder

DEMO = "demo"
_VERSION = 1  # raise it whenever the demo's images or tables change


def locate(sequence: str) -> Path:
    """The folder of a built-in sequence, or else the path that `sequence` is."""
    return demo_folder() if sequence == DEMO else Path(sequence)


def demo_folder() -> Path:
    """The demo's folder, rendered on first use. Of several runs at once, one renders."""
    parent = make_folder(cache_dir() / f"sequences-{_VERSION}")
    folder = parent / DEMO
    lock = os.open(parent, os.O_RDONLY)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "mav0/cam0/data.csv").is_file():
            from testbed.render.demo import demo_script
            from testbed.render.writer import write_sequence

            shutil.rmtree(folder, ignore_errors=True)  # what a killed run left
            write_sequence(demo_script(), folder, seed=0)
    finally:
        os.close(lock)
    return folder
