"""Finds a table's time and vector columns by header or by content, and their units."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.sequences.stamps import time_order
from testbed.text.files import read_table
from testbed.text.numerals import is_number
from testbed.text.numeric_table import (
    STEPS_S,
    TIME_NAME,
    NumericTable,
    seconds_per_unit,
    select_numbers,
)
from testbed.text.table import Table
from testbed.text.times import holds_dates, time_of_cell

_BRACKETED = re.compile(r"[\[({]([^\])}]*)[\])}]?")
_SPACED_NAME = re.compile(r"[^\s,;\[(]+(?: ?[\[(][^\])]*[\])])?")
_UNIT = re.compile(
    r"|-|1|[a-z°µμ]+ ?[/^²].*|[mcnuµμ]?[smg]|sec|deg|rad|dps|units?|ut", re.IGNORECASE
)
# What an axis may be joined to in one word. Any stem would make an axis of the y of `accuracy`.
_STEMS = r"[a-z]|acc(?:el(?:eration|erometer)?)?|gyr(?:o|oscope)?|omega|pos|quat|rot"

_NOT_A_CLOCK = re.compile(r"exposure|duration|skew|offset|delta|readout|shutter|zone", re.I)
_SENSOR_CLOCK = re.compile(r"header|sensor|device|hardware|(?<![a-z])hw|captur", re.I)
_ARRIVAL_CLOCK = re.compile(
    r"system|wall|host|backend|arriv|rec(ei|v|ord)|(?<![a-z])(rx|log|bag)", re.I
)
_OTHER_CLOCK = re.compile(r"unix|epoch|utc|elapsed", re.I)
_UNITS_S = {
    "s|secs?|seconds?": 1.0,
    "ms|msecs?|milli.*": 1e-3,
    "[uµμ]s|usecs?|micro.*": 1e-6,
    "ns|nsecs?|nano.*": 1e-9,
}
_SAMPLE_ROWS = 100
_LARGEST_COUNT = 1e6
_STAMP_NS = 1e9  # no reading of a sensor is a whole number this large


def read_named_table(path: Path) -> Table:
    """A table whose header, if it has one, has one name for each column.

    Spaces also stand within names, as in `time [s]`, and a comment may have its own delimiter.
    A row of units below the names is joined to them.
    """
    table = _with_dates_joined(read_table(path))
    above = table.titles[-1].cells if table.titles else []
    if table.header and len(table.header) <= len(above) > 1 and not any(map(is_number, above)):
        units = [*(cell.strip("[]()") for cell in table.header), *[""] * len(above)]
        timed = [any(map(TIME_NAME.search, names)) for names in (above, table.header)]
        are_units = all(map(_UNIT.fullmatch, units)) or (
            timed == [True, False] and "." not in "".join(units)
        )
        if are_units and len(above) == max(len(table.header), len(table.rows[0].cells)):
            names = [f"{name} [{unit}]" for name, unit in zip(above, units, strict=False)]
            return replace(table, header=names)
    if not table.rows or (table.header and table.delimiter):
        return table
    width = len(table.rows[0].cells)
    line = " ".join(table.header or (table.titles[-1].cells if table.titles else []))[:4096]
    for names in (_SPACED_NAME.findall(line), re.split(r" ?[,;] ?", line)):
        if line and len(names) == width and not any(map(is_number, names)):
            return replace(table, header=names)
    return replace(table, header=None)


def _with_dates_joined(table: Table) -> Table:
    """A date and its time of day as one cell, where a space or a delimiter parted them.

    A table of nothing but dates has no numbers by which its header could be told from its rows.
    """
    if (
        not table.header
        and len(rows := table.rows) > 1
        and not re.search(r"\d", "".join(rows[0].cells))
    ):
        dated = any(time_of_cell(cell) is not None for cell in rows[1].cells[:2])
        table = replace(table, header=rows[0].cells, rows=rows[1:]) if dated else table
    cells = table.rows[0].cells[:64] if table.rows else []
    for at, (date, clock) in enumerate(pairwise(cells)):
        if ":" in clock and not is_number(date) and time_of_cell(f"{date} {clock}") is not None:
            rows = [row._replace(cells=_joined(row.cells, at)) for row in table.rows]
            header = table.header
            parted = header and len(header) == len(cells)
            return replace(
                table, rows=rows, header=_joined(header, at) if header and parted else header
            )
    return table


def _joined(cells: list[str], at: int) -> list[str]:
    return [*cells[:at], " ".join(cells[at : at + 2]), *cells[at + 2 :]]


def name_words(name: str) -> list[str]:
    """The words of a name without its bracketed unit: `gyroRotationX (rad/s)` has three."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _BRACKETED.sub(" ", name[:200]))
    return re.findall(r"[a-zµμ°]+", spaced.lower())


def find_axes(
    table: Table, quantity: str, axes: str = "xyz", other: str = "(?!)"
) -> list[int] | None:
    """The columns of a vector's axes, or None if the header names none of them.

    `quantity` is a pattern for the start of a name whose axis is taken out: `acc` fits `acc_x`,
    `accX`, `xacc` and `imu.acc.x`, and `$` fits a bare `x`. Names that fit `other` are passed over.
    """
    found: dict[str, int] = {}
    for column, name in enumerate(table.header or []):
        axis, rest = _split_axis(name, axes)
        if axis and re.search(rf"(?:^| )(?:{quantity})", rest) and not re.search(other, rest):
            found.setdefault(axis, column)
    if len(found) < 2:  # one name may fit by chance
        return None
    if missing := [axis for axis in axes if axis not in found]:
        raise InputError(
            f"{table.source}: the header names {table.column_name(min(found.values()))}, "
            f"but no column for the {missing[0]} that goes with it"
        )
    return [found[axis] for axis in axes]


def stated_unit(table: Table, column: int, units: Mapping[str, float]) -> float | None:
    """The value of the pattern in `units` that fits the unit in a column's name, if any does."""
    name = table.header[column] if table.header and column < len(table.header) else ""
    bracketed = [unit.lower().strip() for unit in _BRACKETED.findall(name[:200])]
    words = name_words(name)
    texts = bracketed + [" ".join(words[start:]) for start in range(1, len(words))]
    fits = (value for text in texts for unit, value in units.items() if re.fullmatch(unit, text))
    return next(fits, None)


def _split_axis(name: str, axes: str) -> tuple[str, str]:
    """A name's axis, or nothing, and its other words."""
    words = name_words(name)
    patterns = (f"([{axes}])()", f"({_STEMS})([{axes}])", f"([{axes}])({_STEMS})")
    for pattern in patterns:
        for index in reversed(range(len(words))):
            if found := re.fullmatch(pattern, words[index]):
                axis, stem = found.groups()[:: -1 if pattern is patterns[1] else 1]
                return axis, " ".join(filter(None, [*words[:index], stem, *words[index + 1 :]]))
    return "", ""


def find_table(folder: Path, *names: str) -> Path | None:
    """The first of the named files that is in the folder, plain or gzipped."""
    paths = (folder / (name + suffix) for name in names for suffix in ("", ".gz"))
    return next((path for path in paths if path.is_file()), None)


def time_column(table: Table, values: int) -> int:
    """The index of the time column, by the header or else the numbers, in a table with `values`
    data columns."""
    if not table.rows:
        return 0
    named = [
        column
        for column, name in enumerate(table.header or [])
        if TIME_NAME.search(name) and not _NOT_A_CLOCK.search(name)
    ]
    if named:
        return min(named, key=partial(_preference, table))
    if dated := [i for i in range(len(table.rows[0].cells[:64])) if holds_dates(table, i)]:
        return dated[0]
    rising = rising_columns(table)
    clocks = [column for column, numbers in rising.items() if not is_counter(numbers)]
    last = len(table.rows[0].cells) - 1
    if last in clocks and values and rising[last][0] > _STAMP_NS > rising.get(0, [0])[0]:
        return last
    if 0 in rising:
        numbered = 1 in clocks and last > values
        if numbered and 0 in clocks:
            numbered = not values and _is_frame_index(rising[0], rising[1])
        return 1 if numbered else 0
    return next((column for column in (last, 1) if column in clocks), 0)


def value_columns(table: Table, time: int, count: int) -> list[int]:
    """The columns of unnamed values: after the time, or before it if it comes last."""
    width = len(table.rows[0].cells) if table.rows else 0
    start = 0 if time >= count and time == width - 1 else _fraction_column(table, time) + 1
    return list(range(start, start + count))


def rising_columns(table: Table) -> dict[int, Array]:
    """By column, the numbers of the first rows, for the columns that nearly always rise."""
    rows, found = table.rows[:_SAMPLE_ROWS], {}
    for column in range(len(rows[0].cells[:64])):
        try:
            filled = (row for row in rows if is_number(row.cell(column)))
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
    """The time in seconds and the value columns, in the order of time. Refuses an empty table."""
    fraction = _fraction_column(table, time)
    numbers = select_numbers(table, [time, *values, *{fraction} - {time}], meaning)
    if not numbers.rows:
        raise InputError(f"{table.source}: holds no data; expected rows of {meaning}")
    if fraction != time:
        numbers.values[:, 0] += numbers.values[:, -1] / 1e9
        numbers = replace(numbers, values=numbers.values[:, :-1])
    elif not holds_dates(table, time):
        numbers.values[:, 0] /= round(1 / _unit_s(numbers))
    rows = numbers.rows
    order, notes = time_order(
        numbers.values[:, 0], lambda i: f"{table.source}, line {rows[i].line}"
    )
    if notes:
        numbers = replace(numbers, rows=[rows[i] for i in order], values=numbers.values[order])
        numbers.notes.extend(notes)
    numbers.check_times(repeats=repeats)
    return numbers


def _is_frame_index(first: Array, second: Array) -> bool:
    """Whether one rising column seems to number every n-th frame of another that is a clock."""
    small = not np.any(first % 1) and first[-1] < _LARGEST_COUNT
    return bool(small and (np.any(second % 1) or second[0] > _LARGEST_COUNT))


def _preference(table: Table, column: int) -> tuple[bool, ...]:
    """Sort key for time columns: the sensor's clock comes first, and the time of arrival last."""
    name, rows = (table.header or [])[column], table.rows[:_SAMPLE_ROWS]
    cells = {row.cell(column) for row in rows} - {""}
    numeric = any(map(is_number, cells))
    stopped = len(cells) == 1 < len(rows)
    unusable = stopped or not (numeric or holds_dates(table, column))
    arrival, other = bool(_ARRIVAL_CLOCK.search(name)), bool(_OTHER_CLOCK.search(name))
    return unusable, arrival, not numeric, not _SENSOR_CLOCK.search(name), other


def _fraction_column(table: Table, time: int) -> int:
    """The column of nanoseconds where ROS's two fields are kept apart; else the time's own."""
    names = [" ".join(name_words(name)[-1:]) for name in (table.header or [])[time : time + 2]]
    split = re.fullmatch(r"sec(ond)?s? n(ano)?sec(ond)?s?", " ".join(names))
    return time + 1 if split else time


def _unit_s(numbers: NumericTable) -> float:
    """The unit that the header gives, unless the times' step rules it out."""
    table, column, times = numbers.table, numbers.columns[0], np.sort(numbers.values[:, 0])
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
