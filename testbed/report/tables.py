"""Tables as text and as LaTeX. The templates give their HTML."""

import re
import textwrap
import unicodedata
from dataclasses import dataclass, replace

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
_NARROW_EM = dict.fromkeys(" .,:;il!'[]", 0.36) | dict.fromkeys("fjrst()-I", 0.42)
_KEYS_SHARE = 0.55  # of a table's width, at most, for the columns that name its rows
_WRAP_PT = 100  # a wider cell is wrapped; a mean with its standard deviation is narrower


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
        """A tabular that needs no package.

        To fit a width it is set at 8 pt with wrapped cells, and the columns that are left over
        continue in further blocks below, with the keys repeated.
        """
        columns = list(zip(self.header, *self.rows, strict=True))
        if width_in is None:
            return self._tabular([[[cell] for cell in column] for column in columns])
        room_pt = 72.27 * width_in
        keys: list[list[list[str]]] = []
        left_pt = _KEYS_SHARE * room_pt
        for index, column in enumerate(columns[: self.keys]):
            keys.append(_wrap_column(column, left_pt / (self.keys - index) - _GAP_PT))
            left_pt -= _column_pt(keys[-1])
        room_pt -= sum(map(_column_pt, keys))
        blocks: list[list[list[list[str]]]] = [[]]
        for column in columns[self.keys :]:
            wrapped = _wrap_column(column, min(room_pt, _WRAP_PT))
            if blocks[-1] and sum(map(_column_pt, [*blocks[-1], wrapped])) - _GAP_PT > room_pt:
                blocks.append([])
            blocks[-1].append(wrapped)
        body = "\\\\ \\noalign{\\medskip}\n".join(self._tabular(keys + b, "@{}") for b in blocks)
        return (
            f"{{\\fontsize{{{_FONT_PT}}}{{{1.2 * _FONT_PT:g}}}\\selectfont"
            f"\\setlength{{\\tabcolsep}}{{{_GAP_PT / 2}pt}}%\n"
            f"\\begin{{tabular}}{{@{{}}c@{{}}}}\n{body}\\end{{tabular}}}}\n"
        )

    def _tabular(self, columns: list[list[list[str]]], margin: str = "") -> str:
        """Each cell of `columns` is a list of lines."""
        sides = "l" * self.keys + "r" * (len(columns) - self.keys)

        def line(row: int) -> str:
            cells = []
            for side, column in zip(sides, columns, strict=True):
                text = r"\\".join(map(latex_text, column[row]))
                begin = rf"\begin{{tabular}}[{'t' if row else 'b'}]{{@{{}}{side}@{{}}}}"
                cells.append(rf"{begin}{text}\end{{tabular}}" if column[row][1:] else text)
            return " & ".join(cells) + r" \\"

        lines = [rf"\begin{{tabular}}{{{margin}{sides}{margin}}}", r"\hline", line(0)]
        for row, (starts_group, _) in enumerate(self.groups(), 1):
            lines += [r"\hline"] * starts_group + [line(row)]
        return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])


def latex_text(text: str) -> str:
    """The text with nothing left that LaTeX would read as a command or join into a dash."""
    plain = "".join(letter if letter.isprintable() else " " for letter in text)
    return "-{}".join(part.translate(_LATEX) for part in re.split(r"-(?=-)", plain))


def _text_pt(text: str) -> float:
    def em(letter: str) -> float:
        if letter in "mMW" or not (letter.isascii() and letter.isalnum()):
            return 1.1 if letter == "W" or not letter.isascii() else 0.98
        return 0.84 if letter.isupper() or letter == "w" else 0.54 if letter.isdigit() else 0.6

    return _FONT_PT * sum(_NARROW_EM.get(letter) or em(letter) for letter in text)


def _column_pt(column: list[list[str]]) -> float:
    return _GAP_PT + max(_text_pt(line) for cell in column for line in cell)


def _wrap_column(column: tuple[str, ...], most_pt: float) -> list[list[str]]:
    """The header is wrapped to the width of the cells below it, or of its longest word."""
    header, *cells = column
    body = [_wrap(cell, most_pt) for cell in cells]
    pieces = [*header.split(), *(line for cell in body for line in cell)]
    return [_wrap(header, min(max(map(_text_pt, pieces), default=0), most_pt)), *body]


def _wrap(text: str, most_pt: float) -> list[str]:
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
