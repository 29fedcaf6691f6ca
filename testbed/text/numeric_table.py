"""Tables of timed numbers, as datasets ship them and as spreadsheets save them."""

import re
from dataclasses import dataclass, field
from operator import itemgetter
from pathlib import Path

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.text.files import read_table
from testbed.text.numerals import is_number
from testbed.text.table import Row, Table
from testbed.text.times import TIME_UNITS_S, epoch_unit_s, holds_dates, read_dates, time_of_cell

TIME_NAME = re.compile(r"time|stamp|^(t|ts|ns|sec[a-z]*)(\b|_)", re.IGNORECASE)
STEPS_S = (1e-4, 2.0)  # from a fast IMU to sparse ground truth
_USUAL_STEP_S = 0.4  # without a date, sensors are taken to run at 2.5 Hz to 2.5 kHz


@dataclass(frozen=True)
class NumericTable:
    """The numbers in some columns of a file's data rows, with the rows that they came from."""

    table: Table
    columns: list[int]
    rows: list[Row]
    values: Array
    junk: list[Row]  # notes and sums below the data
    notes: list[str] = field(default_factory=list)  # on how the numbers were taken

    def error(self, index: int, cause: str) -> InputError:
        """An error that names the file and the line of data row `index`."""
        return self.table.error(self.rows[index], cause)

    def warnings(self) -> list[str]:
        """The notes, and one sentence about the rows below the data if there are any."""
        if not self.junk:
            return list(self.notes)
        return [
            *self.notes,
            f"{self.table.source}: ignored {len(self.junk)} junk "
            f"{'row' if len(self.junk) == 1 else 'rows'} after the data, "
            f"from line {self.junk[0].line} on",
        ]

    def check_times(self, *, repeats: bool = False) -> None:
        """Refuse a first column that does not rise; with `repeats`, one that falls."""
        steps = np.diff(self.values[:, 0])
        tolerated = repeats and 2 * np.count_nonzero(steps) >= len(steps)
        bad = np.flatnonzero(steps < 0 if tolerated else steps <= 0)
        if not len(bad):
            return
        index = int(bad[0]) + 1
        earlier, later = (row.cells[self.columns[0]] for row in self.rows[index - 1 : index + 1])
        if steps[index - 1] < 0:
            raise self.error(index, f"time goes backwards, from {earlier} to {later}")
        raise self.error(
            index, f"time {later} repeats; a spreadsheet may have rounded the timestamps"
        )


def read_numbers(path: Path, columns: int, meaning: str, *, exact: bool = False) -> NumericTable:
    """The first `columns` numbers of each row; with `exact`, a row may hold no more than that."""
    table = read_table(path)
    timed = [i for i, name in enumerate(table.header or []) if TIME_NAME.search(name)]
    if timed and timed[0]:
        raise InputError(
            f"{table.source}: has the time in {table.column_name(timed[0])}; "
            f"expected {meaning}, in that order"
        )
    return select_numbers(table, list(range(columns)), meaning, exact=exact)


def select_numbers(
    table: Table, columns: list[int], meaning: str, *, exact: bool = False
) -> NumericTable:
    """The numbers in some columns, counted from 0. The first may hold dates, which give seconds.

    Junk is tolerated below the data only. Within it, a bad row is a lost sample and is refused.
    """
    end, width = len(table.rows), max(columns) + 1
    dated = holds_dates(table, columns[0])

    def is_data(row: Row) -> bool:
        timed = dated and time_of_cell(row.cell(columns[0])) is not None
        return all(is_number(row.cell(column)) for column in columns[timed:])

    while end and not is_data(table.rows[end - 1]):
        end -= 1
    rows, junk = table.rows[:end], table.rows[end:]
    if junk and len(junk) > len(rows) and any(map(is_number, junk[0].cells)):
        rows = table.rows  # not notes below the data, but data in a form that is refused below
    for row in rows:
        if len(row.cells) < width <= len(table.header or []) and not exact:
            raise table.error(row, f"{table.column_name(width - 1)} is empty or missing")
        if len(row.cells) < width or (exact and len(row.cells) > width):
            raise table.error(row, f"has {len(row.cells)} columns; expected {meaning}")
    if junk and not rows:
        raise InputError(f"{table.source}: holds no data; expected rows of {meaning}")
    values = _numbers(table, rows, columns[dated:])
    if dated:
        values = np.column_stack([read_dates(table, columns[0], rows), values])
    return NumericTable(table, columns, rows, values, junk)


def interpolate(times_s: Array, known_s: Array, rows: Array) -> Array:
    """`rows`, known at `known_s`, linearly interpolated to `times_s`."""
    return np.column_stack([np.interp(times_s, known_s, column) for column in rows.T])


def median_step(times: Array) -> float:
    """The median of the positive differences between times, or 0 if there is none."""
    steps = np.diff(times)
    return float(np.median(steps[steps > 0])) if np.any(steps > 0) else 0.0


def seconds_per_unit(times: Array) -> float:
    """The unit of timestamps: the one that gives a sensor's step, and a date if any does."""
    step = median_step(times)
    if (unit := epoch_unit_s(times[0])) and (not step or STEPS_S[0] <= step * unit <= STEPS_S[1]):
        return unit
    if not step or (step < STEPS_S[1] and np.any(times % 1)):
        return 1.0
    return next((unit for unit in TIME_UNITS_S if step * unit < _USUAL_STEP_S), 1e-9)


def _numbers(table: Table, rows: list[Row], columns: list[int]) -> Array:
    if columns and table.delimiter in (",", None):  # the datasets' own files, at NumPy's speed
        pick = itemgetter(*columns)
        try:
            values = np.array([pick(row.cells) for row in rows], dtype=float)
            if np.isfinite(values).all():
                return values.reshape(-1, len(columns))
        except ValueError:
            pass
    numbers = [[table.number(row, column) for column in columns] for row in rows]
    return np.array(numbers, dtype=float).reshape(len(rows), len(columns))
