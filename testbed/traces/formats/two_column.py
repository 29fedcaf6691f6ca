"""Seconds and Mbit/s without a header, as Pensieve's and Lumos5G's traces are published."""

import numpy as np

from netem.trace import Trace
from testbed.errors import InputError
from testbed.text.table import Table
from testbed.traces.formats.columns import HOW_TO_PASS, Columns, numbers, require_width, usual_width
from testbed.traces.formats.intervals import Rows, from_samples
from testbed.traces.formats.named_columns import describe, is_known_name

# The file does not state its units. Beyond these, milliseconds or kbit/s are the likelier reading.
_MAX_USUAL_STEP_S = 60
_MAX_USUAL_MBPS = 3000


def matches(table: Table, columns: Columns) -> bool:
    """Two columns, under no header or under a title that merely has two words."""
    named = table.header and (
        table.delimiter in (",", ";") or any(map(is_known_name, table.header))
    )
    return usual_width(table) == 2 and not (named or columns.time or columns.rate)


def read(table: Table, columns: Columns) -> Trace:
    require_width(table, 2)
    times, rates = numbers(table, 0), numbers(table, 1)
    if not columns.unit_s and len(times) > 1 and np.median(np.diff(times)) > _MAX_USUAL_STEP_S:
        raise InputError(
            f"{table.source}: rows are {np.median(np.diff(times)):g} apart, which is unlikely "
            f"to be seconds; pass --time-unit {HOW_TO_PASS}"
        )
    if not columns.unit_bps and np.mean(rates) > _MAX_USUAL_MBPS:
        raise InputError(
            f"{table.source}: rates are about {np.mean(rates):g}, which is unlikely "
            f"to be Mbit/s; pass --rate-unit {HOW_TO_PASS}"
        )
    unit_s, unit_bps = columns.unit_s or 1.0, columns.unit_bps or 1e6
    time_marks = columns.time_marks or "end"
    reading = describe("column 1", unit_s, "column 2", unit_bps, time_marks)
    rows = Rows.of(table, "two-column", reading)
    return from_samples(rows, (times - times[0]) * unit_s, rates * unit_bps, time_marks)
