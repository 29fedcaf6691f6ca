"""Pieces of the pages that cover several runs. Figures and tables also go into files."""

import base64
from collections.abc import Callable
from html import escape
from pathlib import Path
from urllib.parse import quote

from matplotlib.figure import Figure

from testbed.sweep.report.figures import save_figure
from testbed.sweep.report.tables import Table
from testbed.system.paths import give_to_user

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 1100px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h2 { margin-top: 2em; border-bottom: 1px solid #ccc } h3 { margin: 1.4em 0 .2em }
h3 a, .small { font-size: 13px; font-weight: normal } .small, caption { color: #555 }
img { max-width: 100% }
.scroll { overflow-x: auto } caption { text-align: left; font-size: 13px; padding-bottom: .4em }
table { border-collapse: collapse; font-size: 13.5px; font-variant-numeric: tabular-nums }
th, td { padding: .15em .6em; text-align: right; white-space: nowrap } .key { text-align: left }
th { white-space: normal; overflow-wrap: normal; vertical-align: bottom }
tr.first td { border-top: 1px solid #bbb } tbody tr:hover { background: #f2f6fa }
.notes { background: #fff6e0; border-left: 4px solid #e69f00; padding: .5em 1em .5em 2em }
"""


def write_page(folder: Path, title: str, parts: list[str]) -> Path:
    """Write the folder's report.html from pieces of HTML, and return its path."""
    head = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style><h1>{escape(title)}</h1>",
    ]
    page = folder / "report.html"
    page.write_text("\n".join([*head, *parts, "</html>\n"]), encoding="utf-8", errors="replace")
    give_to_user(folder)
    return page


def figure_part(draw: Callable[[], Figure], folder: Path, name: str, title: str, text: str) -> str:
    """A figure with `text` below it, saved in `figures/` too."""
    (folder / "figures").mkdir(exist_ok=True)
    save_figure(draw, folder / "figures" / name)
    image = base64.b64encode((folder / "figures" / f"{name}.svg").read_bytes()).decode()
    return (
        f'<img alt="{escape(title)}" src="data:image/svg+xml;base64,{image}">\n'
        f'<p class="small">{escape(text)} '
        f"{link(f'figures/{name}.svg', 'SVG')}, {link(f'figures/{name}.pdf', 'PDF')}</p>"
    )


def table_part(table: Table, folder: Path, name: str, heading: str) -> str:
    """A table under its heading, saved in `tables/` too; nothing if it is empty."""
    (folder / "tables").mkdir(exist_ok=True)
    if not table.rows:
        return ""
    file = f"tables/{name}-{table.name}.tex"
    (folder / file).write_text(table.latex(), encoding="utf-8", errors="replace")
    return f"<h3>{escape(heading)} {link(file, 'LaTeX')}</h3>\n{table.html()}"


def link(target: str, text: str | None = None) -> str:
    """`target` is a path, or a place on the page that starts with #."""
    address = quote(target, safe="/#" if target.startswith("#") else "/", errors="surrogateescape")
    return f'<a href="{address}">{escape(text or target)}</a>'


def bullets(items: list[str], attributes: str = "") -> str:
    """A list of pieces of HTML."""
    return f"<ul{attributes}>{''.join(f'<li>{item}</li>' for item in items)}</ul>" if items else ""


def notes_part(notes: list[str]) -> str:
    return bullets([escape(note) for note in notes], ' class="notes"')
