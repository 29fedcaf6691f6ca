"""A table's columns of delay and loss, found by their names or named by the user."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.text.table import Row, Table
from testbed.text.units import parse_time_unit, time_unit_in, words_of
from testbed.traces.formats import columns
from testbed.traces.formats.columns import DELAY_WORDS, LOSS_WORDS, choose_column, direction_in
from testbed.traces.formats.intervals import MAX_DELAY_MS, Floats, Quantity, Rows, Values
from testbed.traces.formats.options import HOW_TO_PASS, ReadOptions
from testbed.traces.formats.paths import interpolated, loss_of_probes

_ROUND_TRIP_WORDS = {"rtt", "srtt", "ping", "trip", "roundtrip"}
_ONE_WAY_WORDS = {"owd", "way", "oneway"}
_PERCENT_WORDS = {"percent", "percentage", "pct", "perc"}
# Any other word may change the meaning, as in rtt_var, min_rtt, lost_packets or path_loss_db.
_BESIDE_EITHER = {"avg", "average", "mean", "median", "net", "network", "link", "packet", "pkt"}
_BESIDE_EITHER |= {"round", "trip", "roundtrip", "ping", "icmp", "udp", "tcp", "in", "one", "way"}
_BESIDE_DELAY = _BESIDE_EITHER | DELAY_WORDS | {"time", "path", "base", "e"}  # as in e2e
_BESIDE_LOSS = _BESIDE_EITHER | LOSS_WORDS | _PERCENT_WORDS
_BESIDE_LOSS |= {"rate", "ratio", "fraction", "frac", "share", "probability", "prob", "is"}
_NO_VALUE = {"", "-", "--", "*", "na", "n/a", "#n/a", "nan", "inf", "null", "none", "lost"}
_NO_VALUE |= {"timeout", "timed out", "-1", "-1.0"}
_FLAGS = {"true": "1", "false": "0", "yes": "1", "no": "0"}
_DELAYS = (Quantity.RTT, Quantity.UP_DELAY, Quantity.DOWN_DELAY)


class _NoUnitError(InputError):
    """A delay without a unit, which leaves a rate beside it readable."""


@dataclass
class PathColumns:
    """Delay and loss as they were read, the columns that gave them, and how."""

    values: Values = field(default_factory=dict)
    used: list[int] = field(default_factory=list)
    readings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def find(table: Table, options: ReadOptions) -> dict[Quantity, int]:
    """The column of each quantity. Of several, the first that states its unit is taken."""
    header, found = table.header or [], dict[Quantity, int]()
    if options.as_released:
        return found
    for wanted, what, quantity_of in (
        (options.delay, "delay", _delay_in),
        (options.loss, "loss", _loss_in),
    ):
        if wanted:
            column = choose_column(table, wanted, [], what)
            found[quantity_of(_name(table, column))] = column
            continue
        named = [column for column, name in enumerate(header) if _measures(name) == what]
        for column in sorted(named, key=lambda column: not time_unit_in(header[column])):
            found.setdefault(quantity_of(header[column]), column)
    if Quantity.UP_DELAY in found and Quantity.DOWN_DELAY in found:
        found.pop(Quantity.RTT, None)
    if Quantity.ROUND_TRIP_LOSS in found or {Quantity.UP_LOSS, Quantity.DOWN_LOSS} <= set(found):
        found.pop(Quantity.LOSS, None)
    return found


def read(
    table: Table, found: dict[Quantity, int], options: ReadOptions, *, has_rate: bool, format: str
) -> PathColumns:
    """Beside a rate, a column that cannot be replayed is noted. Without one, rows may be probes."""
    path, unanswered = PathColumns(), np.zeros(len(table.rows), bool)
    for quantity, column in found.items():
        name, cells = table.column_name(column), [_cell(row, column) for row in table.rows]
        missing = np.array([cell.lower() in _NO_VALUE for cell in cells])
        if missing.all():
            path.notes.append(f"There is no value in {name}.")
            continue
        known = replace(
            table, rows=[row for row, m in zip(table.rows, missing, strict=True) if not m]
        )
        values = np.full(len(cells), np.nan)
        try:
            if quantity in _DELAYS:
                values[~missing] = _delays_ms(known, column, options)
                unanswered |= missing
            else:
                values[~missing] = _losses(known, column, path, signed=format == "hairpin")
        except InputError as error:
            # Releases read such a file for its rate, and `trace add` may have stored it.
            if not (has_rate and (options.stored or isinstance(error, _NoUnitError))):
                raise
            path.notes.append(f"A column is not replayed. {error}.")
            continue
        if missing.any():
            path.notes.append(
                f"{missing.sum()} row(s) have no value in {name}, first at line "
                f"{table.rows[int(missing.argmax())].line}; it is taken from the rows around."
            )
        path.values[quantity] = interpolated(values)
        path.used.append(column)
        path.readings.append(f"{quantity}: {name}.")
    _note_assumptions(table, found, path)
    if not has_rate:
        if not path.values:
            raise InputError(f"{table.source}: has no rate. {' '.join(path.notes)}")
        _count_probes(table, found, path, unanswered)
    return path


def _measures(name: str) -> str | None:
    """Which of "delay" and "loss" a column's name speaks of, if it speaks of nothing else."""
    words = {word for word in words_of(name) if not direction_in(word)}
    if words & LOSS_WORDS:
        return "loss" if words <= _BESIDE_LOSS else None
    other = {word for word in words - _BESIDE_DELAY if not time_unit_in(word)}
    least = "min" in words  # not minutes
    return "delay" if words & DELAY_WORDS and not other and not least else None


def _delay_in(name: str) -> Quantity:
    words, direction = set(words_of(name)), direction_in(name)
    if words & _ROUND_TRIP_WORDS or not (direction or words & _ONE_WAY_WORDS):
        return Quantity.RTT
    return Quantity.DOWN_DELAY if direction == "down" else Quantity.UP_DELAY


def _loss_in(name: str) -> Quantity:
    if direction := direction_in(name):
        return Quantity.UP_LOSS if direction == "up" else Quantity.DOWN_LOSS
    echoed = _ROUND_TRIP_WORDS.intersection(words_of(name))
    return Quantity.ROUND_TRIP_LOSS if echoed else Quantity.LOSS


def _name(table: Table, column: int) -> str:
    return table.header[column] if table.header else ""


def _cell(row: Row, column: int) -> str:
    return _FLAGS.get(row.cell(column).lower(), row.cell(column))


def _delays_ms(table: Table, column: int, options: ReadOptions) -> Floats:
    unit_s = options.delay_unit_s or time_unit_in(_name(table, column))
    name = table.column_name(column)
    if column in columns.with_time_units(table):
        delays_ms = 1e3 * columns.values_in_units(table, column, parse_time_unit, unit_s)
    elif unit_s:
        delays_ms = columns.numbers(table, column) * (1e3 * unit_s)
    else:
        raise _NoUnitError(f"{table.source}: {name} has no unit; pass --delay-unit {HOW_TO_PASS}")
    rows = Rows.of(table, "", "", None)
    rows.refuse(delays_ms < 0, f"the delay in {name} is negative")
    rows.refuse(
        delays_ms > MAX_DELAY_MS, f"the delay in {name} is above 10 min; is its unit right?"
    )
    return delays_ms


def _losses(table: Table, column: int, path: PathColumns, *, signed: bool) -> Floats:
    """With `signed`, a loss may be a little below 0, as a few of Hairpin's are."""
    name, cells = _name(table, column), [_cell(row, column) for row in table.rows]
    bare = [
        Row(row.line, [*row.cells[:column], cell.removesuffix("%").strip()])
        for row, cell in zip(table.rows, cells, strict=True)
    ]
    all_percent = "%" in name or bool(_PERCENT_WORDS.intersection(words_of(name)))
    in_percent = [all_percent or cell.endswith("%") for cell in cells]
    losses = columns.numbers(replace(table, rows=bare), column) / np.where(in_percent, 100, 1)
    if signed and (below := (losses < 0) & (losses > -1)).any():
        path.notes.append(f"{below.sum()} row(s) have a loss below 0, which is read as none.")
        losses[below] = 0
    Rows.of(table, "", "", None).refuse(
        (losses < 0) | (losses > 1),
        f"the loss in {table.column_name(column)} is not a share from 0 to 1"
        + "; if it is in percent, name the column loss_percent"
        * bool(not all_percent and losses.max() > 1),
    )
    return losses


def _note_assumptions(table: Table, found: dict[Quantity, int], path: PathColumns) -> None:
    delays = [quantity for quantity in _DELAYS if quantity in path.values]
    if len(delays) != 1:
        return
    name, column = _name(table, found[delays[0]]), table.column_name(found[delays[0]])
    if delays[0] is not Quantity.RTT:
        path.readings.append("The other direction has the same delay.")
    elif name and not _ROUND_TRIP_WORDS.intersection(words_of(name)):
        path.notes.append(
            f"The delay in {column} is read as a round trip; if it is one way, name it owd_ms."
        )


def _count_probes(
    table: Table, found: dict[Quantity, int], path: PathColumns, unanswered: NDArray[np.bool_]
) -> None:
    """Where rows are single probes, which have no delay or are marked `lost`, estimate the loss."""
    losses = [quantity for quantity in path.values if quantity not in _DELAYS]
    marked = losses == [Quantity.LOSS] and "lost" in words_of(_name(table, found[losses[0]]))
    if marked and np.isin(path.values[Quantity.LOSS], (0, 1)).all():
        unanswered = path.values.pop(Quantity.LOSS) == 1
    elif losses or not unanswered.any():
        return
    values, said = loss_of_probes(unanswered)
    path.values |= values
    path.readings.append(f"Each row is a probe. {said}")
