"""Any table of rates, whose columns are found by the header or named by the user."""

import re
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from netem.trace import Trace, format_rate
from testbed.errors import InputError
from testbed.text.table import Table, is_value
from testbed.text.units import parse_rate_unit, parse_time_unit, rate_unit_in, time_unit_in
from testbed.traces.formats.columns import Columns, numbers, question, require_width, usual_width
from testbed.traces.formats.intervals import Rows, from_durations, from_samples, from_spans
from testbed.traces.formats.runs import Floats
from testbed.traces.formats.tables import cell_units, parts
from testbed.traces.formats.tables.clock import read_times
from testbed.traces.formats.tables.names import (
    direction_in,
    having,
    matching,
    names_rate,
    names_time,
    plain_names,
)

_TOTAL_WORDS = {"total", "totals", "grand total", "sum", "mean", "average", "avg", "min", "max"}
_FOOTER_ROWS = 5
# Published logs whose header gives no units. G-NetTrack's, which UCC's are, count kbit/s.
_GNETTRACK = {"timestamp", "dl_bitrate", "ul_bitrate"}
_LUMOS = {"run_num", "seq_num", "throughput"}


@dataclass(frozen=True)
class _Times:
    """When the rows are: as samples (`times_s`), spans (with `ends_s`), or `lengths_s` alone."""

    reading: str
    times_s: Floats | None = None
    ends_s: Floats | None = None
    lengths_s: Floats | None = None
    marks: str = "start"


def describe_time(name: str, unit_s: float | None, time_marks: str = "") -> str:
    """How the times were read, for the user to check."""
    rule = {
        "start": " A row's rate holds until the next row.",
        "end": " A row's rate covers the time since the row before, so the first is unused.",
    }.get(time_marks, "")
    return f"Time: {name}, {f'in units of {unit_s:g} s' if unit_s else 'as written'}.{rule}"


def describe_rate(name: str, unit_bps: float | None) -> str:
    unit = f"units of {format_rate(unit_bps)}" if unit_bps else "the unit that each row gives"
    return f"Rate: {name}, in {unit}."


def read(table: Table, columns: Columns) -> Trace:
    table = _with_units_row(table)
    if table.header and table.delimiter is None and usual_width(table) == 1:
        table = replace(table, header=[" ".join(table.header)])  # such as "rate (Mbit/s)"
    _refuse_totals(table)
    width = len(table.header) if table.header else usual_width(table)
    require_width(table, width, or_fewer=table.delimiter is not None)
    notes, said = list[str](), list[str]()
    table, columns = parts.of_one_direction(table, columns, notes)
    format, columns = _with_known_layout(table, columns, notes, said)
    rate = _rate_column(table, columns)
    if (run := parts.run_column(table, columns.run)) is not None:
        whole = None if columns.run else _read_times(table, rate, columns, []).times_s
        one_clock = whole is not None and not parts.runs_overlap(table, run, whole)
        if one_clock or (columns.stored and not columns.run):
            notes.append(f"The runs in {table.column_name(run)} are joined; --run takes one.")
        else:
            table, which = parts.of_one_run(table, run, columns.run)
            columns, said = replace(columns, run=None), [*said, which]
    rates_bps, unit_bps = _read_rates(table, rate, columns)
    when = _read_times(table, rate, columns, notes)
    reading = " ".join([when.reading, describe_rate(table.column_name(rate), unit_bps), *said])
    rows = Rows.of(table, format, reading.strip(), columns.run, notes)
    if when.times_s is None:
        assert when.lengths_s is not None
        return from_durations(rows, when.lengths_s, rates_bps)
    if when.ends_s is not None:
        return from_spans(rows, when.times_s, when.ends_s, rates_bps)
    return from_samples(rows, when.times_s, rates_bps, when.marks)


def _with_known_layout(
    table: Table, columns: Columns, notes: list[str], said: list[str]
) -> tuple[str, Columns]:
    """The format's name, and the options completed by what is known of it."""
    names = plain_names(table)
    if set(names) >= _GNETTRACK:
        if not columns.rate:
            rate, why = parts.loaded_direction(table, columns, notes)
            columns = replace(columns, rate=str(rate + 1), direction=None)
            said.append(why)
        return "ucc", replace(columns, rate_unit=columns.rate_unit or "kbit/s")
    if set(names) >= _LUMOS and not matching(table, names_time):
        said.append("The header is that of the Lumos5G data set, which has Mbit/s once a second.")
        if not (columns.step_s or columns.time):
            columns = replace(columns, time=str(names.index("seq_num") + 1), time_unit="s")
        return "csv", replace(columns, rate_unit=columns.rate_unit or "Mbit/s")
    return "csv", columns


def _rate_column(table: Table, columns: Columns) -> int:
    with_unit = matching(table, lambda name: rate_unit_in(name) is not None)
    named = sorted({*matching(table, names_rate), *cell_units.rate_columns(table)})
    way_of = {c: direction_in(table.header[c]) for c in named if table.header}
    candidates = with_unit or named or [0] * (usual_width(table) == 1)
    if columns.direction:
        if columns.direction not in way_of.values() or columns.rate:
            columns.refuse_direction(table.source)
        candidates = sorted(c for c, way in way_of.items() if way == columns.direction)
    return _choose(table, columns.rate, candidates, "rate")


def _read_rates(table: Table, rate: int, columns: Columns) -> tuple[Floats, float | None]:
    """In bit/s, and their unit unless each row has its own."""
    name = table.header[rate] if table.header else ""
    last_word = re.split(r"[\W_]+", name.strip(" )]"))[-1]  # as in tc: "rate_mbit"
    unit_bps = columns.unit_bps or rate_unit_in(name) or parse_rate_unit(last_word)
    if rate in cell_units.rate_columns(table):
        return cell_units.values(table, rate, cell_units.rate_unit_bps, unit_bps), None
    if not unit_bps:
        raise question(table.source, f"{table.column_name(rate)} has no unit", "--rate-unit")
    return numbers(table, rate) * unit_bps, unit_bps


def _read_times(table: Table, rate: int, columns: Columns, notes: list[str]) -> _Times:
    if columns.step_s:
        return _evenly(table, columns.step_s, notes)
    starts, ends, durations = (having(table, word) for word in ("start", "end", "duration"))
    if not columns.time and len(starts) == len(ends) == 1:
        starts_s, unit_s = read_times(table, starts[0], columns, notes)
        ends_s, _ = read_times(table, ends[0], columns, [], origin_column=starts[0])
        span = f"{table.column_name(starts[0])} to {table.column_name(ends[0])}"
        return _Times(describe_time(span, unit_s), starts_s, ends_s)
    clocks = matching(table, names_time) or starts
    if not columns.time and not clocks and len(durations) == 1:
        return _from_lengths(table, durations[0], columns)
    if not table.header:
        clocks = cell_units.time_columns(table)
    if not columns.time and not clocks and _holds_only_rates(table, rate):
        units = {cell_units.unit_of(table, row, rate) for row in table.rows}
        if not all(map(cell_units.iperf_unit_bps, units)):
            raise question(table.source, "holds rates without times", "--step, in seconds a row,")
        notes.append("The rows have no times, and are taken to last iperf's usual 1 s; see --step.")
        return _evenly(table, 1.0, notes)
    header = table.header or []
    if header and len(stated := [c for c in clocks if time_unit_in(header[c])]) == 1:
        clocks = stated
    time = _choose(table, columns.time, clocks, "time")
    if time == rate:
        raise InputError(f"{table.source}: the time and the rate cannot be the same column")
    times_s, unit_s = read_times(table, time, columns, notes)
    marks = columns.time_marks or ("end" if time in ends else "start")
    return _Times(describe_time(table.column_name(time), unit_s, marks), times_s, marks=marks)


def _holds_only_rates(table: Table, rate: int) -> bool:
    unit_beside = usual_width(table) == 2 and rate == 0 and not table.rows[0].cells[-1][0].isdigit()
    return usual_width(table) == 1 or unit_beside


def _evenly(table: Table, step_s: float, notes: list[str]) -> _Times:
    """With no times, nothing else would show that a row went missing."""
    above = table.header or (table.titles[-1].cells if table.titles else [])
    like_a_row = len(above) == 1 or any(map(is_value, above))
    if like_a_row and not any(map(names_rate, above)):
        notes.append(f"{' '.join(above)[:40]!r} above the rates is taken as a heading.")
    apart = np.diff([row.line for row in table.rows])
    if len(apart) and apart.max() > apart.min():
        line = table.rows[int(apart.argmax())].line + 1
        notes.append(f"Lines without a rate, such as line {line}, take no time.")
    return _Times(f"Each row lasts {step_s:g} s.", lengths_s=np.full(len(table.rows), step_s))


def _from_lengths(table: Table, column: int, columns: Columns) -> _Times:
    unit_s = columns.unit_s or time_unit_in((table.header or [])[column])
    name = f"the length in {table.column_name(column)}"
    if column in cell_units.time_columns(table):
        lengths_s = cell_units.values(table, column, parse_time_unit, unit_s)
        return _Times(describe_time(name, None), lengths_s=lengths_s)
    if not unit_s:
        raise question(table.source, "the durations have no unit", "--time-unit")
    return _Times(describe_time(name, unit_s), lengths_s=numbers(table, column) * unit_s)


def _choose(table: Table, wanted: str | None, candidates: list[int], what: str) -> int:
    """The column that the user asked for, or else the only candidate."""
    header = table.header or []
    listing = f" (the columns are {', '.join(map(repr, header))[:400]})" if header else ""
    if wanted is not None:
        candidates = matching(table, lambda name: name == wanted)
        candidates = candidates or matching(table, lambda name: name.lower() == wanted.lower())
        if not candidates and re.fullmatch(r"[1-9]\d{0,3}", wanted):
            candidates = [int(wanted) - 1] * (int(wanted) <= (len(header) or usual_width(table)))
        if not candidates:
            raise InputError(f"{table.source}: has no column {wanted!r}{listing}")
    if len(candidates) == 1:
        return candidates[0]
    option = f"--{what}-column" + " (or --step, in seconds a row)" * (what == "time")
    if candidates:
        cause = f"the {what} could be {' or '.join(map(table.column_name, candidates))}"
    elif header:
        cause = f"no column is named like a {what}{listing}"
    else:
        first = table.rows[0]
        found = " ".join(first.cells)[:60]
        cause = f"line {first.line} ({found!r}) fits no known format, and there is no header"
        option = option if what == "time" else "--rate-column, --time-column or --step, and units"
    raise question(table.source, cause, option)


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
