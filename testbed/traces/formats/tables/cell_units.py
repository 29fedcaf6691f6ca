"""Units that stand in the rows: within a cell, as in "4.5 Mbit/s", or in the cell after it."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from testbed.text.table import Row, Table
from testbed.text.units import parse_rate_unit, parse_time_unit, split_quantity
from testbed.traces.formats.columns import numbers
from testbed.traces.formats.runs import Floats

Parser = Callable[[str], float | None]
_SAMPLE_ROWS = 20
_IPERF_UNIT = re.compile(r"([KMGT]?)(bits|Bytes)/sec")


def iperf_unit_bps(unit: str) -> float | None:
    """Bit/s for a unit as iperf spells it. It counts bits in thousands, and bytes in 1,024s."""
    if not (match := _IPERF_UNIT.fullmatch(unit)):
        return None
    power = ["", "K", "M", "G", "T"].index(match[1])
    return 1000.0**power if match[2] == "bits" else 8 * 1024.0**power


def rate_unit_bps(unit: str) -> float | None:
    return iperf_unit_bps(unit) or parse_rate_unit(unit)


def rate_columns(table: Table) -> list[int]:
    return _columns_with(table, rate_unit_bps)


def time_columns(table: Table) -> list[int]:
    return _columns_with(table, parse_time_unit)


def unit_of(table: Table, row: Row, column: int) -> str:
    """What may be the unit of a cell; empty if nothing stands there."""
    cell, after, *_ = [*row.cells[column : column + 2], "", ""]
    if quantity := split_quantity(cell):
        return quantity[1]
    # Under any other name, or in capitals, "us" or "S" is a label and no unit.
    above = "".join((table.header or [])[column + 1 : column + 2]).lower()
    is_label = (above and "unit" not in above) or (after.isupper() and parse_time_unit(after))
    return after if cell[-1:].isdigit() and not is_label else ""


def values(table: Table, column: int, parse: Parser, default: float | None) -> Floats:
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
