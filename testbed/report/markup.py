"""Pieces of HTML. Every function escapes the text that it is given."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape

from matplotlib.figure import Figure

MISSING = "\N{EN DASH}"


def number(value: float | None, digits: int = 0, factor: float = 1.0, unit: str = "") -> str:
    """A figure as text, or a dash if it does not exist."""
    return MISSING if value is None else f"{value * factor:,.{digits}f} {unit}".rstrip()


def rate(rate_bps: float | None) -> str:
    """A rate in a unit that suits it."""
    if rate_bps is not None and rate_bps < 1e6:
        return number(rate_bps, 0, 1e-3, "kbit/s")
    return number(rate_bps, 2, 1e-6, "Mbit/s")


def element(tag: str, text: object, style: str = "") -> str:
    """An element that holds text."""
    attribute = f' class="{style}"' if style else ""
    return f"<{tag}{attribute}>{escape(str(text))}</{tag}>"


def notes(sentences: Iterable[object], style: str = "notes") -> str:
    """A highlighted list; nothing if it is empty."""
    items = "".join(element("li", sentence) for sentence in sentences)
    return f'<ul class="{style}">{items}</ul>' if items else ""


def cards(entries: Iterable[tuple[str, str, str]], style: str = "cards") -> str:
    """Headline figures, each a title, a value and a remark."""
    boxes = (
        f"<div>{element('small', title)}{element('b', value)}{element('small', remark)}</div>"
        for title, value, remark in entries
    )
    return f'<div class="{style}">{"".join(boxes)}</div>'


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table whose first column names its rows."""
    lines = ["".join(element("th", name) for name in header)] if header else []
    lines += ["".join(element("td", cell) for cell in row) for row in rows]
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f'<div class="scroll"><table>{body}</table></div>'


def picture(figure: Figure, description: str) -> str:
    """A figure as an SVG image within the page."""
    data = io.BytesIO()
    figure.savefig(data, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(data.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="{source}">'
