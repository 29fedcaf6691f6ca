"""Reads a trace file, whichever format it is in."""

from pathlib import Path

import numpy as np

from netem.errors import SettingError
from netem.trace import Trace
from testbed.errors import InputError
from testbed.text.files import read_text
from testbed.text.table import Table, is_value, parse_table
from testbed.traces.formats import documents, ghent, iperf, mahimahi, named_columns, two_column
from testbed.traces.formats.options import ReadOptions

__all__ = ["MAX_TRACE_BYTES", "ReadOptions", "parse_trace", "read_trace"]

# The published traces are under 1 MiB, and an hour of Mahimahi at 20 Mbit/s is about 45 MiB.
MAX_TRACE_BYTES = 64 << 20


def read_trace(path: Path, options: ReadOptions | None = None) -> Trace:
    """The trace in a file, named after it."""
    text = read_text(path, max_bytes=MAX_TRACE_BYTES, code_page=True)
    return parse_trace(text, str(path), options)


@np.errstate(all="ignore")  # absurd numbers overflow, and are then refused for their size
def parse_trace(text: str, source: str, options: ReadOptions | None = None) -> Trace:
    """The trace in decoded text; `source` names it in errors."""
    try:
        trace = _parse(text, source, options or ReadOptions())
    except SettingError as error:
        raise InputError(str(error)) from None
    if trace.mean_bps == 0:
        raise InputError(f"{source}: every rate is zero, so this link would never carry anything")
    return trace


def _parse(text: str, source: str, options: ReadOptions) -> Trace:
    if documents.matches(text):
        if options.has_column_options:
            raise InputError(f"{source}: is JSON, to which the column options do not apply")
        found = documents.parse(text, source)
        if iperf.json_output.matches(found):
            return iperf.read(iperf.json_output.parse(found, source), source, options)
        return documents.read_sabre(found, source, options)
    if mahimahi.suits_options(options) and mahimahi.is_plain(text):
        return mahimahi.read_plain(text, source, options)
    if iperf.text_output.matches(text):
        return iperf.read(iperf.text_output.parse(text, source), source, options)
    return _read_table(parse_table(text, source), options)


def _read_table(table: Table, options: ReadOptions) -> Trace:
    if not any(is_value(cell) for row in table.rows for cell in row.cells):
        raise InputError(f"{table.source}: holds no rows of numbers")
    if iperf.csv_output.matches(table):
        return iperf.read(iperf.csv_output.parse(table), table.source, options)
    if mahimahi.suits_options(options) and mahimahi.matches(table):
        return mahimahi.read(table, options)
    if not options.has_column_options and ghent.matches(table):
        options.refuse_direction(table.source)
        return ghent.read(table, options.run)
    if two_column.matches(table, options):
        return two_column.read(table, options)
    return named_columns.read(table, options)
