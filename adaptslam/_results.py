"""Finished runs and sweeps. Loading writes nothing."""

import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from slam_core.arrays import Array
from testbed.results.run_files import TRAJECTORIES, Columns, DeviceFiles, read_map
from testbed.results.run_files import load_run as load_run_files
from testbed.scoring.trajectory import Trajectory
from testbed.text.numerals import is_number
from testbed.text.toml import read_toml

Table = dict[str, Array]


class Device:
    """One device of a run. Each file is read when it is first used."""

    def __init__(self, files: DeviceFiles, summary: dict[str, Any]) -> None:
        self._files = files
        self.summary = summary

    def __repr__(self) -> str:
        return f"<Device {self._files.folder}>"

    @cached_property
    def trajectories(self) -> dict[str, Trajectory]:
        """The .tum files that hold any pose, as they were written."""
        return {name: each for name in TRAJECTORIES if (each := self._files.trajectory(name))}

    @cached_property
    def aligned(self) -> dict[str, Trajectory]:
        """Those that have an ATE, moved into the world of the ground truth as for it."""
        estimates = self._files.estimates
        return {
            name: Trajectory(
                estimates[name].times_s, each.alignment.of_poses(estimates[name].poses)
            )
            for name, each in self._files.comparisons.items()
        }

    @cached_property
    def errors(self) -> dict[str, Table]:
        """For each of `aligned`, the position error of every pose that has ground truth."""
        comparisons = self._files.comparisons.items()
        return {name: {"time_s": c.times_s, "error_m": c.errors_m} for name, c in comparisons}

    @cached_property
    def frames(self) -> Table:
        return _table_of_file(self._files.frames)

    @cached_property
    def keyframes(self) -> Table:
        return _table_of_file(self._files.keyframes)

    @cached_property
    def windows(self) -> Table:
        return _table_of_file(self._files.windows)

    @cached_property
    def link(self) -> Table:
        return _table_of_file(self._files.link)

    @property
    def map(self) -> dict[str, Array] | None:
        """The arrays of map.npz, if there is one."""
        return self._files.map


@dataclass(frozen=True, eq=False)
class Run:
    """A run's folder: its summary.json, its config.toml, and its devices."""

    folder: Path
    summary: dict[str, Any] = field(repr=False)
    settings: dict[str, Any] = field(repr=False)
    devices: list[Device] = field(repr=False)

    @cached_property
    def joint(self) -> Table:
        """joint.csv, which has no columns unless the map was shared or saved."""
        return _table_of_file(Columns(self.folder / "joint.csv"))

    @cached_property
    def map(self) -> dict[str, Array] | None:
        """The arrays of the map that all devices shared, if they did."""
        return read_map(self.folder)


@dataclass(frozen=True, eq=False)
class Sweep:
    """A sweep's folder, with the tables of its results.csv and differences.csv."""

    folder: Path
    results: Table = field(repr=False)
    differences: Table = field(repr=False)

    def load_run(self, name: str) -> Run:
        """The run that the column `run` of `results` names."""
        return load_run(self.folder / "runs" / name)


def load_run(folder: str | os.PathLike[str]) -> Run:
    """A run of this or an earlier release."""
    path = Path(folder).expanduser().absolute()
    model, files = load_run_files(path)
    summary = model.stored()
    devices = [Device(*each) for each in zip(files, summary["devices"], strict=True)]
    settings = read_toml(config) if (config := path / "config.toml").is_file() else {}
    return Run(path, summary, settings, devices)


def load_sweep(folder: str | os.PathLike[str]) -> Sweep:
    """A sweep of this or an earlier release, as far as it has come."""
    from testbed.sweep.folder import SweepFolder
    from testbed.sweep.report.export import difference_rows, result_rows
    from testbed.sweep.report.results import gather

    sweep = SweepFolder(Path(folder).expanduser().absolute())
    results = gather(sweep.plan(), sweep)
    tables = result_rows(results), difference_rows(results)
    return Sweep(sweep.path, *(_table_of_rows(*table) for table in tables))


def _table_of_file(file: Columns) -> Table:
    def is_text(name: str) -> bool:
        words = set(file.words(name)) - {""}
        return name == "state" or (bool(words) and not any(map(is_number, words)))

    return {name: file.words(name) if is_text(name) else file[name] for name in file.names}


def _table_of_rows(columns: list[str], rows: list[dict[str, Any]]) -> Table:
    table = {}
    for name in columns:
        cells = [row.get(name) for row in rows]
        if name == "error" or any(isinstance(cell, str) for cell in cells):
            table[name] = np.array(["" if cell is None else cell for cell in cells], dtype=str)
        else:
            table[name] = np.array(cells, dtype=float)
    return table
