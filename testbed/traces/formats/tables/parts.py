"""Tables that hold more than one trace: the rows of one direction, and of one run."""

from dataclasses import replace

import numpy as np

from testbed.errors import InputError
from testbed.text.table import Table
from testbed.traces.formats.columns import Columns, numbers
from testbed.traces.formats.runs import Floats, choose_run
from testbed.traces.formats.tables.names import direction_in, matching, names_run, plain_names

# Acknowledgements are 2 to 5 % of the load that they answer.
_LOAD_TO_ACKNOWLEDGEMENTS = 5


def of_one_direction(table: Table, columns: Columns, notes: list[str]) -> tuple[Table, Columns]:
    """Where a column gives each row's direction, the rows of one. The option is then used up."""
    for column in matching(
        table, lambda name: name.lower() in ("direction", "dir", "link", "type")
    ):
        ways = [direction_in(label) for label in _labels(table, column)]
        if None in ways:
            continue
        if columns.direction:
            rows = [r for r, way in zip(table.rows, ways, strict=True) if way == columns.direction]
            if not rows:
                raise InputError(f"{table.source}: has no row of the {columns.direction}link")
            return replace(table, rows=rows), replace(columns, direction=None)
        if len(set(ways)) > 1:
            doubt = f"{table.column_name(column)} mixes both directions"
            notes.append(columns.ask(table.source, doubt, "--direction up or down"))
    return table, columns


def loaded_direction(table: Table, columns: Columns, notes: list[str]) -> tuple[int, str]:
    """Of a phone's DL_bitrate and UL_bitrate, the column that measured the link, and why."""
    names = plain_names(table)
    column = {"down": names.index("dl_bitrate"), "up": names.index("ul_bitrate")}
    mean = {way: _mean_of_numbers(table, column[way]) for way in column}
    loaded, other = sorted(mean, key=lambda way: -mean[way])
    clear = mean[loaded] >= _LOAD_TO_ACKNOWLEDGEMENTS * mean[other]
    means = f"DL_bitrate averages {mean['down']:.4g} and UL_bitrate {mean['up']:.4g}"
    if columns.direction:
        if clear and columns.direction == other:
            notes.append(f"{means}: the {other}link carried only acknowledgements, it seems.")
        return column[columns.direction], ""
    if not clear:
        doubt = f"{means}, so either direction may be meant"
        notes.append(columns.ask(table.source, doubt, "--direction up or down"))
        return column["down"], ""
    return column[loaded], f"The {loaded}link carried the load: {means}."


def run_column(table: Table, wanted: str | None) -> int | None:
    """The column that labels runs of several rows, if one does."""
    for column in matching(table, names_run):
        labels = set(_labels(table, column))
        if 1 < len(labels) <= len(table.rows) / 2 or wanted in labels:
            return column
    return None


def runs_overlap(table: Table, column: int, times_s: Floats) -> bool:
    """Whether the runs have clocks of their own, as opposed to following each other on one."""
    labels = np.array(_labels(table, column), dtype=object)
    steps_s = np.diff(times_s)[labels[1:] != labels[:-1]]
    return bool((steps_s < 0).any() or 3 * (steps_s == 0).sum() >= len(steps_s))


def of_one_run(table: Table, column: int, wanted: str | None) -> tuple[Table, str]:
    """The rows of a run, and a sentence that says so."""
    labels = _labels(table, column)
    distinct, name = list(dict.fromkeys(labels)), table.column_name(column)
    label = distinct[choose_run(table.source, wanted, distinct, f"{name} changes")]
    rows = [row for row, own in zip(table.rows, labels, strict=True) if own == label]
    return replace(table, rows=rows), f"Run {label[:40]} of the {len(distinct)} in {name}."


def _labels(table: Table, column: int) -> list[str]:
    cells = ("".join(row.cells[column : column + 1]) for row in table.rows)
    return [cell.removesuffix(".0") for cell in cells]


def _mean_of_numbers(table: Table, column: int) -> float:
    """Phones write "-" where they have no value, which only matters in the column that is used."""
    rows = [row for row in table.rows if "".join(row.cells[column : column + 1])[-1:].isdigit()]
    return float(numbers(replace(table, rows=rows), column).sum()) / len(table.rows)
