"""Finds columns by their names in a table's header, and the units that those names give."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from testbed.errors import InputError
from testbed.text.files import read_table
from testbed.text.numerals import is_number
from testbed.text.numeric_table import TIME_NAME
from testbed.text.table import Table

_BRACKETED = re.compile(r"[\[({]([^\])}]*)[\])}]?")
_SPACED_NAME = re.compile(r"[^\s,;\[(]+(?: ?[\[(][^\])]*[\])])?")
_UNIT = re.compile(
    r"|-|1|[a-z°µμ]+ ?[/^²].*|[mcnuµμ]?[smg]|sec|deg|rad|dps|units?|ut", re.IGNORECASE
)
# What an axis may be joined to in one word. Any stem would make an axis of the y of `accuracy`.
_STEMS = r"[a-z]|acc(?:el(?:eration|erometer)?)?|gyr(?:o|oscope)?|omega|pos|quat|rot"


def read_named_table(path: Path) -> Table:
    """A table whose header, if it has one, has one name for each column.

    Spaces also stand within names, as in `time [s]`, and a comment may have its own delimiter.
    A row of units below the names is joined to them.
    """
    table = read_table(path)
    above = table.titles[-1].cells if table.titles else []
    if table.header and len(table.header) <= len(above) > 1 and not any(map(is_number, above)):
        units = [*(cell.strip("[]()") for cell in table.header), *[""] * len(above)]
        timed = [any(map(TIME_NAME.search, names)) for names in (above, table.header)]
        are_units = all(map(_UNIT.fullmatch, units)) or (
            timed == [True, False] and "." not in "".join(units)
        )
        if are_units and len(above) == max(len(table.header), len(table.rows[0].cells)):
            names = [f"{name} [{unit}]" for name, unit in zip(above, units, strict=False)]
            return replace(table, header=names)
    if not table.rows or (table.header and table.delimiter):
        return table
    width = len(table.rows[0].cells)
    line = " ".join(table.header or (table.titles[-1].cells if table.titles else []))[:4096]
    for names in (_SPACED_NAME.findall(line), re.split(r" ?[,;] ?", line)):
        if line and len(names) == width and not any(map(is_number, names)):
            return replace(table, header=names)
    return replace(table, header=None)


def words_of(name: str) -> list[str]:
    """The words of a name without its bracketed unit: `gyroRotationX (rad/s)` has three."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _BRACKETED.sub(" ", name[:200]))
    return re.findall(r"[a-zµμ°]+", spaced.lower())


def find_axes(
    table: Table, quantity: str, axes: str = "xyz", other: str = "(?!)"
) -> list[int] | None:
    """The columns of a vector's axes, or None if the header names none of them.

    `quantity` is a pattern for the start of a name whose axis is taken out: `acc` fits `acc_x`,
    `accX`, `xacc` and `imu.acc.x`, and `$` fits a bare `x`. Names that fit `other` are passed over.
    """
    found: dict[str, int] = {}
    for column, name in enumerate(table.header or []):
        axis, rest = _split_axis(name, axes)
        if axis and re.search(rf"(?:^| )(?:{quantity})", rest) and not re.search(other, rest):
            found.setdefault(axis, column)
    if len(found) < 2:  # one name may fit by chance
        return None
    if missing := [axis for axis in axes if axis not in found]:
        raise InputError(
            f"{table.source}: the header names {table.column_name(min(found.values()))}, "
            f"but no column for the {missing[0]} that goes with it"
        )
    return [found[axis] for axis in axes]


def stated_unit(table: Table, column: int, units: Mapping[str, float]) -> float | None:
    """The value of the pattern in `units` that fits the unit in a column's name, if any does."""
    name = table.header[column] if table.header and column < len(table.header) else ""
    bracketed = [unit.lower().strip() for unit in _BRACKETED.findall(name[:200])]
    words = words_of(name)
    texts = bracketed + [" ".join(words[start:]) for start in range(1, len(words))]
    fits = (value for text in texts for unit, value in units.items() if re.fullmatch(unit, text))
    return next(fits, None)


def _split_axis(name: str, axes: str) -> tuple[str, str]:
    """A name's axis, or nothing, and its other words."""
    words = words_of(name)
    patterns = (f"([{axes}])()", f"({_STEMS})([{axes}])", f"([{axes}])({_STEMS})")
    for pattern in patterns:
        for index in reversed(range(len(words))):
            if found := re.fullmatch(pattern, words[index]):
                axis, stem = found.groups()[:: -1 if pattern is patterns[1] else 1]
                return axis, " ".join(filter(None, [*words[:index], stem, *words[index + 1 :]]))
    return "", ""
