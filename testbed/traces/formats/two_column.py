"""Seconds and Mbit/s without a header, as Pensieve's and Lumos5G's traces are published.

The file does not state its units, and others look just like it: Oboe's are in ms and kbit/s.
"""

from dataclasses import replace

import numpy as np

from netem.trace import format_rate
from testbed.text.numerals import is_number
from testbed.text.table import Table
from testbed.text.times import epoch_unit_s, holds_dates
from testbed.traces.formats import columns
from testbed.traces.formats.columns import (
    names_delay_or_loss,
    names_rate,
    names_time,
    numbers,
    require_width,
    usual_width,
)
from testbed.traces.formats.intervals import Floats, Quantity, Rows, Timeline, from_samples
from testbed.traces.formats.named_columns import describe_rate, describe_time
from testbed.traces.formats.options import ReadOptions

# Beyond these, milliseconds or kbit/s are the likelier reading.
_MAX_USUAL_STEP_S = 10
_MAX_USUAL_MBPS = 3000
_MAX_MBPS_OFF_CONVENTION = 50  # where the times are not in seconds
_MIN_MEAN_BYTES = 1e5


def matches(table: Table, options: ReadOptions) -> bool:
    """Two columns, under no header or under a title that merely has two words."""
    named = table.header and (
        table.delimiter in (",", ";") or any(names_time(n) or names_rate(n) for n in table.header)
    )
    told = options.time or options.rate or options.step_s or columns.with_rate_units(table)
    if not options.as_released:
        told = told or options.delay or options.loss or 1 in columns.with_time_units(table)
        named = named or any(map(names_delay_or_loss, table.header or []))
    return usual_width(table) == 2 and not (named or told)


def read(table: Table, options: ReadOptions) -> Timeline:
    require_width(table, 2)
    options.refuse_direction(table.source)
    rates, notes = numbers(table, 1), list[str]()
    unit_s: float | None
    bare = is_number(table.rows[0].cells[0]) and 0 not in columns.with_time_units(table)
    if not bare or holds_dates(table, 0, hhmmss=not options.unit_s):
        times_s, unit_s = columns.read_times(table, 0, options, notes)
    else:
        times = numbers(table, 0)
        unit_s = options.unit_s or epoch_unit_s(times[0])
        unit_s = unit_s or _assume_seconds(table, times, rates, options, notes)
        times_s = (times - times[0]) * unit_s
    unit_bps, marks = options.unit_bps, options.time_marks or "end"
    clock = describe_time("column 1", unit_s, marks)
    if _counts_bytes(table, rates, unit_s) and not (options.as_released or options.time_marks):
        clock = "Time: column 1. A row covers the second that ends at it."
        times_s, rates = np.append(0, times_s + 1), np.append(rates[0], rates)
        table = replace(table, rows=[table.rows[0], *table.rows])
        if not unit_bps:
            unit_bps = 8
            notes.append(
                "The file states no units. It is read as the bytes of each second, about "
                f"{format_rate(8 * rates[1:].mean())}; `trace add` with --rate-unit settles it."
            )
    unit_bps = unit_bps or _assume_mbps(table, rates, unit_s, options, notes)
    reading = f"{clock} {describe_rate('column 2', unit_bps)}"
    rows = Rows.of(table, "two-column", reading, options.run, notes)
    values = {Quantity.RATE: rates * unit_bps}
    return from_samples(rows, times_s, values, marks, spread_bunches=not options.as_released)


def _counts_bytes(table: Table, rates: Floats, unit_s: float | None) -> bool:
    """Large whole numbers for seconds 1, 2, 3...; counts of bits would all divide by 8."""
    bare = all(is_number(row.cells[0]) for row in table.rows[:3]) and unit_s == 1
    if not bare or rates.mean() < _MIN_MEAN_BYTES or (rates % 1).any() or not (rates % 8).any():
        return False
    return [table.number(row, 0) for row in table.rows[:3]] == [1, 2, 3]


def _assume_seconds(
    table: Table, times: Floats, rates: Floats, options: ReadOptions, notes: list[str]
) -> float:
    steps = np.diff(times)[np.diff(times) > 0]
    # The mean too, as Oboe's rows come in pairs that are close together.
    if len(steps) and (step := max(np.median(steps), steps.mean())) > _MAX_USUAL_STEP_S:
        ambiguity, flags = (
            f"rows are {step:.4g} apart, which is unlikely to be seconds",
            "--time-unit",
        )
        if not options.unit_bps and rates.mean() > _MAX_MBPS_OFF_CONVENTION:
            ambiguity += f", and rates of about {rates.mean():.4g} may be kbit/s or Mbit/s"
            flags += " and --rate-unit"
        notes.append(options.ask(table.source, ambiguity, flags))
    return 1.0


def _assume_mbps(
    table: Table, rates: Floats, unit_s: float | None, options: ReadOptions, notes: list[str]
) -> float:
    if (mean := rates.mean()) > (_MAX_USUAL_MBPS if unit_s == 1 else _MAX_MBPS_OFF_CONVENTION):
        ambiguity = f"rates are about {mean:.4g} and have no unit, and are unlikely to be Mbit/s"
        notes.append(options.ask(table.source, ambiguity, "--rate-unit"))
    else:
        notes.append(
            f"The file states no units. Its rates are read as Mbit/s, about "
            f"{format_rate(mean * 1e6)}; `trace add` with --rate-unit and --time-unit settles it."
        )
    return 1e6
