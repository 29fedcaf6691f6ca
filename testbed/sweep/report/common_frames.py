"""Whether runs were scored on the same frames. If not, a lower error may be of an easier part."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from testbed.report.metrics import METRICS
from testbed.sweep.report.results import Trial

Scored = tuple[Trial, int]  # a run, and the place of one of its devices, from 0


def common_share(trials: Sequence[Trial], metric: str) -> float | None:
    """The least `share_of_devices` among the runs' first devices, their second ones, and so on."""
    places = range(max(len(trial.measurements) for trial in trials))
    shares = (
        share_of_devices(
            [(trial, min(place, len(trial.measurements) - 1)) for trial in trials], metric
        )
        for place in places
    )
    return min((share for share in shares if share is not None), default=None)


def share_of_devices(devices: Sequence[Scored], metric: str) -> float | None:
    """Of the frames that any of them was scored on, the share that all were.

    None for a metric that is not of frames.
    """
    if (file := METRICS[metric].scored) is None:
        return None
    entries = [trial.summary.devices[place] for trial, place in devices]
    if len({entry.sequence for entry in entries}) > 1:
        return 0.0
    try:
        times = [_times(trial.folder / f"device-{place + 1}" / file) for trial, place in devices]
    except (OSError, ValueError):  # without the files, their counts give a bound
        key = "frames" if file == "frames.csv" else "tracked_frames"
        counts = [getattr(entry, key) or 0 for entry in entries]
        return min(counts) / max(counts) if max(counts) else None
    return len(set.intersection(*times)) / len(every) if (every := set.union(*times)) else None


def different_frames(share: float | None) -> str:
    """A remark on the share of frames that runs have in common; empty if they have all."""
    if share is None or share == 1:
        return ""
    return f"on different frames ({math.floor(1000 * share) / 10:g} % in common)"


def _times(path: Path) -> set[float]:
    """The time stamps of a trajectory or of frames.csv. A sweep has thousands of them."""
    with warnings.catch_warnings(), path.open(encoding="utf-8") as file:
        warnings.simplefilter("ignore")  # of an empty file
        delimiter = "," if path.suffix == ".csv" else None
        column = file.readline().strip().split(",").index("time_s") if delimiter else 0
        return set(np.loadtxt(file, delimiter=delimiter, usecols=column, ndmin=1).tolist())
