"""Reads a trace file, whichever format it is in."""

from pathlib import Path

import numpy as np

from netem.errors import SettingError
from netem.trace import DelayTrace, Trace
from testbed.errors import InputError
from testbed.text.files import read_text
from testbed.text.table import Table, is_value, parse_table
from testbed.traces.formats import (
    documents,
    ghent,
    headerless,
    iperf,
    mahimahi,
    named_columns,
    nuttcp,
    paths,
    probes,
    two_column,
)
from testbed.traces.formats.intervals import Floats, Rows, Timeline
from testbed.traces.formats.options import ReadOptions
from testbed.traces.formats.strangers import seems_to_be

__all__ = ["MAX_TRACE_BYTES", "ReadOptions", "parse_trace", "read_trace"]

# The published traces are under 3 MiB, and an hour of Mahimahi at 20 Mbit/s is about 45 MiB.
MAX_TRACE_BYTES = 64 << 20


def read_trace(path: Path, options: ReadOptions | None = None) -> Trace | DelayTrace:
    """The trace in a file, named after it. A file without a rate gives a `DelayTrace`."""
    text = read_text(path, max_bytes=MAX_TRACE_BYTES, code_page=True)
    return parse_trace(text, str(path), options)


@np.errstate(all="ignore")  # absurd numbers overflow, and are then refused for their size
def parse_trace(text: str, source: str, options: ReadOptions | None = None) -> Trace | DelayTrace:
    """The trace in decoded text; `source` names it in errors."""
    try:
        found = _parse(text, source, options or ReadOptions())
        trace = paths.build(found) if isinstance(found, Timeline) else found
    except SettingError as error:
        raise InputError(str(error)) from None
    if isinstance(trace, Trace) and trace.mean_bps == 0:
        raise InputError(f"{source}: every rate is zero, so this link would never carry anything")
    return trace


def _parse(text: str, source: str, options: ReadOptions) -> Trace | Timeline:
    if documents.matches(text):
        if options.has_column_options:
            raise InputError(f"{source}: is JSON, to which the column options do not apply")
        found = documents.parse(text, source)
        if iperf.json_output.matches(found):
            return iperf.read(iperf.json_output.parse(found, source, options), source, options)
        if probes.matches_json(found):
            return probes.read_json(found, source, options)
        return documents.read_sabre(found, source, options)
    if mahimahi.suits_options(options) and mahimahi.is_plain(text):
        return _read_one_column(*mahimahi.parse_plain(text, source), options)
    if iperf.text_output.matches(text):
        return iperf.read(iperf.text_output.parse(text, source), source, options)
    for reader in (nuttcp, probes):
        if reader.matches(text):
            return reader.read(text, source, options)
    table = None
    try:
        return _read_table(table := parse_table(text, source), options)
    except InputError:
        # Of a table that names its rate or delay, the error says more than a guess would.
        if not (table and named_columns.names_a_path(table)) and (what := seems_to_be(text)):
            raise InputError(f"{source}: is not a trace. It seems to be {what}") from None
        raise


def _read_table(table: Table, options: ReadOptions) -> Trace | Timeline:
    if not any(is_value(cell) for row in table.rows for cell in row.cells):
        raise InputError(f"{table.source}: holds no rows of numbers, so it is no trace")
    if iperf.csv_output.matches(table):
        return iperf.read(iperf.csv_output.parse(table), table.source, options)
    if mahimahi.suits_options(options) and mahimahi.matches(table, options):
        return _read_one_column(*mahimahi.parse(table), options)
    if not options.has_column_options and ghent.matches(table):
        options.refuse_direction(table.source)
        return ghent.read(table, options.run)
    if two_column.matches(table, options):
        return two_column.read(table, options)
    return named_columns.read(*(headerless.with_header(table, options) or (table, "csv")), options)


def _read_one_column(rows: Rows, values: Floats, options: ReadOptions) -> Trace | Timeline:
    options.refuse_direction(rows.source)
    if headerless.are_delays(values, rows.source, options):
        return headerless.read_delays(rows, values)
    return mahimahi.read(rows, values, options)
