"""Reads a run's folder. Files may be absent: a killed device leaves none."""

import json
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.scoring.ate import Comparison, compare
from testbed.scoring.trajectory import Trajectory, read_tum
from testbed.text.files import read_table, read_text

ESTIMATES = ("final", "live", "edge")
_NEWEST_FORMAT = 1


def read_summary(folder: Path) -> dict[str, Any]:
    """The folder's summary.json."""
    path = folder / "summary.json"
    try:
        summary = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: is not valid JSON: {error.msg}") from error
    devices = summary.get("devices") if isinstance(summary, dict) else None
    if not isinstance(devices, list) or not all(isinstance(each, dict) for each in devices):
        raise InputError(f"{path}: is not a run's summary: it has no list of devices")
    if summary.get("format") not in range(1, _NEWEST_FORMAT + 1):
        raise InputError(
            f"{path}: has format {summary.get('format')}, and this version reads up to "
            f"{_NEWEST_FORMAT}; upgrade adaptslam"
        )
    return summary


def lookup(summary: dict[str, Any], *keys: str) -> Any:
    """A nested value, or None if it or what holds it does not exist."""
    value: Any = summary
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


class Columns:
    """A CSV file by column. An empty cell is NaN, and so is all of an absent column."""

    def __init__(self, path: Path) -> None:
        self._table = read_table(path) if path.is_file() else None
        self.names = (self._table and self._table.header) or []
        self._rows = self._table.rows if self._table and self.names else []
        if self._table and not self.names and len(self._table.rows) > 1:
            raise InputError(f"{path}: has no row that names its columns")

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, name: str) -> Array:
        numbers = np.full(len(self), np.nan)
        if self._table:
            for index in np.flatnonzero(self.words(name) != ""):
                numbers[index] = self._table.number(self._rows[index], self.names.index(name))
        return numbers

    def words(self, name: str) -> Array:
        """A column as text."""
        if name not in self.names:
            return np.full(len(self), "")
        column = self.names.index(name)
        return np.array([(row.cells[column:] or [""])[0] for row in self._rows], dtype=str)


@dataclass
class DeviceFiles:
    """One device's entry in the summary, and the files in its folder."""

    folder: Path
    summary: dict[str, Any]

    def __post_init__(self) -> None:
        self.frames, self.keyframes, self.windows, self.link = (
            Columns(self.folder / f"{name}.csv")
            for name in ("frames", "keyframes", "windows", "link")
        )
        paths = {name: self.folder / f"{name}.tum" for name in (*ESTIMATES, "truth")}
        read = {name: read_tum(path) for name, path in paths.items() if path.is_file()}
        self.truth = read.pop("truth", None)
        self.estimates: dict[str, Trajectory] = {n: t for n, t in read.items() if len(t.times_s)}

    @property
    def inertial(self) -> bool:
        """Whether the scale is known, and so not aligned."""
        return self.summary.get("alignment") == "se3"

    @cached_property
    def start_s(self) -> float:
        """The first frame's time on the dataset's clock, which is 0 on the run's."""
        firsts = [*self.frames["time_s"][:1], *(t.times_s[0] for t in self.estimates.values())]
        return float(min(firsts, default=0.0))

    @cached_property
    def comparisons(self) -> dict[str, Comparison]:
        """Each estimate that can be scored, aligned on its own."""
        pairs = ((n, compare(t, self.truth, not self.inertial)) for n, t in self.estimates.items())
        return {name: comparison for name, comparison in pairs if comparison}

    @cached_property
    def rate_estimates_bps(self) -> dict[str, Array]:
        """Each window's rate by estimator: first the one that set D, then those that looked on."""
        estimates = {str(self.summary.get("estimator")): self.windows["estimate_bps"]}
        for column in self.windows.names:
            if named := re.fullmatch(r"estimate_(.+)_bps", column):
                estimates.setdefault(named[1], self.windows[column])
        return estimates
