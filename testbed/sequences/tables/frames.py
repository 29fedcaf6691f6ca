"""Tables that give each frame its time."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.sequences.images import DEPTH_SUFFIXES
from testbed.sequences.tables.columns import (
    is_counter,
    read_named_table,
    rising_columns,
    select_timed,
    time_column,
)
from testbed.text.numerals import is_number
from testbed.text.table import Table


class FrameTable(NamedTuple):
    """Times in seconds, and the frames' file names or numbers if the table has them."""

    source: str
    times_s: Array
    names: list[str] | None
    numbers: list[int] | None
    warnings: list[str]
    rows: Array  # for each time, the index of its row, as the times are sorted


def read_frame_table(
    path: Path, meaning: str = "one time for each frame", repeats: bool = False
) -> FrameTable:
    """Rows of a time, alone or among a file name, a frame number and anything else."""
    table = read_named_table(path)
    if table.header and _is_image(table.header[-1]):
        raise InputError(f"{path}: the row of {table.header[-1][:60]!r} does not begin with a time")
    _refuse_decimal_commas(table, meaning)
    time = time_column(table, 0)
    timed = select_timed(table, time, [], meaning, repeats=repeats)
    cells, warnings = timed.rows[0].cells, timed.warnings()
    others = {column: x for column, x in rising_columns(table).items() if column != time}
    clocks = [column for column, numbers in others.items() if not is_counter(numbers)]
    if len(timed.rows) == 1 and sum(map(is_number, cells)) > 1 and not table.header:
        raise InputError(f"{path}: has one row, which does not tell which number is the time")
    if clocks and not table.header:
        warnings.append(
            f"{path}: columns {time + 1} and {clocks[0] + 1} both rise, and column {time + 1} is "
            "taken as the time; to choose, add a header line that calls one of them `time`"
        )

    def column_of(column: int, kind: str) -> list[str]:
        for index, row in enumerate(timed.rows):
            if not row.cell(column):
                raise timed.error(index, f"expected a time and a {kind}")
        return [row.cells[column] for row in timed.rows]

    names = numbers = None
    if (named := next((i for i, cell in enumerate(cells) if _is_image(cell)), None)) is not None:
        names = [name.replace("\\", "/") for name in column_of(named, "file name")]
    elif counters := [column for column in others if column not in clocks]:
        column_of(counters[0], "frame number")
        numbers = [round(table.number(row, counters[0])) for row in timed.rows]
    source = f"{path}, {table.column_name(time)}" if len(cells) > 1 else str(path)
    rows = np.argsort(np.argsort([row.line for row in timed.rows]))
    return FrameTable(source, timed.values[:, 0], names, numbers, warnings, rows)


def read_frame_list(path: Path) -> tuple[Array, list[str], list[str]]:
    """Times, file names and warnings, from rows of a time and a name."""
    table = read_frame_table(path, "a time and a file name")
    if table.names is None:
        raise InputError(
            f"{path}: names no image in its first row; expected a time and a file name"
        )
    return table.times_s, table.names, table.warnings


def _is_image(cell: str) -> bool:
    return Path(cell).suffix.lower() in DEPTH_SUFFIXES


def _refuse_decimal_commas(table: Table, meaning: str) -> None:
    """Two whole numbers are one with a decimal comma, unless both rise and one of them counts."""
    if table.delimiter != "," or len(table.header or []) > 1:
        return
    pairs = [row for row in table.rows if re.fullmatch(r"-?\d+,\d+([eE].*)?", ",".join(row.cells))]
    if not pairs:
        return
    rising = rising_columns(table)
    padded = any(re.match(r"0\d.*[eE]", row.cells[1]) for row in pairs)
    if len(rising) < 2 or padded or not any(map(is_counter, rising.values())):
        if len(rising) == 2 and not padded and rising[0][1] - rising[0][0] > 1:
            return  # two clocks
        raise table.error(pairs[0], f"expected {meaning}; write a decimal comma as a point")
