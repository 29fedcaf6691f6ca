"""Splits text into a table: finds the delimiter, the titles, the header and the data rows."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

from testbed.errors import InputError
from testbed.text.numerals import decimal_marks, is_number, parse_number
from testbed.text.units import split_quantity

# Seven hours of IMU samples at 200 Hz. Rows cost far more memory than the text that they come from.
MAX_ROWS = 5_000_000
_DELIMITERS = ("\t", ";", ",", "|")  # in order of preference; otherwise runs of whitespace
_SAMPLE_LINES = 200  # enough for the data to outvote any titles
_SAMPLE_CHARACTERS = 4096
_WORD = re.compile(r'"[^"]*"|[^ \t]+')


class Row(NamedTuple):
    """The trimmed cells of one line, without empty ones at its end. Lines count from 1."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        """A cell's text; empty beyond the row's end."""
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Table:
    """A file's rows. `rows` holds every line from the first of the data on, junk included."""

    source: str
    titles: list[Row]  # what stands above the header, comments included
    header: list[str] | None
    rows: list[Row]
    delimiter: str | None  # None for whitespace

    def error(self, row: Row, cause: str) -> InputError:
        """An error that names the file and the row's line."""
        return InputError(f"{self.source}, line {row.line}: {cause}")

    def number(self, row: Row, column: int) -> float:
        """The finite number in a cell, or an error that names it. Columns count from 0."""
        if not (cell := row.cell(column)):
            raise self.error(row, f"{self.column_name(column)} is empty or missing")
        try:
            value = self._parse(cell)
            if not math.isfinite(value):
                raise ValueError("is not a finite number")
        except ValueError as error:
            raise self.error(row, f"{cell[:40]!r} in {self.column_name(column)} {error}") from None
        return value

    def column_name(self, column: int) -> str:
        """How messages refer to a column."""
        named = self.header and column < len(self.header) and self.header[column]
        return f"column {column + 1}" + (f" ({named[:40]!r})" if named else "")

    def _parse(self, cell: str) -> float:
        # With semicolons as the delimiter, "1.500" may be fifteen hundred.
        if self.delimiter != ";" and not self._has_commas and cell.isascii() and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        return parse_number(cell, self._proven_marks)

    @cached_property
    def _has_commas(self) -> bool:
        return any("," in cell for row in self.rows for cell in row.cells)

    @cached_property
    def _proven_marks(self) -> frozenset[str]:
        return decimal_marks(cell for row in self.rows for cell in row.cells)


def parse_table(text: str, source: str) -> Table:
    """Split decoded text. Blank lines and `#` comments are dropped; a comment may be the header."""
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"{source}: has more than the limit of {MAX_ROWS:,} lines")
    lines = text.split("\n")
    if re.fullmatch(r'"?sep=.\W*', lines[0], re.IGNORECASE):  # Excel's hint
        lines[0] = ""
    delimiter = _find_delimiter(lines)
    rows = list(_split(["" if _is_comment(line) else line for line in lines], delimiter, source))
    start = _first_data_row(rows)
    above, rows = rows[:start], rows[start:]
    header = above.pop().cells if above and _names_columns(above[-1], rows) else None
    for number, line in enumerate(lines[: rows[0].line - 1] if rows else [], 1):
        if _is_comment(line):
            words = line.replace('"', "").strip().lstrip("#")[:_SAMPLE_CHARACTERS]
            above += [Row(number, row.cells) for row in _split([words], delimiter, source)]
    above.sort()
    if header is None and above and _names_columns(above[-1], rows, exactly=True):
        header = above.pop().cells
    if header and delimiter is None:
        rows = [_with_empty_cells(row, lines[row.line - 1], len(header)) for row in rows]
    return Table(source, above, header, rows, delimiter)


def is_value(cell: str) -> bool:
    """Whether a cell holds a number, bare or with a unit of time or rate."""
    return is_number(cell) or split_quantity(cell) is not None


def _is_comment(line: str) -> bool:
    # A spreadsheet's error values begin with # too, and must not vanish.
    return "#" in line and bool(re.match(r'\s*"?#(?!N/A|[A-Z/0]+[!?]|##+[,;\t])', line))


def _split(lines: Iterable[str], delimiter: str | None, source: str) -> Iterator[Row]:
    if delimiter is None:
        for number, line in enumerate(lines, 1):
            if line := line.strip().rstrip(",;"):
                yield Row(number, [word.strip('"').strip() for word in _WORD.findall(line)])
        return
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for record in reader:
            cells = [cell.strip() for cell in record]
            if reader.line_num > number and any(_swallows_rows(cell, delimiter) for cell in cells):
                raise csv.Error("a quotation mark is never closed")
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(number, cells)
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, line {number}: {error}") from error


def _with_empty_cells(row: Row, line: str, width: int) -> Row:
    """A short row, filled up where two spaces in a row show which of its cells are empty."""
    if len(row.cells) < width and len(cells := line.strip().split(" ")) == width:
        return Row(row.line, cells)
    return row


def _swallows_rows(cell: str, delimiter: str) -> bool:
    """Whether a quoted cell that spans lines holds what looks like rows of data."""
    later_lines = cell.split("\n")[1:]
    return any(is_number(part.strip()) for line in later_lines for part in line.split(delimiter))


def _find_delimiter(lines: list[str]) -> str | None:
    """Of the delimiters in most lines, the one that leaves the largest share of numbers."""
    content = (line for line in lines if line.strip(' \t,;|"') and not _is_comment(line))
    filled = list(islice(content, 5 * _SAMPLE_LINES))
    with_digits = [line for line in filled if re.search(r"\d", line)]
    sample = [line[:_SAMPLE_CHARACTERS] for line in (with_digits or filled)[-_SAMPLE_LINES:]]

    def share_of_numbers(delimiter: str | None) -> float:
        rows = (row for line in sample for row in _split([line], delimiter, ""))
        cells = [cell for row in rows for cell in row.cells if cell]
        return sum(map(is_value, cells)) / max(len(cells), 1)

    common = [mark for mark in _DELIMITERS if 2 * sum(mark in x for x in sample) >= len(sample)]
    return max([*common, None], key=share_of_numbers) if common else None


def _numeric_columns(row: Row) -> frozenset[int]:
    return frozenset(column for column, cell in enumerate(row.cells) if is_value(cell))


def _first_data_row(rows: list[Row]) -> int:
    """Where titles and header end. A damaged first row must count as data, to be refused."""
    numeric = [_numeric_columns(row) for row in rows[:_SAMPLE_LINES]]
    patterns = Counter(columns for columns in reversed(numeric) if columns)
    if not patterns:
        return 0
    usual = patterns.most_common(1)[0][0]
    start = first_usual = numeric.index(usual)
    while start and _resembles_data(rows[start - 1], numeric[start - 1], usual):
        start -= 1
    # Words between rows of numbers are junk within the data, not a header.
    earlier = (i for i in range(first_usual) if len(numeric[i]) == len(rows[i].cells))
    return min(start, next((i for i in earlier if numeric[i] & usual), start))


def _resembles_data(row: Row, numeric: frozenset[int], usual: frozenset[int]) -> bool:
    if numeric & usual and (min(usual) in numeric or 2 * len(numeric) >= len(row.cells)):
        return True
    return bool(re.fullmatch(r"[+-]?\d[\d.,]*\w?[\d.,]*", row.cells[0][:64]))


def _names_columns(candidate: Row, rows: list[Row], *, exactly: bool = False) -> bool:
    """Whether a row of words is as wide as the data below it."""
    width = len(rows[0].cells)
    wide_enough = len(candidate.cells) == width if exactly else len(candidate.cells) >= width
    return wide_enough and not _numeric_columns(candidate)
