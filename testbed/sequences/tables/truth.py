"""Tables of true poses: their columns, the quaternion's order, and the frames of untimed rows."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.scoring.ate import nearest
from testbed.scoring.trajectory import Trajectory, make_poses, poses_of_table
from testbed.sequences.images import ImageFiles, Images
from testbed.sequences.tables.columns import (
    find_axes,
    name_words,
    read_named_table,
    select_timed,
    stated_unit,
    time_column,
    value_columns,
)
from testbed.text.numerals import is_number
from testbed.text.numeric_table import TIME_NAME, NumericTable, select_numbers
from testbed.text.table import Row, Table

Truth = tuple[Trajectory | None, list[str]]  # the body's poses if there are any, and warnings


class FrameHints(NamedTuple):
    """What the frames can tell about a table of poses that is ambiguous by itself."""

    times_s: Array
    images: Images
    # Given the poses with w last and w first: the index of those that fit the images, if clear.
    choose_order: Callable[[Trajectory, Trajectory], int | None]


_MEANING = "a time, a position and a quaternion"
_POSITION = r"^(|m|mm|cm)$|pos(ition)?\b|trans|loc|[pt]\b"
_ROTATION = r"q\b|quat|ori|rot|att|^r$"
_OTHER = r"cov|vel|twist|bias|std|ang"
_UNITS_M = {"m|met(er|re)s?": 1.0, "cm": 0.01, "mm|millimet.*": 1e-3}
_LOST = re.compile(r"|[+-]?(nan|inf)|n/?a|null|none|#n/a", re.IGNORECASE)
_MATRIX_WIDTHS = (12, 16)
_LARGEST_FRAME_NUMBER = 1e6
_FRAME = re.compile(r"(frame|image)[ _]?(id|no|number|index)?", re.IGNORECASE)
_ORDERS = ("x y z w", "w x y z")


def read_ground_truth(
    path: Path | None, frames: FrameHints | None = None, *, scalar_first: bool | None = None
) -> Truth:
    """Poses and warnings. `scalar_first` is the quaternion's order where a format fixes it."""
    if path is None:
        return None, []
    table = read_named_table(path)
    if frames and (matrices := _matrices(table)) is not None:
        _check_one_for_each_frame(table, frames)
        return Trajectory(frames.times_s, matrices), [_paired_by_frame(table)]
    time = _time_or_frame_column(table)
    if time is None:
        if frames is None:
            raise InputError(f"{table.source}: has no times; expected {_MEANING}")
        _check_one_for_each_frame(table, frames)
        table, time = _with_frame_numbers(table, _frame_numbers(frames)), 0
    columns, named = _columns(table, time)
    lost = [row for row in table.rows if _is_lost(row, columns)]
    if 0 < len(lost) < len(table.rows):
        table = replace(table, rows=[row for row in table.rows if not _is_lost(row, columns)])
    numbers = select_timed(table, time, columns, _MEANING, repeats=True)
    numbers.values[:, 1:4] *= [stated_unit(table, each, _UNITS_M) or 1.0 for each in columns[:3]]
    warnings = numbers.warnings()
    if frames and (renumbered := _by_frame(numbers, frames)):
        numbers, notes = renumbered
        warnings += notes
    if lost:
        warnings.append(
            f"{path}, line {lost[0].line}: holds no pose, as when motion capture loses its "
            f"markers; such rows are left out: {len(lost):,} in all"
        )
    if named:
        return _trajectory(numbers, False), warnings
    if scalar_first is None and ".csv" not in path.suffixes:
        scalar_first = False  # TUM's format
    truth, notes = _choose_order(numbers, frames, scalar_first)
    return truth, warnings + notes


def _matrices(table: Table) -> Array | None:
    """The poses of a table whose rows are 3x4 or 4x4 matrices and nothing else."""
    width = len(table.rows[0].cells) if table.rows else 0
    if width not in _MATRIX_WIDTHS or not all(map(is_number, table.rows[0].cells)):
        return None

    def read(rows: list[Row]) -> tuple[Array, Array]:
        numbers = select_numbers(replace(table, rows=rows), list(range(width)), "a pose's matrix")
        matrices = numbers.values[:, :12].reshape(-1, 3, 4)
        rotations = matrices[:, :, :3]
        rigid = np.abs(rotations @ rotations.mT - np.eye(3)).max(axis=(1, 2)) < 0.02
        return make_poses(rotations, matrices[:, :, 3]), rigid & (np.linalg.det(rotations) > 0)

    if not read(table.rows[:1])[1].all():
        return None
    poses, rigid = read(table.rows)
    for index in np.flatnonzero(np.append(rigid, len(rigid) == len(table.rows)) == 0)[:1]:
        raise table.error(table.rows[index], "expected the matrix of a rigid pose, as above")
    return poses


def _time_or_frame_column(table: Table) -> int | None:
    """None if the rows are poses alone, by the header or by their seven numbers."""
    time, names = time_column(table, 7), table.header or []
    if any(map(TIME_NAME.search, names)):
        return time
    if numbered := [column for column, name in enumerate(names) if _FRAME.fullmatch(name)]:
        return time if numbered[0] < time < min(_columns(table, time)[0]) else numbered[0]
    if time in _columns(table, time)[0]:
        return None
    for row in table.rows:
        if (
            len(row.cells) == 7
            and all(map(is_number, row.cells))
            and not _is_lost(row, [*range(7)])
        ):
            length = np.linalg.norm([table.number(row, column) for column in range(3, 7)])
            return None if abs(length - 1) < 0.02 else time
        if len(row.cells) > 7:
            break
    return time


def _check_one_for_each_frame(table: Table, frames: FrameHints) -> None:
    if len(table.rows) != len(frames.times_s):
        raise InputError(
            f"{table.source}: has {len(table.rows):,} poses without times for "
            f"{len(frames.times_s):,} frames; begin each row with its time or its frame's number"
        )


def _with_frame_numbers(table: Table, numbers: Array) -> Table:
    rows = [
        row._replace(cells=[f"{number:.0f}", *row.cells])
        for number, row in zip(numbers, table.rows, strict=True)
    ]
    return replace(table, rows=rows, header=table.header and ["frame", *table.header])


def _frame_numbers(frames: FrameHints) -> Array:
    """The numbers that end the images' names, if they count the frames; else from 0 on."""
    paths = frames.images.paths if isinstance(frames.images, ImageFiles) else []
    found = [re.fullmatch(r"(?:\D*|.*[^\d.])0*(\d{1,6})\D*", path.stem) for path in paths]
    numbers = np.array([int(each[1]) for each in found if each])
    counted = len(numbers) == len(frames.times_s) and (np.diff(numbers) > 0).all()
    return numbers if counted else np.arange(len(frames.times_s))


def _by_frame(numbers: NumericTable, frames: FrameHints) -> tuple[NumericTable, list[str]] | None:
    """The rows at their frames' times, if their first column is of frame numbers.

    Small whole numbers may also be seconds or milliseconds. The reading that spans the frames
    best is taken.
    """
    table, column = numbers.table, numbers.columns[0]
    if table.number(numbers.rows[-1], column) > _LARGEST_FRAME_NUMBER or len(numbers.rows) < 2:
        return None
    counts, ours = np.array([table.number(x, column) for x in numbers.rows]), _frame_numbers(frames)
    if np.any(counts % 1) or stated_unit(table, column, {"[mnuµμ]?s(ecs?)?|.*seconds?": 1.0}):
        return None
    if len(counts) == len(ours) and abs(counts[0] - ours[0]) == 1 == np.ptp(counts - ours) + 1:
        ours = counts  # one counts from 0 and the other from 1
    as_read, in_seconds, by_frame = (
        _overlap(numbers.values[:, 0], frames.times_s),
        _overlap(counts, frames.times_s),
        _overlap(counts, ours),
    )
    rows, partners = nearest(counts, ours, 0)
    if len(rows) and by_frame > max(as_read, in_seconds):
        values = np.column_stack([frames.times_s[partners], numbers.values[rows, 1:]])
        kept = replace(numbers, values=values, rows=[numbers.rows[i] for i in rows])
        return kept, [_paired_by_frame(table)]
    if in_seconds > as_read:
        return replace(numbers, values=np.column_stack([counts, numbers.values[:, 1:]])), []
    return None


def _overlap(first: Array, second: Array) -> float:
    """Of the ranges of two rising series: their intersection over their union."""
    starts, ends = sorted([first[0], second[0]]), sorted([first[-1], second[-1]])
    return float(max(ends[0] - starts[1], 0) / max(ends[1] - starts[0], 1e-9))


def _paired_by_frame(table: Table) -> str:
    return f"{table.source}: has no times, so its poses are paired with the frames by number"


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


def _choose_order(numbers: NumericTable, frames: FrameHints | None, usual: bool | None) -> Truth:
    """The quaternion's order: by the images, the format, or which starts at no rotation."""
    candidates = _trajectory(numbers, False), _trajectory(numbers, True)
    at_rest = [np.allclose(each.poses[0, :3, :3], np.eye(3), atol=0.05) for each in candidates]
    if (order := frames.choose_order(*candidates) if frames else None) is not None:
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
