"""Any table with a time and a rate, found by the header or named by the user; UCC's too."""

import re
from collections.abc import Callable
from dataclasses import replace
from itertools import zip_longest

from netem.trace import Trace, format_rate
from testbed.errors import InputError
from testbed.text.table import Table
from testbed.text.units import parse_rate_unit, rate_unit_in, time_unit_in, words_of
from testbed.traces.formats.clock import read_times
from testbed.traces.formats.columns import HOW_TO_PASS, Columns, numbers, require_width, usual_width
from testbed.traces.formats.intervals import Rows, from_durations, from_samples, from_spans

_TIME_WORDS = {"t", "ts", "time", "times", "timestamp", "datetime", "date", "epoch", "elapsed"}
_RATE_WORDS = {"rate", "bitrate", "bandwidth", "bw", "throughput", "tput", "goodput", "capacity"}
_RATE_WORDS |= {"uplink", "downlink", "upload", "download"}
# Times that are no clock.
_DELAY_WORDS = {"rtt", "ping", "latency", "delay", "response", "trip"}
_TOTAL_WORDS = {"total", "totals", "grand total", "sum", "mean", "average", "avg", "min", "max"}
_FOOTER_ROWS = 5
_UCC_COLUMNS = {"timestamp", "dl_bitrate", "ul_bitrate"}


def is_known_name(name: str) -> bool:
    """Whether a word of a header speaks of a time or a rate."""
    return _names_time(name) or _names_rate(name)


def describe(time: str, unit_s: float | None, rate: str, unit_bps: float, time_marks: str) -> str:
    """How a table was read, for its user to check."""
    clock = f"in units of {unit_s:g} s" if unit_s else "as dates"
    rule = {
        "start": "A row's rate holds until the next row.",
        "end": "A row's rate covers the time since the row before, so the first is unused.",
    }.get(time_marks, "")
    units = f"Time: {time}, {clock}. Rate: {rate}, in units of {format_rate(unit_bps)}."
    return f"{units} {rule}".strip()


def read(table: Table, columns: Columns) -> Trace:
    table = _with_units_row(table)
    _refuse_totals(table)
    width = len(table.header) if table.header else usual_width(table)
    require_width(table, width, or_fewer=table.delimiter is not None)
    names = ["_".join(words_of(name)) for name in table.header or []]
    format, notes = "csv", list[str]()
    if set(names) >= _UCC_COLUMNS:
        # The phone was downloading, so UL_bitrate is acknowledgements, not capacity.
        format = "ucc"
        columns = replace(columns, rate=columns.rate or str(names.index("dl_bitrate") + 1))
        columns = replace(columns, rate_unit=columns.rate_unit or "kbit/s")
    rate, unit_bps = _rate_column(table, columns)
    rates_bps = numbers(table, rate) * unit_bps

    def rows(time: str, unit_s: float | None, time_marks: str = "") -> Rows:
        reading = describe(time, unit_s, table.column_name(rate), unit_bps, time_marks)
        return Rows.of(table, format, reading, tuple(notes))

    starts, ends, durations = (_having(table, word) for word in ("start", "end", "duration"))
    if not columns.time and len(starts) == len(ends) == 1:
        starts_s, unit_s = read_times(table, starts[0], columns, notes)
        ends_s, _ = read_times(table, ends[0], columns, [], origin_column=starts[0])
        span = f"{table.column_name(starts[0])} to {table.column_name(ends[0])}"
        return from_spans(rows(span, unit_s), starts_s, ends_s, rates_bps)
    clocks = _matching(table, _names_time) or starts
    if not columns.time and not clocks and len(durations) == 1:
        unit_s = columns.unit_s or time_unit_in(names[durations[0]])
        if not unit_s:
            raise _ambiguous(table, "the durations have no unit", "--time-unit")
        lengths = f"the length in {table.column_name(durations[0])}"
        return from_durations(
            rows(lengths, unit_s), numbers(table, durations[0]) * unit_s, rates_bps
        )
    if len(clocks) > 1 and len(stated := [c for c in clocks if time_unit_in(names[c])]) == 1:
        clocks = stated
    time = _choose(table, columns.time, clocks, "time")
    if time == rate:
        raise InputError(f"{table.source}: the time and the rate cannot be the same column")
    times_s, unit_s = read_times(table, time, columns, notes)
    time_marks = columns.time_marks or ("end" if time in ends else "start")
    described = rows(table.column_name(time), unit_s, time_marks)
    return from_samples(described, times_s, rates_bps, time_marks)


def _rate_column(table: Table, columns: Columns) -> tuple[int, float]:
    with_unit = _matching(table, lambda name: rate_unit_in(name) is not None)
    rate = _choose(table, columns.rate, with_unit or _matching(table, _names_rate), "rate")
    name = table.header[rate] if table.header else ""
    last_word = re.split(r"[\W_]+", name.strip(" )]"))[-1]  # as in tc: "rate_mbit"
    unit_bps = columns.unit_bps or rate_unit_in(name) or parse_rate_unit(last_word)
    if not unit_bps:
        raise _ambiguous(table, f"{table.column_name(rate)} has no unit", "--rate-unit")
    return rate, unit_bps


def _choose(table: Table, wanted: str | None, candidates: list[int], what: str) -> int:
    """The column that the user asked for, or else the only candidate."""
    header = table.header or []
    listing = f" (the columns are {', '.join(map(repr, header))[:400]})" if header else ""
    if wanted is not None:
        candidates = _matching(table, lambda name: name == wanted)
        candidates = candidates or _matching(table, lambda name: name.lower() == wanted.lower())
        if not candidates and re.fullmatch(r"[1-9]\d{0,3}", wanted):
            candidates = [int(wanted) - 1] * (int(wanted) <= (len(header) or usual_width(table)))
        if not candidates:
            raise InputError(f"{table.source}: has no column {wanted!r}{listing}")
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        cause = f"the {what} could be {' or '.join(map(table.column_name, candidates))}"
    elif header:
        cause = f"no column is named like a {what}{listing}"
    else:
        first = table.rows[0]
        found = " ".join(first.cells)[:60]
        cause = f"line {first.line} ({found!r}) fits no known format, and there is no header"
        raise _ambiguous(table, cause, "--time-column, --rate-column and their units")
    raise _ambiguous(table, cause, f"--{what}-column")


def _ambiguous(table: Table, cause: str, option: str) -> InputError:
    return InputError(f"{table.source}: {cause}; pass {option} {HOW_TO_PASS}")


def _matching(table: Table, test: Callable[[str], bool]) -> list[int]:
    return [column for column, name in enumerate(table.header or []) if test(name)]


def _having(table: Table, word: str) -> list[int]:
    """Columns named by this word, with nothing else but "time" and a unit."""

    def test(name: str) -> bool:
        words = words_of(name)
        return word in words and all(
            w == word or w in _TIME_WORDS or time_unit_in(w) for w in words
        )

    return _matching(table, test)


def _names_time(name: str) -> bool:
    words = words_of(name)
    if _names_rate(name) or _DELAY_WORDS.intersection(words):
        return False
    return bool(_TIME_WORDS.intersection(words) or (len(words) == 1 and time_unit_in(name)))


def _names_rate(name: str) -> bool:
    return bool(rate_unit_in(name) or _RATE_WORDS.intersection(words_of(name)))


def _with_units_row(table: Table) -> Table:
    """Joins a header of two rows: names, and units below them."""
    above = [row.cells for row in table.titles] + ([table.header] if table.header else [])
    if len(above) < 2 or not all(map(_is_unit, above[-1])):
        return table
    names, units = above[-2:]
    if len(names) < max(len(units), usual_width(table)):
        return table
    pairs = zip_longest(names, units, fillvalue="")
    return replace(table, header=[f"{name} {unit}".strip(" -") for name, unit in pairs])


def _is_unit(cell: str) -> bool:
    bare = cell.strip("()[] ")
    is_time = bare.isalpha() and time_unit_in(bare)
    return bool(is_time or parse_rate_unit(bare)) or bare in ("", "-", "%", "dB", "dBm", "deg")


def _refuse_totals(table: Table) -> None:
    """A spreadsheet's sums below the data would pass for one more, very long, interval."""
    for row in table.rows[-_FOOTER_ROWS:]:
        label = row.cells[0].lower().rstrip(":")
        if label in _TOTAL_WORDS and row.cells[0] != table.rows[0].cells[0]:
            raise table.error(row, f"{row.cells[0]!r} begins a summary, not data; remove the row")
