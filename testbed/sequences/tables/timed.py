"""Tables with a time in each row: which column that is, and its unit."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.sequences.tables.columns import stated_unit, words_of
from testbed.text.numerals import is_number
from testbed.text.numeric_table import (
    STEPS_S,
    TIME_NAME,
    NumericTable,
    seconds_per_unit,
    select_numbers,
)
from testbed.text.table import Table

_NOT_A_CLOCK = re.compile(r"exposure|duration|skew|offset|delta|readout|shutter|zone", re.I)
_OTHER_CLOCK = re.compile(r"unix|epoch|utc|system|wall|host|elapsed|rec(eive|ord)", re.I)
_UNITS_S = {
    "s|secs?|seconds?": 1.0,
    "ms|msecs?|milli.*": 1e-3,
    "[uµμ]s|usecs?|micro.*": 1e-6,
    "ns|nsecs?|nano.*": 1e-9,
}
_SAMPLE_ROWS = 100
_LARGEST_COUNT = 1e6
_STAMP_NS = 1e9  # no reading of a sensor is a whole number this large


def find_table(folder: Path, *names: str) -> Path | None:
    """The first of the named files that is in the folder, plain or gzipped."""
    paths = (folder / (name + suffix) for name in names for suffix in ("", ".gz"))
    return next((path for path in paths if path.is_file()), None)


def time_column(table: Table, values: int) -> int:
    """Where the time is: by the header, or else by the numbers. `values` columns go with it."""
    if not table.rows:
        return 0
    cells = table.rows[0].cells
    named = [
        column
        for column, name in enumerate(table.header or [])
        if TIME_NAME.search(name) and not _NOT_A_CLOCK.search(name)
    ]
    if named:
        return min(named, key=partial(_preference, table))
    rising = rising_columns(table)
    clocks = [column for column, numbers in rising.items() if not is_counter(numbers)]
    last = len(cells) - 1
    if last in clocks and values and rising[last][0] > _STAMP_NS > rising.get(0, [0])[0]:
        return last
    if 0 in rising:
        numbered = 1 in clocks and last > values
        if numbered and 0 in clocks:
            numbered = not values and _counts_for(rising[0], rising[1])
        return 1 if numbered else 0
    return next((column for column in (last, 1) if column in clocks), 0)


def value_columns(table: Table, time: int, count: int) -> list[int]:
    """Where values without names are: after the time, or before it if it comes last."""
    width = len(table.rows[0].cells) if table.rows else 0
    start = 0 if time >= count and time == width - 1 else _fraction_column(table, time) + 1
    return list(range(start, start + count))


def rising_columns(table: Table) -> dict[int, Array]:
    """The first numbers of the columns that nearly always rise there."""
    rows, found = table.rows[:_SAMPLE_ROWS], {}
    for column in range(len(rows[0].cells[:64])):
        try:
            filled = (row for row in rows if is_number("".join(row.cells[column : column + 1])))
            numbers = np.array([table.number(row, column) for row in filled])
        except InputError:
            continue
        if len(numbers) > 1 and np.mean(np.diff(numbers) > 0) > 0.9:
            found[column] = numbers
    return found


def is_counter(numbers: Array) -> bool:
    """Whether rising numbers count rows or frames."""
    return not np.any(numbers % 1) and np.median(np.diff(numbers)) == 1


def select_timed(
    table: Table, time: int, values: list[int], meaning: str, *, repeats: bool = False
) -> NumericTable:
    """Rows, at least one, of a rising time in seconds and the values."""
    fraction = _fraction_column(table, time)
    numbers = select_numbers(table, [time, *values, fraction], meaning)
    if not numbers.rows:
        raise InputError(f"{table.source}: holds no data; expected rows of {meaning}")
    if fraction != time:
        numbers.values[:, 0] += numbers.values[:, -1] / 1e9
    numbers = replace(numbers, values=numbers.values[:, :-1])
    numbers.check_times(repeats=repeats)
    if fraction == time:
        numbers.values[:, 0] /= round(1 / _unit_s(numbers))
    return numbers


def _counts_for(first: Array, second: Array) -> bool:
    """Whether one rising column seems to number every n-th frame of another that is a clock."""
    small = not np.any(first % 1) and first[-1] < _LARGEST_COUNT
    return bool(small and (np.any(second % 1) or second[0] > _LARGEST_COUNT))


def _preference(table: Table, column: int) -> tuple[bool, bool, bool]:
    """Of several clocks the sensor's own comes first, such as a ROS message's header."""
    name, rows = (table.header or [])[column], table.rows[:_SAMPLE_ROWS]
    numeric = any(is_number(cell) for row in rows for cell in row.cells[column : column + 1])
    return not numeric, "header" not in name, bool(_OTHER_CLOCK.search(name))


def _fraction_column(table: Table, time: int) -> int:
    """The column of nanoseconds where ROS's two fields are kept apart; else the time's own."""
    names = [" ".join(words_of(name)[-1:]) for name in (table.header or [])[time : time + 2]]
    split = re.fullmatch(r"sec(ond)?s? n(ano)?sec(ond)?s?", " ".join(names))
    return time + 1 if split else time


def _unit_s(numbers: NumericTable) -> float:
    """The unit that the header gives, unless the times' step rules it out."""
    table, column, times = numbers.table, numbers.columns[0], numbers.values[:, 0]
    stated, found = stated_unit(table, column, _UNITS_S), seconds_per_unit(times)
    steps = np.diff(times)
    if stated is None or stated == found:
        return found
    if not steps.any() or STEPS_S[0] <= np.median(steps[steps > 0]) * stated <= STEPS_S[1]:
        return stated
    numbers.notes.append(
        f"{table.source}: the times in {table.column_name(column)} step by "
        f"{np.median(steps):.3g}, which does not fit the unit in that name; "
        f"they are read in units of {found:g} s"
    )
    return found
