"""Reads a column of times: numbers in some unit, dates, or times of day."""

import re
from datetime import UTC, datetime, time

import numpy as np

from testbed.text.numerals import is_number
from testbed.text.table import Row, Table
from testbed.text.units import parse_time_unit, time_unit_in
from testbed.traces.formats.columns import Columns, numbers, question
from testbed.traces.formats.runs import Floats, usual_step_s
from testbed.traces.formats.tables import cell_units

_DAY_S = 86_400
# Times since 1970 give their unit away: in seconds, the years 2001 to 2096 lie in this range.
_EPOCH_RANGE_S = (1e9, 4e9)
# Bare numbers that step by more than this could as well be milliseconds.
_MAX_BARE_STEP_S = 5
_YEAR_FIRST = re.compile(r"(\d{4})[-./](\d\d)[-./](\d\d)[T_ ](\d\d?)[:.](\d\d)[:.](\d\d)(.*)")
# 20240131235959, perhaps with decimals or milliseconds.
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)[T_ -]?(\d\d)(\d\d)(\d\d)([.,]\d+|\d{3}|)Z?")


def read_times(
    table: Table, column: int, columns: Columns, notes: list[str], origin_column: int | None = None
) -> tuple[Floats, float | None]:
    """Seconds since the first cell of `origin_column`, and their unit: None if rows say it."""
    first = table.rows[0]
    origin = column if origin_column is None else origin_column
    unit_s = columns.unit_s or time_unit_in(table.header[column] if table.header else "")
    if column in cell_units.time_columns(table):
        own_s, origins_s = (
            cell_units.values(table, c, parse_time_unit, unit_s) for c in (column, origin)
        )
        return own_s - origins_s[0], None
    if holds_dates(table, column, has_unit=bool(unit_s)):
        times_s = np.array([_date_s(table, row, column) for row in table.rows])
        times_s -= _date_s(table, first, origin)
        # Times of day start again at midnight.
        midnights = (np.diff(times_s, prepend=0.0) < -0.9 * _DAY_S) & (np.abs(times_s) < _DAY_S)
        if is_number(first.cells[column]) and len(first.cells[column]) <= 6:
            notes.append(f"The times in {table.column_name(column)} are read as hhmmss.")
        return np.round(times_s + _DAY_S * np.cumsum(midnights), 6), None
    unit_s = unit_s or _infer_unit_s(table, origin, notes)
    return (numbers(table, column) - table.number(first, origin)) * unit_s, unit_s


def holds_dates(table: Table, column: int, *, has_unit: bool) -> bool:
    """Whether the times are dates or times of day, with or without marks between their parts."""
    cell = "".join(table.rows[0].cells[column : column + 1])
    if not is_number(cell):
        return bool(cell)
    if len(cell) in (5, 6) and cell.isdigit() and not has_unit:
        # 235959 gives itself away when a minute ends: it leaps from 59 to 100.
        values = numbers(table, column)
        valid = (values % 100 < 60) & (values % 10_000 < 6000) & (values < 240_000)
        steps, leap = np.diff(values), np.diff(values // 100) > 0
        steady = (steps[~leap] <= _MAX_BARE_STEP_S).mean() > 0.5 if (~leap).any() else False
        minute_ends = (steps[leap] <= 40 + _MAX_BARE_STEP_S).any()
        return bool((valid & (values % 1 == 0)).all() and minute_ends and steady)
    return compact_date_s(cell) is not None


def compact_date_s(cell: str) -> float | None:
    """Seconds since 1970 for a date such as 20240131235959."""
    if not (match := _COMPACT.fullmatch(cell)):
        return None
    year, month, day, hour, minute, second = map(int, match.groups()[:6])
    try:
        moment = datetime(year, month, day, hour, minute, second, tzinfo=UTC)
    except ValueError:
        return None
    return moment.timestamp() + float(f"0.{match[7].lstrip('.,')}")


def epoch_unit_s(value: float) -> float | None:
    """The unit in which this is a recent time since 1970, if there is one."""
    low_s, high_s = _EPOCH_RANGE_S
    return next((unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if low_s <= value * unit <= high_s), None)


def _infer_unit_s(table: Table, column: int, notes: list[str]) -> float:
    values = numbers(table, column)
    if unit_s := epoch_unit_s(values[0]):
        return unit_s
    step = usual_step_s(values)
    # A spreadsheet's dates are days since 1900, and step by tiny fractions.
    if step and not 1e-3 <= step <= _MAX_BARE_STEP_S:
        doubt = f"{table.column_name(column)} has no unit, and steps by {step:g}"
        raise question(table.source, doubt, "--time-unit")
    notes.append(f"The time in {table.column_name(column)} has no unit, and is read as seconds.")
    return 1.0


def _date_s(table: Table, row: Row, column: int) -> float:
    cell = row.cells[column] if column < len(row.cells) else ""
    if (compact_s := compact_date_s(cell)) is not None:
        return compact_s
    if re.fullmatch(r"\d{5,6}", cell):
        cell = f"{cell[:-4]}:{cell[-4:-2]}:{cell[-2:]}"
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
