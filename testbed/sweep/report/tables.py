"""The tables of a sweep's report, and the remarks that its captions share."""

from collections import Counter
from statistics import fmean, median, stdev

from testbed.report.metrics import (
    LATENCIES,
    METRICS,
    MISSING,
    RADIUS,
    SCORE,
    WELL_TRACKED,
    number,
    number_range,
    percent,
    shown_metrics,
)
from testbed.report.options import ReportOptions
from testbed.report.tables import Table
from testbed.sweep.report.differences import (
    CONFIDENCE,
    METHOD,
    MOST_TRIALS,
    Difference,
    differences,
)
from testbed.sweep.report.rates import TOLERANCE, Curve
from testbed.sweep.report.results import CellResult, ExperimentResult

_DEFAULT_COLUMNS = ("median", "range", "trials", "tracked_share", "failures", "uploaded_share")
_MOST_NAMED = 6  # cells in one remark of a caption
_LEAST_P = 0.001


def describe(options: ReportOptions, result: ExperimentResult, metric: str) -> str:
    """The sentences that say what a metric is, with the radius if it is the all-frames score."""
    radii_m = [radius_m for cell in result.cells for radius_m in cell.values(RADIUS)]
    radius = f" The radius is {number_range(radii_m, 'm')}." if metric == SCORE and radii_m else ""
    return ("".join(options.definitions([metric])) or f"{options.heading(metric)}.") + radius


def cautions(options: ReportOptions, result: ExperimentResult, metric: str) -> str:
    """Sentences on the cells whose means may mislead: of few frames, or of only some trials."""
    few_frames, few_trials = [], []
    for key, (cell,) in result.grouped(result.row_axes).items():
        name = ", ".join(map(options.label, key)) or "all runs"
        tracked = None if metric == SCORE else cell.mean("tracked_share")  # the score counts them
        if tracked is not None and tracked < WELL_TRACKED:
            few_frames.append(f"{name} ({percent(tracked)})")
        if (count := len(cell.values(metric))) < len(cell.trials):
            few_trials.append(f"{name} ({count} of {len(cell.trials)})")
    text = ""
    for remark, cells in (("Few frames tracked", few_frames), ("Trials missing", few_trials)):
        more = f"; and {len(cells) - _MOST_NAMED} more" if cells[_MOST_NAMED:] else ""
        text += f" {remark}: {'; '.join(cells[:_MOST_NAMED])}{more}." if cells else ""
    return text


def _mean_and_deviation(values: list[float]) -> str:
    if len(values) < 2:
        return number(values[0] if values else None)
    mean = number(fmean(values))
    return f"{mean} ± {stdev(values):,.{len(mean.partition('.')[2])}f}"


def _cell_text(cell: CellResult, column: str, metric: str) -> str:
    """`column` is a metric, or a statistic of the trials' values of `metric`."""
    of = column if column in METRICS else metric
    values = [METRICS[of].scaled(value) for value in cell.values(of)]
    match column:
        case "median":
            return number(median(values) if values else None)
        case "range":
            return number_range(values)
        case "trials":
            return f"{len(values)} of {len(cell.trials)}"
        case "failures":
            counts = cell.count("failed"), cell.without(metric), cell.count("pending")
            causes = zip(counts, ("failed", "gave no value", "not run"), strict=True)
            return ", ".join(f"{count} {cause}" for count, cause in causes if count) or "0"
    complete = (trial for trial in cell.trials if trial.status == "complete")
    measured = (each[column] for trial in complete for each in trial.measurements)
    if words := Counter(value for value in measured if isinstance(value, str)):
        return ", ".join(f"{word} ({count})" for word, count in words.most_common())
    if column != metric and (column == RADIUS or column.endswith("_share")):
        return METRICS[column].text(cell.mean(column))
    return _mean_and_deviation(values)


def _table(
    options: ReportOptions, result: ExperimentResult, columns: list[str], metric: str, caption: str
) -> Table:
    """A row for each cell."""
    rows = [
        [*map(options.label, key), *(_cell_text(cell, column, metric) for column in columns)]
        for key, (cell,) in result.grouped(result.row_axes).items()
    ]
    header = [*map(options.axis_heading, result.row_axes), *map(options.heading, columns)]
    deviation = ", ± one standard deviation" * any("±" in text for row in rows for text in row)
    meanings = options.definitions(columns)
    caption = " ".join(filter(None, [f"Means over trials{deviation}.", *meanings, caption]))
    return Table(caption, header, rows if columns else [], len(result.row_axes))


def cell_table(options: ReportOptions, result: ExperimentResult) -> Table:
    """The main table, whose columns the user can choose."""
    metric, *further = result.metrics
    if any(each.limited_by for trial in result.trials for each in trial.summary.devices):
        further.append("limited_by")
    columns = options.table_columns([metric, *_DEFAULT_COLUMNS, *further], of_sweep=True)
    caption = ""
    if statistics := [each for each in ("median", "range") if each in columns]:
        caption = f"{' and '.join(statistics).capitalize()}: of {options.heading(metric)}."
    if not {"trials", "tracked_share"} <= set(columns):
        counts = number_range(len(cell.trials) for cell in result.cells)
        caption += f" Trials a row: {counts}.{cautions(options, result, metric)}"
    return _table(options, result, columns, metric, caption.strip())


def experience_table(options: ReportOptions, result: ExperimentResult) -> Table:
    columns = shown_metrics([each for trial in result.trials for each in trial.measurements])
    return _table(options, result, columns, result.plan.metric, "")


def latency_table(options: ReportOptions, result: ExperimentResult) -> Table:
    columns = [f"{stage}_mean_ms" for stage in LATENCIES]
    columns.insert(1, "local_mapping_p95_ms")
    columns += ["trials", "tracked_share", "failures"]
    return _table(options, result, columns, "tracking_mean_ms", "")


def rate_table(
    options: ReportOptions, result: ExperimentResult, panels: list[list[Curve]]
) -> Table:
    rows = []
    for curve in (curve for panel in panels for curve in panel):
        least, missed_bps = curve.least, curve.missed_bps
        values = [least and least.rate_bps / 1e3, least and least.error]
        values += [missed_bps / 1e3 if missed_bps else None, curve.ample_error]
        labels = map(options.label, curve.labels.values())
        rows.append([*labels, *map(number, values), curve.remark])
    axes = [options.axis_heading(axis) for axis in result.row_axes if axis != result.plan.x]
    header = ["Least rate, kbit/s", "Its error", "Too slow, kbit/s", "Ample link's error", "Remark"]
    caption = (
        f"{describe(options, result, result.plan.metric)} The least rate tried from which on the "
        f"median stays within {TOLERANCE:g} times that of all runs on the fastest link."
    )
    return Table(caption, [*axes, *header], rows, len(axes))


def difference_table(options: ReportOptions, result: ExperimentResult, metric: str) -> Table:
    def signed(value: float | None) -> str:
        return number(value and METRICS[metric].scaled(value), signed=True)

    def row(gap: Difference) -> list[str]:
        is_tiny = gap.p_adjusted is not None and gap.p_adjusted < _LEAST_P
        cells = {
            "difference": signed(gap.mean),
            "interval": MISSING if gap.low is None else f"{signed(gap.low)} to {signed(gap.high)}",
            "relative": percent(gap.relative, signed=True),
            "pairs": str(gap.pairs) + f" ({gap.unpaired} unpaired)" * bool(gap.unpaired),
            "p_adjusted": f"< {_LEAST_P}" if is_tiny else number(gap.p_adjusted),
            "trials_needed": number(gap.trials_needed) + "+" * (gap.trials_needed == MOST_TRIALS),
            "verdict": gap.verdict,
        }
        keys = [options.label(gap.labels[axis]) for axis in result.row_axes]
        return keys + [cells[column] for column in columns]

    reference, columns = options.label(str(result.plan.reference)), options.difference_columns()
    titles = {"interval": f"{100 * CONFIDENCE:g} % interval", "p_adjusted": "p (Holm)"}
    titles["verdict"] = f"{reference} is"
    header = list(map(options.axis_heading, result.row_axes))
    header += [options.label(key, titles.get(key) or options.heading(key)) for key in columns]
    caption = f"{describe(options, result, metric)} The reference is {reference}. {METHOD}"
    rows = [row(gap) for gap in differences(result, metric)]
    return Table(caption, header, rows, len(result.row_axes))
