"""Keeps the built-in sequences in the user's cache, each stream rendered when first needed."""

import fcntl
import os
import shutil
from pathlib import Path

from slam_core.sensors.rig import SENSORS
from testbed.render import LEFT, streams_of
from testbed.settings.built_in import BUILDING_WALKS, BUILT_IN_SEQUENCES
from testbed.system.paths import cache_dir, make_folder
from testbed.system.progress import say

_VERSION = 1  # raise it whenever a built-in sequence's images or tables change
# A run that stops early gets the shortest of these prefixes that is long enough.
_PREFIX_FRAMES = dict.fromkeys(BUILDING_WALKS, (150, 600))


def locate(sequence: str, sensor: str = "mono", frames: int | None = None) -> Path:
    """The path that `sequence` is, or else the folder of the built-in sequence of that name.

    That folder has the streams that the sensor uses, for at least the first `frames` frames.
    """
    if sequence not in BUILT_IN_SEQUENCES:
        return Path(sequence)
    if os.path.isdir(sequence):
        say(f"warning: {sequence} is the built-in sequence; for the folder, write ./{sequence}")
    streams = streams_of(SENSORS[sensor])
    cache = cache_dir() / f"sequences-{_VERSION}"
    lengths = [length for length in _PREFIX_FRAMES.get(sequence, ()) if frames and frames <= length]
    folders: dict[int | None, Path] = {n: cache / f"first-{n}" / sequence for n in lengths}
    folders[None] = cache / sequence
    for folder in reversed(folders.values()):
        if not _missing(folder, streams):
            return folder
    length, folder = next(iter(folders.items()))
    _complete(folder, streams, length)
    return folder


def demo_folder() -> Path:
    """The demo's folder, with its first camera at least."""
    return locate("demo")


def _missing(folder: Path, streams: list[str]) -> list[str]:
    return [stream for stream in streams if not (folder / "mav0" / stream / "data.csv").is_file()]


def _complete(folder: Path, streams: list[str], frames: int | None) -> None:
    """Render what a folder lacks. Of several runs at once, one renders and the others wait."""
    from testbed.render.sources import GENERATED
    from testbed.render.writer import add_streams, write_sequence

    lock = os.open(make_folder(folder.parent), os.O_RDONLY)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (missing := _missing(folder, streams)):
            return
        scenario = GENERATED[folder.name]()
        if LEFT in missing:
            shutil.rmtree(folder, ignore_errors=True)  # what a killed run left
            write_sequence(scenario, folder, seed=0, frames=frames)
        # Apart from the first, so that a failure here removes no frames that another run plays.
        if missing := _missing(folder, streams):
            add_streams(scenario, folder, missing, seed=0, frames=frames)
    finally:
        os.close(lock)
