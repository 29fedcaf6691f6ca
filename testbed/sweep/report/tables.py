"""The report's tables, and their HTML and LaTeX."""

from dataclasses import dataclass
from html import escape
from statistics import fmean, median, stdev
from typing import NamedTuple

from testbed.report.metrics import LATENCIES, METRICS, SCORE
from testbed.sweep.report.differences import CONFIDENCE, Difference, differences
from testbed.sweep.report.rates import TOLERANCE, Curve
from testbed.sweep.report.results import CellResult, ExperimentResult

MISSING = "\N{EN DASH}"

_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " "}
    # After a line's \\ these two would be read as its options.
    | {"[": "{[}", "*": "{*}", "±": r"$\pm$", MISSING: "--", "\N{MINUS SIGN}": "$-$"}
)


class Column(NamedTuple):
    """A metric in a table, with the factor that gives the title's unit."""

    title: str
    metric: str
    factor: float = 1.0


EXPERIENCE = (
    Column("Pose age p99, ms", "pose_age_p99_ms"),
    Column("RPE shown, m", "rpe_shown_m"),
    Column("RPE final, m", "rpe_final_m"),
    Column("Largest jump, m", "jump_max_m"),
    Column("Scale error, %", "scale_error", 100),
    Column("Offered, kbit/s", "offered_bps", 1e-3),
    Column("Downlink, kbit/s", "received_bps", 1e-3),
)


@dataclass(frozen=True)
class Table:
    """Plain text. The first `keys` columns say which cell a row is."""

    name: str
    caption: str
    header: list[str]
    rows: list[list[str]]
    keys: int

    def html(self) -> str:
        def line(cells: list[str], tag: str, attributes: str = "") -> str:
            classes = [' class="key"'] * self.keys + [""] * (len(cells) - self.keys)
            marked = zip(classes, map(escape, cells), strict=True)
            return f"<tr{attributes}>{''.join(f'<{tag}{c}>{t}</{tag}>' for c, t in marked)}</tr>"

        body = "\n".join(
            line(row, "td", ' class="first"' if first else "") for first, row in self._groups()
        )
        return (
            f'<div class="scroll"><table><caption>{escape(self.caption)}</caption>'
            f"<thead>{line(self.header, 'th')}</thead><tbody>{body}</tbody></table></div>"
        )

    def transposed(self) -> "Table":
        header, *rows = map(list, zip(self.header, *self.rows, strict=True))
        return Table(self.name, self.caption, header, rows, keys=1)

    def text(self) -> str:
        """For a terminal."""
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        marks = "<" * self.keys + ">" * (len(widths) - self.keys)
        formats = [f"{mark}{width}" for mark, width in zip(marks, widths, strict=True)]
        return "\n".join("  ".join(map(format, line, formats)) for line in lines)

    def latex(self) -> str:
        """A tabular that needs no package."""

        def line(cells: list[str]) -> str:
            return " & ".join(cell.translate(_LATEX) for cell in cells) + r" \\"

        columns = "l" * self.keys + "r" * (len(self.header) - self.keys)
        lines = [f"% {' '.join(self.caption.split())}", rf"\begin{{tabular}}{{{columns}}}"]
        lines += [r"\hline", line(self.header)]
        for first, row in self._groups():
            lines += [r"\hline"] * first + [line(row)]
        return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])

    def _groups(self) -> list[tuple[bool, list[str]]]:
        """Each row, and whether it starts a group: rows that differ only in their last key."""
        outer = [row[: max(self.keys - 1, 0)] for row in self.rows]
        return [(i == 0 or outer[i] != outer[i - 1], row) for i, row in enumerate(self.rows)]


def number(value: float | None, signed: bool = False) -> str:
    """Three significant digits, and no exponent."""
    if value is None:
        return MISSING
    decimals = max(2 - int(f"{value:.2e}".partition("e")[2]), 0) if value else 0
    text = f"{value:{'+' if signed and value else ''},.{min(decimals, 6)}f}"
    return text.replace("-", "\N{MINUS SIGN}")


def percent(share: float | None, signed: bool = False) -> str:
    if share is None:
        return MISSING
    return f"{100 * share:{'+' if signed and share else ''}.1f} %".replace("-", "\N{MINUS SIGN}")


def _spread(values: list[float]) -> str:
    if len(values) < 2:
        return number(values[0] if values else None)
    mean = number(fmean(values))
    return f"{mean} ± {stdev(values):,.{len(mean.partition('.')[2])}f}"


def _counts(cell: CellResult, metric: str) -> list[str]:
    causes = [
        (cell.count("failed"), "failed"),
        (cell.without(metric), "gave no figure"),
        (cell.count("pending"), "not run"),
    ]
    return [
        f"{len(cell.values(metric))} of {len(cell.trials)}",
        percent(cell.mean("tracked_share")),
        ", ".join(f"{count} {cause}" for count, cause in causes if count) or "0",
    ]


def _rows(result: ExperimentResult) -> list[tuple[list[str], CellResult]]:
    return [(list(key), cell) for key, (cell,) in result.grouped(result.row_axes).items()]


def cell_table(result: ExperimentResult) -> Table:
    metric, rows = result.plan.metric, []
    for key, cell in _rows(result):
        values = cell.values(metric)
        middle = number(median(values) if values else None)
        extent = f"{number(min(values))} to {number(max(values))}" if values else MISSING
        uploaded = percent(cell.mean("uploaded_share"))
        rows.append([*key, _spread(values), middle, extent, *_counts(cell, metric), uploaded])
        rows[-1] += [_spread(cell.values(other)) for other in result.metrics[1:]]
    header = ["Mean ± s.d.", "Median", "Range", "Trials", "Tracked", "Failures", "Uploaded"]
    header += ["All-frames score"] * len(result.metrics[1:])
    caption = f"{METRICS[metric].title}, over trials, with the shares of frames and keyframes."
    return Table("cells", caption, [*result.row_axes, *header], rows, len(result.row_axes))


def latency_table(result: ExperimentResult) -> Table:
    rows = []
    for key, cell in _rows(result):
        means = [_spread(cell.values(f"{name}_mean_ms")) for name in LATENCIES]
        slow = number(cell.mean("local_mapping_p95_ms"))
        rows.append([*key, means[0], slow, *means[1:], *_counts(cell, "tracking_mean_ms")])
    header = ["Local mapping", "Its p95", "Tracking", "Upload", "Correction"]
    header += ["Trials", "Tracked", "Failures"]
    caption = "Latency, ms: each run's mean, as mean ± s.d. over trials."
    return Table("latency", caption, [*result.row_axes, *header], rows, len(result.row_axes))


def experience_table(result: ExperimentResult) -> Table:
    """Of the figures that any run has."""
    columns = [c for c in EXPERIENCE if any(t.value(c.metric) is not None for t in result.trials)]
    rows = [
        [*key, *(_spread([c.factor * value for value in cell.values(c.metric)]) for c in columns)]
        for key, cell in (_rows(result) if columns else [])
    ]
    caption = "Mean ± s.d. over trials. RPE is the relative pose error over 1 s."
    header = [*result.row_axes, *(column.title for column in columns)]
    return Table("experience", caption, header, rows, len(result.row_axes))


def rate_table(result: ExperimentResult, curves: list[Curve]) -> Table:
    rows = []
    for curve in curves:
        least, missed_bps = curve.least, curve.missed_bps
        figures = [least and least.rate_bps / 1e3, least and least.error]
        figures += [missed_bps / 1e3 if missed_bps else None, curve.ample_error]
        rows.append([*curve.labels.values(), *map(number, figures), curve.remark])
    axes = [axis for axis in result.row_axes if axis != result.plan.x]
    header = ["Least rate, kbit/s", "Its error", "Too slow, kbit/s", "Ample link's error", "Remark"]
    caption = (
        f"{METRICS[result.plan.metric].title}: the least rate tried from which on the median stays "
        f"within {TOLERANCE:g} times that of all runs on the fastest link."
    )
    return Table("least-rates", caption, [*axes, *header], rows, len(axes))


def difference_table(result: ExperimentResult, metric: str) -> Table:
    def row(gap: Difference) -> list[str]:
        interval = f"{number(gap.low, True)} to {number(gap.high, True)}"
        return [
            *(gap.labels[axis] for axis in result.row_axes),
            number(gap.mean, True),
            MISSING if gap.low is None else interval,
            percent(gap.relative, True),
            f"{gap.pairs} ({gap.unpaired} unpaired)" if gap.unpaired else str(gap.pairs),
            gap.verdict,
        ]

    plan = result.plan
    header = ["Difference", f"{100 * CONFIDENCE:g} % interval", "Relative", "Pairs"]
    header.append(f"{plan.reference} is")
    caption = (
        f"{METRICS[metric].title}: {plan.reference} minus each other {plan.compare}, "
        "paired by seed. Intervals are not corrected for the number of comparisons."
    )
    rows = [row(gap) for gap in differences(result, metric)]
    name = "score-differences" if metric == SCORE != plan.metric else "differences"
    return Table(name, caption, [*result.row_axes, *header], rows, len(result.row_axes))
