"""Reads a run's folder. Any file but the summary may be absent."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.results.schema import DeviceSummary, RunSummary, load_summary
from testbed.scoring.ate import SAME_FRAME_S, Comparison, compare, nearest
from testbed.scoring.trajectory import Trajectory, read_tum
from testbed.scoring.worlds import Worlds, into_final_world
from testbed.text.files import read_table

ESTIMATES = ("final", "live", "edge")
TRAJECTORIES = (*ESTIMATES, "shown", "truth")
JOURNAL = "device.journal"
UNFINISHED = "unfinished.json"  # what a killed device of release 0.2 or earlier left instead


def is_unfinished(folder: Path) -> bool:
    """Whether the run has no summary, but a device left something to make one from."""
    left = (path for name in (JOURNAL, UNFINISHED) for path in folder.glob(f"device-*/{name}"))
    return not (folder / "summary.json").exists() and any(left)


def load_run(folder: Path) -> tuple[RunSummary, list["DeviceFiles"]]:
    """A run's summary and each device's files. Scores that its release lacked are filled in."""
    from testbed.results.summary_scores import complete_scores

    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    if not (folder / "summary.json").exists():
        hint = ""
        if (folder / "sweep.json").exists():
            hint = f"; it is a sweep, whose runs are in {folder / 'runs'}"
        elif is_unfinished(folder):
            hint = "; if its run was killed, `adaptslam report` on this folder scores what it left"
        raise InputError(f"{folder}: holds no finished run, as it has no summary.json{hint}")
    summary = load_summary(folder)
    devices = [DeviceFiles(folder / f"device-{n}", e) for n, e in enumerate(summary.devices, 1)]
    for device in devices:
        complete_scores(device)
    return summary, devices


def read_map(folder: Path) -> dict[str, Array] | None:
    """The arrays of a folder's map.npz, if it has one."""
    from testbed.results.map_file import load_map

    return load_map(path) if (path := folder / "map.npz").is_file() else None


class Columns:
    """A CSV file by column. An empty cell is NaN, and so is all of an absent column."""

    def __init__(self, path: Path | None) -> None:
        self._table = read_table(path) if path and path.is_file() else None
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

    def require(self, name: str) -> None:
        """Refuse rows that lack a number in this column."""
        if self._table and self._rows:
            if name not in self.names:
                raise InputError(f"{self._table.source}: has no column {name}")
            for row in self._rows:
                self._table.number(row, self.names.index(name))

    def words(self, name: str) -> Array:
        """A column as text."""
        if name not in self.names:
            return np.full(len(self), "")
        column = self.names.index(name)
        return np.array([(row.cells[column:] or [""])[0] for row in self._rows], dtype=str)


@dataclass
class DeviceFiles:
    """One device's entry in the summary, and the files in its folder, each read when first used."""

    folder: Path
    entry: DeviceSummary = field(default_factory=DeviceSummary)
    trajectories: dict[str, Trajectory | None] = field(default_factory=dict, repr=False)

    @cached_property
    def frames(self) -> Columns:
        frames = Columns(self.folder / "frames.csv")
        frames.require("time_s")
        return frames

    @cached_property
    def keyframes(self) -> Columns:
        return Columns(self.folder / "keyframes.csv")

    @cached_property
    def windows(self) -> Columns:
        return Columns(self.folder / "windows.csv")

    @cached_property
    def link(self) -> Columns:
        return Columns(self.folder / "link.csv")

    @cached_property
    def map(self) -> dict[str, Array] | None:
        """The arrays of map.npz."""
        return read_map(self.folder)

    def trajectory(self, name: str) -> Trajectory | None:
        """`name`.tum as it was written; None if it is absent or empty."""
        if name not in self.trajectories:
            path = self.folder / f"{name}.tum"
            read = read_tum(path) if path.is_file() else None
            self.trajectories[name] = read if read and len(read.times_s) else None
        return self.trajectories[name]

    @property
    def truth(self) -> Trajectory | None:
        return self.trajectory("truth")

    @cached_property
    def estimates(self) -> dict[str, Trajectory]:
        """Those that have an ATE, with the live poses brought into the world of the final ones."""
        found = {name: each for name in ESTIMATES if (each := self.trajectory(name))}
        if "live" in found and "final" in found:
            worlds = self.worlds_of(found["live"])
            found["live"] = into_final_world(found["live"], worlds, found["final"])
        return {name: each for name, each in found.items() if len(each.times_s)}

    def worlds_of(self, poses: Trajectory, shown: bool = False) -> Worlds:
        """The world of each live pose, or of each shown one. Without a record there is one."""
        numbers, in_metres = np.zeros(len(poses.times_s)), np.zeros(len(poses.times_s), bool)
        if "world" not in self.frames.names:
            return Worlds(numbers, in_metres | self.in_metres)
        rows, frames = nearest(poses.times_s, self.frames["time_s"], SAME_FRAME_S)
        if shown and "shown_frame" in self.frames.names:
            known, frames = nearest(self.frames["shown_frame"][frames], self.frames["frame"], 0)
            rows = rows[known]
        # A frame without a pose of its own is in the world of the last one that had one.
        recorded = self.frames["world"]
        last = np.maximum.accumulate(np.isfinite(recorded) * np.arange(len(recorded)))[frames]
        numbers[rows] = np.nan_to_num(recorded[last])
        in_metres[rows] = self.frames["in_metres"][last] == 1
        return Worlds(numbers, in_metres)

    @property
    def in_metres(self) -> bool:
        """Whether the sensor tells the scale, which is then not aligned."""
        return self.entry.alignment == "se3"

    @cached_property
    def start_s(self) -> float:
        """The first frame's time on the dataset's clock, which is 0 on the run's."""
        firsts = [*self.frames["time_s"][:1], *(t.times_s[0] for t in self.estimates.values())]
        return float(min(firsts, default=0.0))

    @cached_property
    def comparisons(self) -> dict[str, Comparison]:
        """Each estimate that can be scored, aligned on its own."""
        pairs = ((n, compare(t, self.truth, not self.in_metres)) for n, t in self.estimates.items())
        return {name: comparison for name, comparison in pairs if comparison}

    @cached_property
    def rate_estimates_bps(self) -> dict[str, Array]:
        """Each window's rate by estimator: first the one that set D, then those that looked on."""
        estimates = {str(self.entry.estimator): self.windows["estimate_bps"]}
        for column in self.windows.names:
            if named := re.fullmatch(r"estimate_(.+)_bps", column):
                estimates.setdefault(named[1], self.windows[column])
        return estimates
