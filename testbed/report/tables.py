"""Tables as text and as LaTeX. The templates give their HTML."""

import math
import re
import textwrap
import unicodedata
from dataclasses import dataclass, replace
from itertools import accumulate

from testbed.report.metrics import MISSING

_GREEK = "alpha beta gamma delta epsilon zeta eta theta kappa mu nu pi rho sigma tau phi psi omega"
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    # After a line's \\ the first two would be read as its options.
    | {"[": "{[}", "*": "{*}", "±": r"$\pm$", MISSING: "--", "\N{MINUS SIGN}": "$-$"}
    | {"≤": r"$\leq$", "≥": r"$\geq$", "∞": r"$\infty$", "λ": r"$\lambda$", "Δ": r"$\Delta$"}
    | {unicodedata.lookup(f"GREEK SMALL LETTER {name}"): f"$\\{name}$" for name in _GREEK.split()}
)
_FONT_PT, _GAP_PT = 8, 7
# Upper bounds on the widths of Computer Modern's glyphs at that size, in em. Times is narrower.
_GLYPH_EM = {
    letter: em
    for em, letters in (
        (0.3, ".,:;il!'[]"),
        (0.36, " -fj"),
        (0.42, "rst()I"),
        (0.48, "cez"),
        (0.54, f"0123456789ago/_{MISSING}"),
        (0.6, "bdhknpquvxyJS"),
        (0.83, "w±+=\N{MINUS SIGN}"),
        (0.89, "m%"),
        (1.1, "MW"),
    )
    for letter in letters
}
_FLOAT_LINES = 38  # with a long caption, these fill a page
_KEYS_SHARE = 0.55  # of a table's width, at most, for the columns that name its rows
_WRAP_PT = 100  # a wider cell is wrapped; a mean with its standard deviation is narrower

_Cell = list[str]  # its lines


@dataclass(frozen=True)
class Table:
    """Cells of plain text. The first `keys` columns name the rows."""

    caption: str
    header: list[str]
    rows: list[list[str]]
    keys: int = 1

    def transposed(self) -> "Table":
        header, *rows = map(list, zip(self.header, *self.rows, strict=True))
        return replace(self, header=header, rows=rows, keys=1)

    def groups(self) -> list[tuple[bool, list[str]]]:
        """Each row, and whether it starts a group: rows that differ only in their last key."""
        outer = [row[: max(self.keys - 1, 0)] for row in self.rows]
        return [(i == 0 or outer[i] != outer[i - 1], row) for i, row in enumerate(self.rows)]

    def text(self) -> str:
        """For a terminal."""
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        marks = "<" * self.keys + ">" * (len(widths) - self.keys)
        formats = [f"{mark}{width}" for mark, width in zip(marks, widths, strict=True)]
        return "\n".join("  ".join(map(format, line, formats)) for line in lines)

    def latex(self, width_in: float | None = None) -> str:
        """One box that needs no package. For a width, it stacks the blocks that `parts` gives."""
        if width_in is None:
            cells = [[[cell] for cell in row] for row in (self.header, *self.rows)]
            return self._tabular(cells, range(len(self.rows)), margin="")
        return self.parts(width_in, most_lines=math.inf)[0]

    def parts(self, width_in: float, most_lines: float = _FLOAT_LINES) -> list[str]:
        """The table at 8 pt, in boxes that each fit a float of that width on one page."""
        parts: list[list[str]] = []
        used = 0
        for cells in self._blocks(72.27 * width_in):
            header, *heights = (max(map(len, row)) for row in cells)
            start = 0
            while start < len(heights):
                fitting = sum(header + total <= most_lines for total in accumulate(heights[start:]))
                rows = range(start, start + max(fitting, 1))
                start = rows.stop
                lines = 1 + header + sum(heights[row] for row in rows)
                if not parts or used + lines > most_lines:
                    parts.append([])
                    used = 0
                parts[-1].append(self._tabular(cells, rows, margin="@{}"))
                used += lines
        style = rf"\fontsize{{{_FONT_PT}}}{{{1.25 * _FONT_PT:g}}}\selectfont"
        style += rf"\setlength{{\tabcolsep}}{{{_GAP_PT / 2}pt}}"
        bodies = ("\\\\ \\noalign{\\medskip}\n".join(part) for part in parts)
        return [
            f"{{{style}%\n\\begin{{tabular}}{{@{{}}c@{{}}}}\n{each}\\end{{tabular}}}}\n"
            for each in bodies
        ]

    def _blocks(self, room_pt: float) -> list[list[list[_Cell]]]:
        """The header and rows with wrapped cells. Columns that do not fit go to further blocks."""
        columns = list(zip(self.header, *self.rows, strict=True))
        keys: list[list[_Cell]] = []
        left_pt = _KEYS_SHARE * room_pt
        for index, column in enumerate(columns[: self.keys]):
            keys.append(_wrap_column(column, left_pt / (self.keys - index) - _GAP_PT))
            left_pt -= _column_pt(keys[-1])
        room_pt -= sum(map(_column_pt, keys))
        blocks: list[list[list[_Cell]]] = [[]]
        for column in columns[self.keys :]:
            wrapped = _wrap_column(column, min(room_pt, _WRAP_PT))
            if blocks[-1] and sum(map(_column_pt, [*blocks[-1], wrapped])) - _GAP_PT > room_pt:
                blocks.append([])
            blocks[-1].append(wrapped)
        return [list(map(list, zip(*keys, *block, strict=True))) for block in blocks]

    def _tabular(self, cells: list[list[_Cell]], rows: range, margin: str) -> str:
        """The header, which is first in `cells`, and the given rows."""
        sides = "l" * self.keys + "r" * (len(cells[0]) - self.keys)

        def line(row: list[_Cell], aligned: str) -> str:
            texts = []
            for side, cell in zip(sides, row, strict=True):
                text = r"\\".join(map(latex_text, cell))
                begin = rf"\begin{{tabular}}[{aligned}]{{@{{}}{side}@{{}}}}"
                texts.append(rf"{begin}{text}\end{{tabular}}" if cell[1:] else text)
            return " & ".join(texts) + r" \\"

        lines = [rf"\begin{{tabular}}{{{margin}{sides}{margin}}}", r"\hline", line(cells[0], "b")]
        groups = self.groups()
        for row in rows:
            lines += [r"\hline"] * (groups[row][0] or row == rows[0]) + [line(cells[row + 1], "t")]
        return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])


def latex_text(text: str) -> str:
    """The text with nothing left that LaTeX would read as a command or join into a dash."""
    plain = "".join(letter if letter.isprintable() else " " for letter in text)
    return "-{}".join(part.translate(_LATEX) for part in re.split(r"-(?=-)", plain))


def _text_pt(text: str) -> float:
    return _FONT_PT * sum(_GLYPH_EM.get(each, 0.84 if each.isupper() else 1.0) for each in text)


def _column_pt(column: list[_Cell]) -> float:
    return _GAP_PT + max(_text_pt(line) for cell in column for line in cell)


def _wrap_column(column: tuple[str, ...], most_pt: float) -> list[_Cell]:
    """The header is wrapped to the width of the cells below it, or of its longest word."""
    header, *cells = column
    body = [_wrap(cell, most_pt) for cell in cells]
    pieces = [*header.split(), *(line for cell in body for line in cell)]
    return [_wrap(header, min(max(map(_text_pt, pieces), default=0), most_pt)), *body]


def _wrap(text: str, most_pt: float) -> _Cell:
    """Lines no wider than `most_pt`. A word is split only if it is wider by itself."""
    lines = [""]
    for word in text.split():
        letters = len(word)
        while letters > 1 and max(map(_text_pt, textwrap.wrap(word, letters))) > most_pt:
            letters -= 1
        for piece in textwrap.wrap(word, letters):
            if _text_pt(joined := f"{lines[-1]} {piece}".lstrip()) <= most_pt or not lines[-1]:
                lines[-1] = joined
            else:
                lines.append(piece)
    return lines
