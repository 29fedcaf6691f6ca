"""Renders a report's template, and exports its figures and tables."""

import base64
import io
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import jinja2

from testbed.report.metrics import METRICS, MISSING, number, percent, rate
from testbed.report.options import ReportOptions
from testbed.report.plotting import Plot, report_style
from testbed.report.tables import Table, latex_text
from testbed.system.paths import give_to_user
from testbed.system.progress import say

_BOTH_COLUMNS_IN = 4.7  # a wider float spans both columns of a paper
_UNDATED: dict[str, Any] = {"svg": {"Date": None, "Creator": None}, "pdf": {"CreationDate": None}}


class Embedded(NamedTuple):
    """A figure as the template shows it. `links` are to its exported files."""

    source: str
    width_px: int
    caption: str
    links: dict[str, str]


class Page:
    """A folder's report.html. Its template draws each figure and table through these methods.

    `caveats` end every exported caption, since a figure in a paper leaves the page's notes behind.
    """

    def __init__(self, folder: Path, options: ReportOptions, export: bool = True) -> None:
        self.folder, self.options, self.export = folder, options, export

    def write(self, template: str, **context: Any) -> Path:
        html = _templates().get_template(template).render(page=self, **context)
        path = self._save("report.html", html)
        give_to_user(self.folder if self.export else path)
        for name in self.options.unused_labels:
            say(f"warning: --label {name!r} changed nothing, as no figure or table has that name")
        return path

    def figure(
        self, name: str, caveats: list[str], draw: Callable[..., Plot | None], *data: Any
    ) -> Embedded | None:
        """Call `draw(options, *data)`, which gives None if there is nothing to draw."""
        images: dict[str, bytes] = {}
        links: dict[str, str] = {}
        with report_style(for_print=self.options.width_in is not None):
            if (plot := draw(self.options, *data)) is None:
                return None
            for kind in ("svg", "pdf") if self.export else ("svg",):
                image = io.BytesIO()
                plot.figure.savefig(image, format=kind, dpi=150, metadata=_UNDATED[kind])
                plot.figure.set_layout_engine(None)  # solved once, it serves both formats
                images[kind] = image.getvalue()
        if self.export:
            for kind, content in images.items():
                self._save(links.setdefault(kind.upper(), f"figures/{name}.{kind}"), content)
            size = "" if self.options.width_in else r"[width=\linewidth]"
            body = f"\\includegraphics{size}{{figures/{name}.pdf}}\n"
            caption = latex_text(" ".join([plot.caption, *caveats]))
            latex = self._float("figure", f"{body}\\caption{{{caption}}}\\label{{fig:{name}}}\n")
            self._save(links.setdefault("LaTeX float", f"figures/{name}.float.tex"), latex)
        source = f"data:image/svg+xml;base64,{base64.b64encode(images['svg']).decode()}"
        zoom = 1.5 if self.options.width_in else 1
        return Embedded(source, round(96 * zoom * plot.figure.get_figwidth()), plot.caption, links)

    def table(self, name: str, caveats: list[str], table: Table) -> dict[str, str]:
        """Export the table, and return links to its files."""
        if not self.export:
            return {}
        links = {"LaTeX": f"tables/{name}.tex", "LaTeX float": f"tables/{name}.float.tex"}
        width_in, caption = self.options.width_in, " ".join([table.caption, *caveats])
        self._save(links["LaTeX"], f"% {' '.join(caption.split())}\n{table.latex(width_in)}")
        first, *more = table.parts(width_in) if width_in else [table.latex()]
        floats = [f"\\caption{{{latex_text(caption)}}}\\label{{tab:{name}}}\\smallskip\n{first}"]
        continued = "\\addtocounter{table}{-1}\\caption{Continued.}\\smallskip\n"
        floats += [continued + part for part in more]
        self._save(links["LaTeX float"], "".join(self._float("table", each) for each in floats))
        return links

    def _float(self, kind: str, body: str) -> str:
        kind += "*" * ((self.options.width_in or _BOTH_COLUMNS_IN) >= _BOTH_COLUMNS_IN)
        return f"\\begin{{{kind}}}\n\\centering\\sloppy\n{body}\\end{{{kind}}}\n"

    def _save(self, name: str, content: str | bytes) -> Path:
        path = self.folder / name
        path.parent.mkdir(exist_ok=True)
        # A name in a file system may hold bytes that are not text.
        path.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)
        return path


@cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"number": number, "percent": percent, "rate": rate}
    templates.filters["url"] = lambda path: quote(path, errors="surrogateescape")
    templates.globals = {**templates.globals, "METRICS": METRICS, "MISSING": MISSING}
    return templates
