"""The six-column logs of the Ghent 4G and the Oslo HSDPA measurements."""

import numpy as np

from testbed.text.numerals import is_number
from testbed.text.table import Table
from testbed.traces.formats.columns import numbers, require_width, usual_width
from testbed.traces.formats.intervals import Quantity, Rows, Timeline, from_spans

_EPOCH, _CLOCK_MS, _LATITUDE, _LONGITUDE, _BYTES, _LENGTH_MS = range(6)
_YEAR_2000_S = 946_684_800
_READING = (
    "Bytes (column 5) in an interval of milliseconds (column 6) that ends at the row. "
    "The date and the position are not used."
)


def matches(table: Table) -> bool:
    """Six columns, of which the last is the step of the second."""
    if usual_width(table) != 6:
        return False
    rows = [row for row in table.rows[:20] if len(row.cells) == 6]
    rows = [row for row in rows if all(map(is_number, row.cells))]
    if not rows or table.number(rows[0], _EPOCH) < _YEAR_2000_S:
        return False
    clock_ms, lengths_ms = (
        np.array([table.number(row, column) for row in rows]) for column in (_CLOCK_MS, _LENGTH_MS)
    )
    if len(rows) == 1:
        return table.header is None
    return bool(np.median(np.abs(np.diff(clock_ms) - lengths_ms[1:])) <= 1)


def read(table: Table, run: str | None) -> Timeline:
    require_width(table, 6)
    in_milliseconds = numbers(table, _EPOCH)[0] > 1e3 * _YEAR_2000_S
    rows = Rows.of(table, "ghent" if in_milliseconds else "hsdpa", _READING, run)
    ends_ms, lengths_ms = numbers(table, _CLOCK_MS), numbers(table, _LENGTH_MS)
    counts = numbers(table, _BYTES)
    rows.refuse(lengths_ms <= 0, "the interval in column 6 must be above 0 ms")
    # "994.124" for 994124 would otherwise pass as a link a thousand times slower.
    fractions = (counts % 1 != 0) | (lengths_ms % 1 != 0)
    rows.refuse(fractions, "bytes and milliseconds must be whole numbers, without grouping")
    rates = {Quantity.RATE: 8e3 * counts / lengths_ms}
    return from_spans(rows, (ends_ms - lengths_ms) / 1e3, ends_ms / 1e3, rates)
