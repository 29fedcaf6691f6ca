"""Reads a column of times: numbers in some unit, dates, or times of day."""

import re
from datetime import UTC, datetime, time

import numpy as np

from testbed.errors import InputError
from testbed.text.numerals import is_number
from testbed.text.table import Row, Table
from testbed.text.units import time_unit_in
from testbed.traces.formats.columns import HOW_TO_PASS, Columns, numbers
from testbed.traces.formats.intervals import Floats

_DAY_S = 86_400
# Times since 1970 give their unit away: in seconds, the years 2001 to 2096 lie in this range.
_EPOCH_RANGE_S = (1e9, 4e9)
# Bare numbers that step by more than this could as well be milliseconds.
_MAX_BARE_STEP_S = 5
_YEAR_FIRST = re.compile(r"(\d{4})[-./](\d\d)[-./](\d\d)[T_ ](\d\d?)[:.](\d\d)[:.](\d\d)(.*)")


def read_times(
    table: Table, column: int, columns: Columns, notes: list[str], origin_column: int | None = None
) -> tuple[Floats, float | None]:
    """Seconds since the first cell of `origin_column`, and their unit: None for dates."""
    first = table.rows[0]
    origin = column if origin_column is None else origin_column
    if column < len(first.cells) and not is_number(first.cells[column]):
        times_s = np.array([_date_s(table, row, column) for row in table.rows])
        times_s -= _date_s(table, first, origin)
        # Times of day start again at midnight.
        midnights = (np.diff(times_s, prepend=0.0) < -0.9 * _DAY_S) & (np.abs(times_s) < _DAY_S)
        return np.round(times_s + _DAY_S * np.cumsum(midnights), 6), None
    unit_s = columns.unit_s or time_unit_in(table.header[column] if table.header else "")
    unit_s = unit_s or _infer_unit_s(table, origin, notes)
    return (numbers(table, column) - table.number(first, origin)) * unit_s, unit_s


def _infer_unit_s(table: Table, column: int, notes: list[str]) -> float:
    values = numbers(table, column)
    for unit_s in (1.0, 1e-3, 1e-6, 1e-9):
        if _EPOCH_RANGE_S[0] <= values[0] * unit_s <= _EPOCH_RANGE_S[1]:
            return unit_s
    steps = np.diff(np.unique(values))
    # A spreadsheet's dates are days since 1900, and step by tiny fractions.
    if len(steps) and not 1e-3 <= np.median(steps) <= _MAX_BARE_STEP_S:
        raise InputError(
            f"{table.source}: {table.column_name(column)} has no unit, and steps by "
            f"{np.median(steps):g}; pass --time-unit {HOW_TO_PASS}"
        )
    notes.append(f"The time in {table.column_name(column)} has no unit, and is read as seconds.")
    return 1.0


def _date_s(table: Table, row: Row, column: int) -> float:
    cell = row.cells[column] if column < len(row.cells) else ""
    try:
        if match := _YEAR_FIRST.fullmatch(cell):
            year, month, day, hour, minute, second, rest = match.groups()
            zone = re.sub(r" ?(UTC|GMT)$", "Z", rest).replace(" ", "")
            moment = datetime.fromisoformat(
                f"{year}-{month}-{day}T{hour:0>2}:{minute}:{second}{zone}"
            )
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        if re.fullmatch(r"\d\d?:\d\d:\d\d([.,]\d+)?", cell):
            clock = time.fromisoformat(cell if cell[2] == ":" else f"0{cell}")
            return 3600 * clock.hour + 60 * clock.minute + clock.second + clock.microsecond / 1e6
    except (ValueError, OverflowError):
        pass
    raise table.error(
        row,
        f"{cell[:40]!r} in {table.column_name(column)} is not a time; "
        "use a number, 2024-01-31 23:59:59 (year first, with seconds) or 23:59:59",
    )
