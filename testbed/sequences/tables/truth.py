"""Tables of true poses: which columns are what, and where the quaternion has its w."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from testbed.errors import InputError
from testbed.scoring.trajectory import Trajectory, poses_of_table
from testbed.sequences.tables.columns import (
    find_axes,
    name_words,
    read_named_table,
    select_timed,
    stated_unit,
    time_column,
    value_columns,
)
from testbed.text.numeric_table import NumericTable
from testbed.text.table import Row, Table

Truth = tuple[Trajectory | None, list[str]]  # the body's poses if there are any, and warnings
# Given the poses with w last and w first: the index of those that fit the images, if that is clear.
OrderChooser = Callable[[Trajectory, Trajectory], int | None]

_MEANING = "a time, a position and a quaternion"
_POSITION = r"^(|m|mm|cm)$|pos(ition)?\b|trans|loc|[pt]\b"
_ROTATION = r"q\b|quat|ori|rot|att|^r$"
_OTHER = r"cov|vel|twist|bias|std|ang"
_UNITS_M = {"m|met(er|re)s?": 1.0, "cm": 0.01, "mm|millimet.*": 1e-3}
_LOST = re.compile(r"|[+-]?(nan|inf)|n/?a|null|none|#n/a", re.IGNORECASE)
_ORDERS = ("x y z w", "w x y z")


def read_ground_truth(
    path: Path | None, chooser: OrderChooser | None = None, *, scalar_first: bool | None = None
) -> Truth:
    """Poses and warnings. `scalar_first` is the quaternion's order where a format fixes it."""
    if path is None:
        return None, []
    table = read_named_table(path)
    time = time_column(table, 7)
    columns, named = _columns(table, time)
    lost = [row for row in table.rows if _is_lost(row, columns)]
    if 0 < len(lost) < len(table.rows):
        table = replace(table, rows=[row for row in table.rows if not _is_lost(row, columns)])
    numbers = select_timed(table, time, columns, _MEANING, repeats=True)
    numbers.values[:, 1:4] *= [stated_unit(table, each, _UNITS_M) or 1.0 for each in columns[:3]]
    warnings = numbers.warnings()
    if lost:
        warnings.append(
            f"{path}, line {lost[0].line}: holds no pose, as when motion capture loses its "
            f"markers; such rows are left out: {len(lost):,} in all"
        )
    if named:
        return _trajectory(numbers, False), warnings
    if scalar_first is None and ".csv" not in path.suffixes:
        scalar_first = False  # TUM's format
    truth, notes = _choose_order(numbers, chooser, scalar_first)
    return truth, warnings + notes


def _columns(table: Table, time: int) -> tuple[list[int], bool]:
    """The columns of x y z and the quaternion, and whether the header fixes it as x y z w."""
    columns = value_columns(table, time, 7)
    position = find_axes(table, _POSITION, other=f"{_OTHER}|orient|rot|quat")
    if rotation := find_axes(table, _ROTATION, "xyzw", _OTHER):
        if position is None and set(rotation) < set(columns):
            position = [column for column in columns if column not in rotation]
        if position is None:
            raise InputError(f"{table.source}: its header names no position; expected {_MEANING}")
        return position + rotation, True
    names = table.header or []
    scalar = [i for i in columns if i < len(names) and name_words(names[i])[-1:] in (["w"], ["qw"])]
    if scalar == [columns[3]]:
        return [*columns[:3], *columns[4:], columns[3]], True
    if position and position != columns[:3]:
        columns = [*position, *range(max(position) + 1, max(position) + 5)]
    return columns, scalar == [columns[6]]


def _is_lost(row: Row, columns: list[int]) -> bool:
    """Whether a row has a time but no pose: NaN, empty cells, or a quaternion of zeros."""
    if len(row.cells) <= min(columns):
        return bool(re.fullmatch(r"[\d.,]+", row.cells[0]))
    cells = [row.cells[column] for column in columns if column < len(row.cells)]
    if len(cells) == len(columns) and not "".join(cells[3:]).strip("0.,+-eE"):
        return True
    return any(not cell[-1:].isdigit() and _LOST.fullmatch(cell) for cell in cells)


def _choose_order(numbers: NumericTable, chooser: OrderChooser | None, usual: bool | None) -> Truth:
    """The quaternion's order: by the images, the format, or which starts at no rotation."""
    candidates = _trajectory(numbers, False), _trajectory(numbers, True)
    at_rest = [np.allclose(each.poses[0, :3, :3], np.eye(3), atol=0.05) for each in candidates]
    if (order := chooser(*candidates) if chooser else None) is not None:
        why = "the motion in the images shows"
        if order == usual:
            return candidates[order], []
    elif usual is not None:
        order, why = usual, "is usual, though the other order would start at no rotation"
        if not at_rest[not usual]:
            return candidates[order], []
    elif any(at_rest):
        order, why = at_rest.index(True), "the first pose then has no rotation"
    else:
        order, why = 1, "in EuRoC's files"
    return candidates[order], [
        f"{numbers.table.source}: no header gives the quaternion's order, and it is taken as "
        f"{_ORDERS[order]}, as {why}; to choose, add a header line such as time,x,y,z,qx,qy,qz,qw"
    ]


def _trajectory(numbers: NumericTable, scalar_first: bool) -> Trajectory:
    return Trajectory(numbers.values[:, 0], poses_of_table(numbers, scalar_first=scalar_first))
