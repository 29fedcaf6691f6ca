"""Reads a trace file, whichever format it is in."""

from pathlib import Path

import numpy as np

from netem.errors import SettingError
from netem.trace import Trace
from testbed.errors import InputError
from testbed.text.files import read_text
from testbed.text.numerals import is_number
from testbed.text.table import Table, parse_table
from testbed.traces.formats import ghent, json_traces, mahimahi, named_columns, two_column
from testbed.traces.formats.columns import Columns

__all__ = ["MAX_TRACE_BYTES", "Columns", "parse_trace", "read_trace"]

# The published traces are under 1 MiB, and an hour of Mahimahi at 20 Mbit/s is about 45 MiB.
MAX_TRACE_BYTES = 64 << 20


def read_trace(path: Path, columns: Columns | None = None) -> Trace:
    """The trace in a file, named after it."""
    text = read_text(path, max_bytes=MAX_TRACE_BYTES, code_page=True)
    return parse_trace(text, str(path), columns)


@np.errstate(all="ignore")  # absurd numbers overflow, and are then refused for their size
def parse_trace(text: str, source: str, columns: Columns | None = None) -> Trace:
    """The trace in decoded text; `source` names it in errors."""
    try:
        trace = _parse(text, source, columns or Columns())
    except SettingError as error:
        raise InputError(str(error)) from None
    if trace.mean_bps == 0:
        raise InputError(f"{source}: every rate is zero, so this link would never carry anything")
    return trace


def _parse(text: str, source: str, columns: Columns) -> Trace:
    if json_traces.matches(text):
        if columns.given:
            raise InputError(f"{source}: is JSON, to which the column options do not apply")
        return json_traces.read(text, source)
    if not columns.given and mahimahi.is_plain(text):
        return mahimahi.read_plain(text, source)
    return _read_table(parse_table(text, source), columns)


def _read_table(table: Table, columns: Columns) -> Trace:
    if not any(is_number(cell) for row in table.rows for cell in row.cells):
        raise InputError(f"{table.source}: holds no rows of numbers")
    if not columns.given:
        if mahimahi.matches(table):
            return mahimahi.read(table)
        if ghent.matches(table):
            return ghent.read(table)
    if two_column.matches(table, columns):
        return two_column.read(table, columns)
    return named_columns.read(table, columns)
