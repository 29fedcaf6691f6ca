"""Numbers as people write them: decimal points or commas, and grouped thousands."""

import re
from collections.abc import Iterable

_EXPONENT = r"(?:[eE][+-]?\d+)?"
# For each decimal mark, the numbers written with it. Groups of thousands never begin with 0.
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}'\u2019\xa0\u202f\u2009]\d{{3}})+)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}",
        re.ASCII,
    )
    for mark, group in ((".", ","), (",", "."))
}
_GROUPING = re.compile("[.,'\u2019\xa0\u202f\u2009]")
_NOT_FINITE = re.compile(r"[+-]?(?:nan|inf|infinity)", re.IGNORECASE | re.ASCII)


def _marks_that_fit(cell: str) -> list[str]:
    cell = cell.replace("\u2212", "-")
    return [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(cell)]


def is_number(cell: str) -> bool:
    """Whether the cell is a number in some convention; NaN and infinity count."""
    return bool(
        _SPELLINGS["."].fullmatch(cell) or _marks_that_fit(cell) or _NOT_FINITE.fullmatch(cell)
    )


def decimal_marks(cells: Iterable[str]) -> frozenset[str]:
    """The decimal marks that some cell proves: "1,5" proves the comma, "1,500" nothing."""
    fits = (_marks_that_fit(cell) for cell in cells if "," in cell or "." in cell)
    return frozenset(marks[0] for marks in fits if len(marks) == 1)


def parse_number(cell: str, proven_marks: frozenset[str]) -> float:
    """The cell's value, given what the rest of its file proves. Raises ValueError with a cause."""
    if _NOT_FINITE.fullmatch(cell):
        return float(cell)
    marks = _marks_that_fit(cell)
    if not marks:
        raise ValueError("is not a number")
    if len(marks) == 2 and ("," in cell or "." in cell):
        if len(proven_marks) == 1:
            marks = list(proven_marks)
        elif "," in cell or proven_marks:
            raise ValueError(
                "is ambiguous: its mark may set off decimals or thousands; "
                "save the file with decimal points and no grouping"
            )
    whole, _, decimals = cell.replace("\u2212", "-").partition(marks[0])
    return float(_GROUPING.sub("", whole) + (f".{decimals}" if decimals else ""))
