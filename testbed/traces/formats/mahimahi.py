"""Mahimahi's format: a line for each delivery opportunity of 1,500 bytes, with its time in ms."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from netem.trace import DELIVERY_BYTES, MAX_TIME_S, Trace
from testbed.errors import InputError
from testbed.text.numerals import is_number
from testbed.text.table import Table
from testbed.text.units import time_unit_in
from testbed.traces.formats.columns import (
    names_delay_or_loss,
    names_rate,
    numbers,
    require_width,
    usual_width,
)
from testbed.traces.formats.intervals import Floats, Quantity, Rows, choose_run, usual_step_s
from testbed.traces.formats.options import HOW_TO_PASS, ReadOptions

_OPPORTUNITY_BITS = 8 * DELIVERY_BYTES
_READING = "Each line is a chance to deliver 1,500 bytes in the millisecond that ends at it."
_LINES_AT_ONCE = 1 << 16
_FOR_RATES = "--step and --rate-unit"
_FOR_DELAYS = "round trips --step, --delay-column 1 and --delay-unit,"
# Rates that happen never to fall start high, or rise in leaps. Mahimahi's times do neither.
_LATE_START_MS, _LONG_STEP_MS = 100, 1000


def suits_options(options: ReadOptions) -> bool:
    """Whether there is no column option, other than milliseconds as the unit of time."""
    return (
        options.unit_s in (None, 1e-3) and not replace(options, time_unit=None).has_column_options
    )


def is_plain(text: str) -> bool:
    """Whether each line is a bare integer. Such long files are read without a `Table`."""
    odd = re.search(r"[^0-9\n]|\n\n|[0-9]{16}", text.rstrip())
    return text[:1].isdigit() and not odd


def parse_plain(text: str, source: str) -> tuple[Rows, Floats]:
    values = np.fromstring(text.rstrip(), dtype=np.int64, sep="\n").astype(np.float64)
    return Rows(source, range(1, len(values) + 1), "mahimahi", _READING), values


def matches(table: Table, options: ReadOptions) -> bool:
    """Whether a table is one column of numbers, whose header speaks of nothing but ms."""
    name = " ".join(table.header or [])
    if names_delay_or_loss(name) and not options.as_released:
        return False
    other_unit = names_rate(name) or time_unit_in(name) not in (None, 1e-3)
    numeric = any(is_number(row.cells[0]) for row in table.rows[:5])
    return usual_width(table) == 1 and numeric and not other_unit


def parse(table: Table) -> tuple[Rows, Floats]:
    require_width(table, 1)
    return Rows.of(table, "mahimahi", _READING, None), numbers(table, 0)


def write(trace: Trace) -> Iterator[str]:
    """The file's text, in pieces. Its last line is the trace's length, where Mahimahi loops."""
    bits = trace.bits_at_edges
    last_ms = max(round(trace.duration_s * 1e3), 1)
    opportunities = max(round(bits[-1] / _OPPORTUNITY_BITS), 1)
    for first in range(1, opportunities, _LINES_AT_ONCE):
        wanted = _OPPORTUNITY_BITS * np.arange(first, min(first + _LINES_AT_ONCE, opportunities))
        # A hair less, so that rounding cannot push an opportunity over an outage that follows it.
        times_s = np.interp(wanted - 0.01, bits, trace.edges_s)
        times_ms = np.clip(np.ceil(times_s * 1e3), 1, last_ms).astype(np.int64)
        yield "".join(f"{time_ms}\n" for time_ms in times_ms.tolist())
    yield f"{last_ms}\n"


def size_bytes(trace: Trace) -> int:
    """At most how large `write` makes the file."""
    opportunities = math.ceil(trace.mean_bps * trace.duration_s / _OPPORTUNITY_BITS)
    return opportunities * (len(str(round(trace.duration_s * 1e3))) + 1)


def read(rows: Rows, times_ms: Floats, options: ReadOptions) -> Trace:
    def refuse(faulty: NDArray[np.bool_], rule: str, first_row: int = 0) -> None:
        cause = f"a file of one column is read as Mahimahi's, whose milliseconds {rule}"
        rows.refuse(
            faulty,
            f"{cause}. For rates pass {_FOR_RATES}, and for {_FOR_DELAYS} {HOW_TO_PASS}",
            first_row,
        )

    refuse((times_ms < 0) | (times_ms % 1 != 0), "are whole and not negative")
    refuse(np.diff(times_ms) < 0, "never fall", 1)
    refuse(times_ms > 1e3 * MAX_TIME_S, "count from the start of the trace")
    choose_run(rows.source, options.run, ["1"], "")
    if times_ms[-1] == 0:
        raise InputError(f"{rows.source}: a Mahimahi trace must end later than 0 ms")
    deliveries_ms = np.maximum(times_ms, 1).astype(np.int64)
    ends_ms, counts = np.unique(deliveries_ms, return_counts=True)
    edges_ms = np.unique(np.concatenate([[0.0], ends_ms - 1, ends_ms]))
    rates_bps = np.zeros(len(edges_ms) - 1)
    rates_bps[edges_ms.searchsorted(ends_ms) - 1] = counts * _OPPORTUNITY_BITS * 1e3
    notes = [] if options.unit_s else _ambiguities(rows.source, times_ms, options)
    trace = rows.timeline(edges_ms / 1e3, {Quantity.RATE: rates_bps}, notes).trace()
    return replace(trace, deliveries_ms=deliveries_ms)


def _ambiguities(source: str, times_ms: Floats, options: ReadOptions) -> list[str]:
    first_ms, last_ms = times_ms[0], times_ms[-1]
    if len(times_ms) == 1:
        return []
    late = first_ms >= _LATE_START_MS and (2 * first_ms > last_ms or first_ms > 10 * _LONG_STEP_MS)
    if late and not 0 < usual_step_s(times_ms) < _LATE_START_MS:
        ambiguity = f"numbers from {first_ms:g} to {last_ms:g} may be rates, not Mahimahi's times"
        return [options.ask(source, ambiguity, f"{_FOR_RATES} (or, for times, --time-unit ms)")]
    if late or first_ms == last_ms or last_ms > _LONG_STEP_MS * len(times_ms):
        return [f"The numbers are read as Mahimahi's milliseconds; rates need {_FOR_RATES}."]
    return []
