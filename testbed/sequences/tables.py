"""The tables that layouts share: lists of frames, and ground truth."""

import re
from pathlib import Path

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.scoring.trajectory import Trajectory, poses_of_table
from testbed.sequences.images import IMAGE_SUFFIXES
from testbed.text.numerals import is_number
from testbed.text.numeric_table import NumericTable, read_numbers, seconds_per_unit

Truth = tuple[Trajectory | None, list[str]]  # the body's poses if there are any, and warnings


def find_table(folder: Path, *names: str) -> Path | None:
    """The first of the named files that is in the folder, plain or gzipped."""
    paths = (folder / (name + suffix) for name in names for suffix in ("", ".gz"))
    return next((path for path in paths if path.is_file()), None)


def read_timed(path: Path, columns: int, meaning: str, *, repeats: bool = False) -> NumericTable:
    """A table that is not empty, with its rising first column turned into seconds."""
    table = read_numbers(path, columns, meaning)
    if not table.rows:
        raise InputError(f"{path}: holds no data; expected rows of {meaning}")
    if (header := table.table.header) and Path(header[-1]).suffix.lower() in IMAGE_SUFFIXES:
        raise InputError(f"{path}: the row of {header[-1][:60]!r} does not begin with a time")
    if columns == 1 and table.table.delimiter == ",":
        for index, row in enumerate(table.rows):
            if len(row.cells) == 2 and is_number(row.cells[1]):
                raise table.error(index, f"expected {meaning}; write a decimal comma as a point")
    table.check_times(repeats=repeats)
    table.values[:, 0] /= round(1 / seconds_per_unit(table.values[:, 0]))
    return table


def times_alone(table: NumericTable) -> Array:
    """The times of a table that may hold nothing else: with more columns, which is the time?"""
    for index, row in enumerate(table.rows):
        if len(row.cells) > 1:
            raise table.error(index, f"has {len(row.cells)} columns; expected a time alone")
    return table.values[:, 0]


def read_frame_list(path: Path) -> tuple[Array, list[str], list[str]]:
    """Times, file names and warnings, from rows of a time and a name."""
    table = read_timed(path, 1, "a time and a file name")
    for index, row in enumerate(table.rows):
        if len(row.cells) < 2:
            raise table.error(index, "expected a time and a file name")
    names = [row.cells[1].replace("\\", "/") for row in table.rows]
    return table.values[:, 0], names, table.warnings()


def read_ground_truth(path: Path | None) -> Truth:
    """Poses and warnings. The header tells where the quaternion's w is; else the suffix does."""
    if path is None:
        return None, []
    table = read_timed(path, 8, "a time, a position and a quaternion", repeats=True)
    scalar_first = ".csv" in path.suffixes  # EuRoC's order; TUM's is x, y, z, w
    names = table.table.header or []
    scalar = [i for i, name in enumerate(names[:8]) if re.search(r"(\b|_|q)w\b", name, re.I)]
    if scalar in ([4], [7]):
        scalar_first = scalar == [4]
    poses = poses_of_table(table, scalar_first=scalar_first)
    return Trajectory(table.values[:, 0], poses), table.warnings()
