"""Reads a trace table's columns: what their names mean, units in cells, and times or dates."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from testbed.errors import InputError
from testbed.text.numerals import is_number
from testbed.text.table import Row, Table
from testbed.text.times import MAX_BARE_STEP_S, epoch_unit_s, holds_dates, read_dates
from testbed.text.units import (
    parse_rate_unit,
    parse_time_unit,
    rate_unit_in,
    split_quantity,
    time_unit_in,
    words_of,
)
from testbed.traces.formats.intervals import Floats, usual_step_s
from testbed.traces.formats.options import ReadOptions, ambiguity_error

_TIME_WORDS = {"t", "ts", "time", "times", "timestamp", "datetime", "date", "epoch", "elapsed"}
_RATE_WORDS = {"rate", "bitrate", "bandwidth", "bw", "throughput", "tput", "goodput", "capacity"}
_RATE_WORDS |= {"uplink", "downlink", "upload", "download"}
_OTHER_RATES = {"heart", "frame", "error", "sample", "sampling"}
DELAY_WORDS = {"rtt", "srtt", "ping", "latency", "delay", "trip", "roundtrip", "owd", "oneway"}
LOSS_WORDS = {"loss", "lost", "plr", "lossrate", "packetloss", "drop"}
_RUN_WORDS = {"run", "trial", "trace", "session", "test", "experiment", "device", "ue", "flow"}
_RUN_WORDS |= {"stream", "interface", "iface"}
_LABEL_WORDS = {"id", "num", "no", "nr", "number", "index", "idx", "name"}
_DIRECTION_WORDS = {
    "up": {"up", "ul", "uplink", "upload", "upstream", "tx"},
    "down": {"down", "dl", "downlink", "download", "downstream", "rx"},
}

Parser = Callable[[str], float | None]
_SAMPLE_ROWS = 20
_ALL_OPTIONS = "--rate-column or --delay-column, --time-column or --step, and units"
_IPERF_UNIT = re.compile(r"([KMGT]?)(bits|Bytes)/sec")


def numbers(table: Table, column: int) -> Floats:
    """The numbers in a column; an error names the first cell that holds none."""
    return np.array([table.number(row, column) for row in table.rows])


def require_width(table: Table, width: int, *, or_fewer: bool = False) -> None:
    """Refuse a row whose cells would land in the wrong columns."""
    for row in table.rows:
        if len(row.cells) > width or (len(row.cells) < width and not or_fewer):
            found = " ".join(row.cells)[:60]
            raise table.error(row, f"expected {width} values, found {len(row.cells)}: {found!r}")


def usual_width(table: Table) -> int:
    """The number of cells that most rows have."""
    return int(np.bincount([len(row.cells) for row in table.rows]).argmax())


def matching(table: Table, test: Callable[[str], bool]) -> list[int]:
    """The columns whose names pass a test."""
    return [column for column, name in enumerate(table.header or []) if test(name)]


def having(table: Table, word: str, direction: str | None = None) -> list[int]:
    """Columns named by this word, with nothing else but "time", a unit and this direction."""
    allowed = {word, *_TIME_WORDS, *_DIRECTION_WORDS.get(direction or "", ())}

    def test(name: str) -> bool:
        words = words_of(name)
        return word in words and all(each in allowed or time_unit_in(each) for each in words)

    return matching(table, test)


def choose_column(table: Table, wanted: str | None, candidates: list[int], what: str) -> int:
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
        like = "rate, a delay or a loss" if what == "rate" else what
        cause = f"no column is named like a {like}{listing}"
    else:
        first = table.rows[0]
        found = " ".join(first.cells)[:60]
        cause = f"line {first.line} ({found!r}) fits no known format, and there is no header"
        option = option if what == "time" else _ALL_OPTIONS
    raise ambiguity_error(table.source, cause, option)


def plain_names(table: Table) -> list[str]:
    """The header in lower case, with underscores between words."""
    return ["_".join(words_of(name)) for name in table.header or []]


def names_time(name: str) -> bool:
    words = words_of(name)
    if names_rate(name) or names_delay_or_loss(name) or "response" in words:
        return False
    return bool(_TIME_WORDS.intersection(words) or (len(words) == 1 and time_unit_in(name)))


def names_rate(name: str) -> bool:
    words = set(words_of(name))
    by_word = words & _RATE_WORDS and not words & _OTHER_RATES and not names_delay_or_loss(name)
    return bool(rate_unit_in(name) or by_word)


def names_delay_or_loss(name: str) -> bool:
    return bool((DELAY_WORDS | LOSS_WORDS).intersection(words_of(name)))


def names_run(name: str) -> bool:
    words = set(words_of(name)) - _LABEL_WORDS
    return bool(words) and words <= _RUN_WORDS


def direction_in(text: str) -> str | None:
    """Which of "up" and "down" a name or a cell speaks of, if just one."""
    found = [way for way, words in _DIRECTION_WORDS.items() if words.intersection(words_of(text))]
    return found[0] if len(found) == 1 else None


def iperf_unit_bps(unit: str) -> float | None:
    """Bit/s for a unit as iperf spells it. It counts bits in thousands, and bytes in 1,024s."""
    if not (match := _IPERF_UNIT.fullmatch(unit)):
        return None
    power = ["", "K", "M", "G", "T"].index(match[1])
    return 1000.0**power if match[2] == "bits" else 8 * 1024.0**power


def rate_unit_bps(unit: str) -> float | None:
    return iperf_unit_bps(unit) or parse_rate_unit(unit)


def with_rate_units(table: Table) -> list[int]:
    return _columns_with(table, rate_unit_bps)


def with_time_units(table: Table) -> list[int]:
    return _columns_with(table, parse_time_unit)


def unit_of(table: Table, row: Row, column: int) -> str:
    """The text that may be a cell's unit, in the cell or the next; empty if there is none."""
    cell, after = row.cell(column), row.cell(column + 1)
    if quantity := split_quantity(cell):
        return quantity[1]
    # Under any other name, or in capitals, "us" or "S" is a label and no unit.
    above = "".join((table.header or [])[column + 1 : column + 2]).lower()
    is_label = (above and "unit" not in above) or (after.isupper() and parse_time_unit(after))
    return after if cell[-1:].isdigit() and not is_label else ""


def values_in_units(table: Table, column: int, parse: Parser, default: float | None) -> Floats:
    """A column in seconds or bit/s. `default` is for the rows that give no unit."""
    bare = [Row(row.line, [_number_in(cell) for cell in row.cells]) for row in table.rows]
    amounts, factors = numbers(replace(table, rows=bare), column), []
    for row, amount in zip(table.rows, amounts, strict=True):
        unit = unit_of(table, row, column)
        # A cell's own unit of another kind, or a word where the other rows have their unit.
        foreign = not parse(unit) and (split_quantity(row.cells[column]) or not default)
        if foreign and amount:
            found = f"{unit[:24]!r} is no unit for it" if unit else "it has no unit"
            raise table.error(row, f"{row.cells[column]!r} in {table.column_name(column)}: {found}")
        factors.append(parse(unit) or default or 0.0)
    return amounts * np.array(factors)


def _number_in(cell: str) -> str:
    quantity = split_quantity(cell)
    return quantity[0] if quantity else cell


def _columns_with(table: Table, parse: Parser) -> list[int]:
    sample = table.rows[:_SAMPLE_ROWS]
    cells = ((row, column) for row in sample for column in range(len(row.cells)))
    return sorted({column for row, column in cells if parse(unit_of(table, row, column))})


def read_times(
    table: Table,
    column: int,
    options: ReadOptions,
    notes: list[str],
    origin_column: int | None = None,
) -> tuple[Floats, float | None]:
    """A column in seconds since the first cell of `origin_column`, and its unit (None if the cells
    state theirs)."""
    first = table.rows[0]
    origin = column if origin_column is None else origin_column
    unit_s = options.unit_s or time_unit_in(table.header[column] if table.header else "")
    if column in with_time_units(table):
        own_s, origins_s = (
            values_in_units(table, c, parse_time_unit, unit_s) for c in (column, origin)
        )
        return own_s - origins_s[0], None
    if first.cell(column) and (
        not is_number(first.cell(column)) or holds_dates(table, column, hhmmss=not unit_s)
    ):
        times_s = read_dates(table, column) - read_dates(table, origin, [first])
        if is_number(first.cells[column]) and len(first.cells[column]) <= 6:
            notes.append(f"The times in {table.column_name(column)} are read as hhmmss.")
        return np.round(times_s, 6), None
    unit_s = unit_s or _infer_unit_s(table, origin, notes)
    return (numbers(table, column) - table.number(first, origin)) * unit_s, unit_s


def _infer_unit_s(table: Table, column: int, notes: list[str]) -> float:
    values = numbers(table, column)
    if unit_s := epoch_unit_s(values[0]):
        return unit_s
    step = usual_step_s(values)
    # A spreadsheet's dates are days since 1900, and step by tiny fractions.
    if step and not 1e-3 <= step <= MAX_BARE_STEP_S:
        ambiguity = f"{table.column_name(column)} has no unit, and steps by {step:g}"
        raise ambiguity_error(table.source, ambiguity, "--time-unit")
    notes.append(f"The time in {table.column_name(column)} has no unit, and is read as seconds.")
    return 1.0
