"""Published tables of delay and loss that have no header, and the header that each should have."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from testbed.text.numerals import is_number
from testbed.text.table import Table
from testbed.text.units import split_quantity, words_of
from testbed.traces.formats.columns import numbers, usual_width, with_time_units
from testbed.traces.formats.intervals import Floats, Quantity, Rows, Timeline, from_durations
from testbed.traces.formats.options import ReadOptions

_HAIRPIN = ["time_s", "rate_mbps", "rtt_ms", "loss"]
_STARLINK_EMULATOR = [
    *("uplink_mbps", "downlink_mbps", "uplink_delay_ms", "downlink_delay_ms"),
    *("uplink_loss", "downlink_loss", "time_ms"),
]
_SAMPLE_ROWS = 20

_LEOCC_STEP_S = 0.01
# Without a hint, only this many lines of small numbers that go up and down are taken for delays.
_LEOCC_LINES, _LEOCC_MEDIAN_MS, _LEOCC_SHARE_FALLING = 1000, 500, 0.02
_FEW_LEVELS = 8  # a delay that only ever steps up has few levels; Mahimahi's times have many


def with_header(table: Table, options: ReadOptions) -> tuple[Table, str] | None:
    """The table with its columns named, and its format, if it is laid out as one of them."""
    if table.header or options.time or options.rate or options.delay or options.step_s:
        return None
    width, sample = usual_width(table), replace(table, rows=table.rows[:_SAMPLE_ROWS])
    if width in (3, 4) and with_time_units(table) == [2] and split_quantity(table.rows[0].cell(2)):
        return replace(table, header=_HAIRPIN[:width]), "hairpin"
    if width == 7 and all(is_number(row.cell(c)) for row in sample.rows for c in range(width)):
        shares = np.concatenate([numbers(sample, 4), numbers(sample, 5)])
        steps_ms = np.diff(numbers(sample, 6))
        steady = len(steps_ms) and np.median(steps_ms) >= 10 and steps_ms.min() > 0
        if steady and ((shares >= 0) & (shares <= 1)).all():
            return replace(table, header=_STARLINK_EMULATOR), "starlink-emulator"
    return None


def are_delays(values: Floats, source: str, options: ReadOptions) -> bool:
    """Whether one column of numbers is LeoCC's delays, which look much like Mahimahi's times."""
    if options.unit_s or options.as_released or ((values < 0) | (values % 1 != 0)).any():
        return False
    if not (falls := np.count_nonzero(np.diff(values) < 0)):
        return options.for_delay and len(np.unique(values)) <= _FEW_LEVELS
    hinted = options.for_delay or "delay" in words_of(Path(source).name)
    likely = len(values) >= _LEOCC_LINES and falls > _LEOCC_SHARE_FALLING * len(values)
    return hinted or bool(likely and np.median(values) <= _LEOCC_MEDIAN_MS)


def read_delays(rows: Rows, delays_ms: Floats) -> Timeline:
    note = (
        "The file states no units. It is read as LeoCC's: the one-way delay in ms of each 10 ms. "
        "Round trips need --delay-column 1, --delay-unit and --step; rates need --step and "
        "--rate-unit."
    )
    rows = replace(rows, format="leocc").with_reading(
        "A line is a delay in each direction.", [note]
    )
    steps_s = np.full(len(delays_ms), _LEOCC_STEP_S)
    return from_durations(rows, steps_s, {Quantity.UP_DELAY: delays_ms})
