"""Any table of rate, delay or loss, whose columns are found by the header or named by the user."""

import re
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from netem.trace import format_rate
from testbed.errors import InputError
from testbed.text.table import Table, is_value
from testbed.text.units import (
    parse_rate_unit,
    parse_time_unit,
    rate_unit_in,
    time_unit_in,
    words_of,
)
from testbed.traces.formats import columns, path_columns
from testbed.traces.formats.columns import (
    choose_column,
    direction_in,
    having,
    matching,
    names_delay_or_loss,
    names_rate,
    names_run,
    names_time,
    numbers,
    plain_names,
    read_times,
    require_width,
    usual_width,
)
from testbed.traces.formats.intervals import (
    Floats,
    Quantity,
    Rows,
    Timeline,
    choose_run,
    from_durations,
    from_samples,
    from_spans,
)
from testbed.traces.formats.options import ReadOptions, ambiguity_error

_TOTAL_WORDS = {"total", "totals", "grand total", "sum", "mean", "average", "avg", "min", "max"}
_FOOTER_ROWS = 5
# Published logs whose header gives no units. G-NetTrack's, which UCC's are, count kbit/s.
_GNETTRACK = {"timestamp", "dl_bitrate", "ul_bitrate"}
_LUMOS = {"run_num", "seq_num", "throughput"}
_AUTOBAHN = {"timestamp_start_ul", "timestamp_end_ul", "upload", "download"}
_SENDING_WORDS = {"send", "sent", "pub", "tx", "request"}
_UNUSED_NAMED = 40

# Acknowledgements are 2 to 5 % of the load that they answer.
_LOAD_TO_ACKNOWLEDGEMENTS = 5


@dataclass(frozen=True)
class _Times:
    """The rows' times: as samples (`times_s`), spans (with `ends_s`), or `lengths_s` alone."""

    reading: str
    used: tuple[int, ...] = ()  # columns
    times_s: Floats | None = None
    ends_s: Floats | None = None
    lengths_s: Floats | None = None
    marks: str = "start"


def describe_time(name: str, unit_s: float | None, time_marks: str = "") -> str:
    """How the times were read, for the user to check."""
    rule = {
        "start": " A row holds until the next row.",
        "end": " A row covers the time since the row before, so the first is unused.",
    }.get(time_marks, "")
    return f"Time: {name}, {f'in units of {unit_s:g} s' if unit_s else 'as written'}.{rule}"


def describe_rate(name: str, unit_bps: float | None, what: Quantity = Quantity.RATE) -> str:
    unit = f"units of {format_rate(unit_bps)}" if unit_bps else "the unit that each row gives"
    return f"{what}: {name}, in {unit}."


def names_a_path(table: Table) -> bool:
    """Whether the header names a time, and a rate, a delay or a loss."""
    measured = matching(table, names_rate) or matching(table, names_delay_or_loss)
    return bool(measured and matching(table, names_time))


def read(table: Table, format: str, options: ReadOptions) -> Timeline:
    table = _with_units_row(table)
    if table.header and table.delimiter is None and usual_width(table) == 1:
        table = replace(table, header=[" ".join(table.header)])  # such as "rate (Mbit/s)"
    _refuse_totals(table)
    width = len(table.header) if table.header else usual_width(table)
    require_width(table, width, or_fewer=table.delimiter is not None)
    notes, remarks, used = list[str](), list[str](), set[int]()
    if format != "csv":
        notes.append(f"The file has no header. It is read as {', '.join(table.header or [])}.")
    table, options = _rows_of_direction(table, options, notes, used)
    format, options = _with_known_layout(table, format, options, notes, remarks)
    found = path_columns.find(table, options)
    rates = _rate_columns(table, options, others=set(found.values()))
    leading = [*rates.values(), *found.values()][0]
    if (run := _run_column(table, options.run)) is not None:
        used.add(run)
        whole = None if options.run else _read_times(table, leading, options, []).times_s
        one_clock = whole is not None and not _runs_overlap(table, run, whole)
        if one_clock or (options.stored and not options.run):
            notes.append(f"The runs in {table.column_name(run)} are joined; --run takes one.")
        else:
            table, which = _rows_of_run(table, run, options.run)
            options, remarks = replace(options, run=None), [*remarks, which]
    path = path_columns.read(table, found, options, has_rate=bool(rates), format=format)
    values, readings = dict(path.values), []
    for quantity, column in rates.items():
        values[quantity], unit_bps = _read_rates(table, column, options)
        readings.append(describe_rate(table.column_name(column), unit_bps, quantity))
    times = _read_times(table, leading, options, notes)
    reading = " ".join([times.reading, *readings, *path.readings, *remarks])
    notes += path.notes + _unused(table, width, used.union(times.used, path.used, rates.values()))
    rows = Rows.of(table, format, reading.strip(), options.run, notes)
    if times.times_s is None:
        assert times.lengths_s is not None
        return from_durations(rows, times.lengths_s, values)
    if times.ends_s is None:
        late = not options.as_released
        return from_samples(rows, times.times_s, values, times.marks, spread_bunches=late)
    if format == "autobahn":
        return from_durations(rows, times.ends_s - times.times_s, values)
    return from_spans(rows, times.times_s, times.ends_s, values)


def _unused(table: Table, width: int, used: set[int]) -> list[str]:
    """A note that names the columns that were not read, those that describe a path first."""
    with_units = {*columns.with_rate_units(table), *columns.with_time_units(table)}
    units = {c + 1 for c in used & with_units if table.rows[0].cell(c)[-1:].isdigit()}
    header = table.header or [""] * width
    unused = [column for column in range(width) if column not in used | units]
    unused.sort(key=lambda c: not (names_rate(header[c]) or names_delay_or_loss(header[c])))
    names = [repr(header[c][:40]) if header[c] else f"column {c + 1}" for c in unused]
    more = f" and {len(names) - _UNUSED_NAMED} more" * (len(names) > _UNUSED_NAMED)
    return [f"Not used: {', '.join(names[:_UNUSED_NAMED])}{more}."] * bool(names)


def _with_known_layout(
    table: Table, format: str, options: ReadOptions, notes: list[str], remarks: list[str]
) -> tuple[str, ReadOptions]:
    """The format's name, and the options completed by what is known of it."""
    names = plain_names(table)
    if set(names) >= _GNETTRACK:
        if not options.rate:
            rate, why = _loaded_direction(table, options, notes)
            options = replace(options, rate=str(rate + 1), direction=None)
            remarks.append(why)
        return "ucc", replace(options, rate_unit=options.rate_unit or "kbit/s")
    if set(names) >= _LUMOS and not matching(table, names_time):
        remarks.append(
            "The header is that of the Lumos5G data set, which has Mbit/s once a second."
        )
        if not (options.step_s or options.time):
            options = replace(options, time=str(names.index("seq_num") + 1), time_unit="s")
        return "csv", replace(options, rate_unit=options.rate_unit or "Mbit/s")
    if set(names) >= _AUTOBAHN and not options.as_released:
        notes.append(
            "The header is that of Starlink on the Autobahn, which has Mbit/s. "
            "Its rows follow each other, without the pauses between its tests."
        )
        return "autobahn", replace(options, rate_unit=options.rate_unit or "Mbit/s")
    return format, options


def _rate_columns(table: Table, options: ReadOptions, others: set[int]) -> dict[Quantity, int]:
    """The rate, and the downlink's if it is beside it. A table of `others` may have none."""
    with_unit = matching(table, lambda name: rate_unit_in(name) is not None)
    named = sorted({*matching(table, names_rate), *columns.with_rate_units(table)})
    direction_of = {c: direction_in(table.header[c]) for c in named if table.header}
    candidates = with_unit or named or [0] * (usual_width(table) == 1)
    candidates = [column for column in candidates if column not in others]
    if others and not (candidates or options.rate):
        options.refuse_direction(table.source)
        return {}
    if options.direction:
        if options.direction not in direction_of.values() or options.rate:
            options.refuse_direction(table.source)
        candidates = sorted(
            c for c, direction in direction_of.items() if direction == options.direction
        )
    downlinks = [column for column in candidates if direction_of.get(column) == "down"]
    if len(candidates) == 2 and len(downlinks) == 1 and not options.rate:
        candidates.remove(downlinks[0])
        return {Quantity.RATE: candidates[0], Quantity.DOWNLINK: downlinks[0]}
    return {Quantity.RATE: choose_column(table, options.rate, candidates, "rate")}


def _read_rates(table: Table, rate: int, options: ReadOptions) -> tuple[Floats, float | None]:
    """The rates in bit/s, and their unit unless each row has its own."""
    name = table.header[rate] if table.header else ""
    last_word = re.split(r"[\W_]+", name.strip(" )]"))[-1]  # as in tc: "rate_mbit"
    unit_bps = options.unit_bps or rate_unit_in(name) or parse_rate_unit(last_word)
    if rate in columns.with_rate_units(table):
        return columns.values_in_units(table, rate, columns.rate_unit_bps, unit_bps), None
    if not unit_bps:
        raise ambiguity_error(table.source, f"{table.column_name(rate)} has no unit", "--rate-unit")
    return numbers(table, rate) * unit_bps, unit_bps


def _read_times(table: Table, rate: int, options: ReadOptions, notes: list[str]) -> _Times:
    if options.step_s:
        return _evenly(table, options.step_s, notes)
    header = table.header or []
    direction = direction_in(header[rate]) if header and not options.as_released else None
    starts, ends, durations = (having(table, w, direction) for w in ("start", "end", "duration"))
    if not options.time and len(starts) == len(ends) == 1:
        starts_s, unit_s = read_times(table, starts[0], options, notes)
        ends_s, _ = read_times(table, ends[0], options, [], origin_column=starts[0])
        span = f"{table.column_name(starts[0])} to {table.column_name(ends[0])}"
        return _Times(describe_time(span, unit_s), (*starts, *ends), starts_s, ends_s)
    clocks = matching(table, names_time) or starts
    if not options.time and not clocks and len(durations) == 1:
        return _from_lengths(table, durations[0], options)
    if not table.header:
        clocks = [column for column in columns.with_time_units(table) if column != rate]
    if not options.time and not clocks and _holds_only_rates(table, rate):
        units = {columns.unit_of(table, row, rate) for row in table.rows}
        if not all(map(columns.iperf_unit_bps, units)):
            raise ambiguity_error(
                table.source, "holds values without times", "--step, in seconds a row,"
            )
        notes.append("The rows have no times, and are taken to last iperf's usual 1 s; see --step.")
        return _evenly(table, 1.0, notes)
    if header and len(stated := [c for c in clocks if time_unit_in(header[c])]) == 1:
        clocks = stated
    if header and len(sent := [c for c in clocks if _SENDING_WORDS & {*words_of(header[c])}]) == 1:
        clocks = sent
    time = choose_column(table, options.time, clocks, "time")
    if time == rate:
        raise InputError(f"{table.source}: the time cannot be in the column of the rate or delay")
    times_s, unit_s = read_times(table, time, options, notes)
    marks = options.time_marks or ("end" if time in ends else "start")
    return _Times(
        describe_time(table.column_name(time), unit_s, marks), (time,), times_s, marks=marks
    )


def _holds_only_rates(table: Table, rate: int) -> bool:
    unit_beside = usual_width(table) == 2 and rate == 0 and not table.rows[0].cells[-1][0].isdigit()
    return usual_width(table) == 1 or unit_beside


def _evenly(table: Table, step_s: float, notes: list[str]) -> _Times:
    """Rows of equal length. Notes skipped lines, since no clock would reveal them."""
    above = table.header or (table.titles[-1].cells if table.titles else [])
    like_a_row = len(above) == 1 or any(map(is_value, above))
    if like_a_row and not any(names_rate(each) or names_delay_or_loss(each) for each in above):
        notes.append(f"{' '.join(above)[:40]!r} above the rates is taken as a heading.")
    apart = np.diff([row.line for row in table.rows])
    if len(apart) and apart.max() > apart.min():
        line = table.rows[int(apart.argmax())].line + 1
        notes.append(f"Lines without a rate, such as line {line}, take no time.")
    return _Times(f"Each row lasts {step_s:g} s.", lengths_s=np.full(len(table.rows), step_s))


def _from_lengths(table: Table, column: int, options: ReadOptions) -> _Times:
    unit_s = options.unit_s or time_unit_in((table.header or [])[column])
    name = f"the length in {table.column_name(column)}"
    if column in columns.with_time_units(table):
        lengths_s = columns.values_in_units(table, column, parse_time_unit, unit_s)
        return _Times(describe_time(name, None), (column,), lengths_s=lengths_s)
    if not unit_s:
        raise ambiguity_error(table.source, "the durations have no unit", "--time-unit")
    return _Times(describe_time(name, unit_s), (column,), lengths_s=numbers(table, column) * unit_s)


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
    """Refuse a spreadsheet's sums below the data, which would pass for a long interval."""
    for row in table.rows[-_FOOTER_ROWS:]:
        label = row.cells[0].lower().rstrip(":")
        if label in _TOTAL_WORDS and row.cells[0] != table.rows[0].cells[0]:
            raise table.error(row, f"{row.cells[0]!r} begins a summary, not data; remove the row")


def _rows_of_direction(
    table: Table, options: ReadOptions, notes: list[str], used: set[int]
) -> tuple[Table, ReadOptions]:
    """Where a column gives each row's direction, the rows of one. The option is then used up."""
    for column in matching(
        table, lambda name: name.lower() in ("direction", "dir", "link", "type")
    ):
        directions = [direction_in(label) for label in _labels(table, column)]
        if None in directions:
            continue
        used.add(column)
        if options.direction:
            rows = [
                r
                for r, direction in zip(table.rows, directions, strict=True)
                if direction == options.direction
            ]
            if not rows:
                raise InputError(f"{table.source}: has no row of the {options.direction}link")
            return replace(table, rows=rows), replace(options, direction=None)
        if len(set(directions)) > 1:
            ambiguity = f"{table.column_name(column)} mixes both directions"
            notes.append(options.ask(table.source, ambiguity, "--direction up or down"))
    return table, options


def _loaded_direction(table: Table, options: ReadOptions, notes: list[str]) -> tuple[int, str]:
    """Of a phone's DL_bitrate and UL_bitrate, the column that measured the link, and why."""
    names = plain_names(table)
    column = {"down": names.index("dl_bitrate"), "up": names.index("ul_bitrate")}
    mean = {direction: _mean_of_numbers(table, column[direction]) for direction in column}
    loaded, other = sorted(mean, key=lambda direction: -mean[direction])
    clear = mean[loaded] >= _LOAD_TO_ACKNOWLEDGEMENTS * mean[other]
    means = f"DL_bitrate averages {mean['down']:.4g} and UL_bitrate {mean['up']:.4g}"
    if options.direction:
        if clear and options.direction == other:
            notes.append(f"{means}: the {other}link carried only acknowledgements, it seems.")
        return column[options.direction], ""
    if not clear:
        ambiguity = f"{means}, so either direction may be meant"
        notes.append(options.ask(table.source, ambiguity, "--direction up or down"))
        return column["down"], ""
    return column[loaded], f"The {loaded}link carried the load: {means}."


def _run_column(table: Table, wanted: str | None) -> int | None:
    """The column that labels runs of several rows, if one does."""
    for column in matching(table, names_run):
        labels = set(_labels(table, column))
        if 1 < len(labels) <= len(table.rows) / 2 or wanted in labels:
            return column
    return None


def _runs_overlap(table: Table, column: int, times_s: Floats) -> bool:
    """Whether the runs have clocks of their own, as opposed to following each other on one."""
    labels = np.array(_labels(table, column), dtype=object)
    steps_s = np.diff(times_s)[labels[1:] != labels[:-1]]
    return bool((steps_s < 0).any() or 3 * (steps_s == 0).sum() >= len(steps_s))


def _rows_of_run(table: Table, column: int, wanted: str | None) -> tuple[Table, str]:
    """The rows of a run, and a sentence that says so."""
    labels = _labels(table, column)
    distinct, name = list(dict.fromkeys(labels)), table.column_name(column)
    label = distinct[choose_run(table.source, wanted, distinct, f"{name} changes")]
    rows = [row for row, own in zip(table.rows, labels, strict=True) if own == label]
    return replace(table, rows=rows), f"Run {label[:40]} of the {len(distinct)} in {name}."


def _labels(table: Table, column: int) -> list[str]:
    return [row.cell(column).removesuffix(".0") for row in table.rows]


def _mean_of_numbers(table: Table, column: int) -> float:
    """A column's mean, in which the "-" that phones write for no value counts as zero."""
    rows = [row for row in table.rows if row.cell(column)[-1:].isdigit()]
    return float(numbers(replace(table, rows=rows), column).sum()) / len(table.rows)
