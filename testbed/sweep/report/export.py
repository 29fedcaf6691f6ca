"""A sweep's results as tidy CSV files."""

import csv
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from testbed.report.metrics import METRICS, RADIUS, SCORE
from testbed.sweep.report.differences import differences
from testbed.sweep.report.rates import panels_of_curves
from testbed.sweep.report.results import ExperimentResult
from testbed.text.numerals import is_number

_RUN_COLUMNS = ["trial", "seed", "device", "run", "status", "error", "host", "network", "rendered"]
_DRAWN_COLUMNS = ["start_frame", "window_phase", "trace_offset"]  # unless an axis has the name
_DIFFERENCE_COLUMNS = ["metric", "reference", "pairs", "unpaired", "mean", "low", "high"]
_DIFFERENCE_COLUMNS += ["relative", "verdict", "common_frames"]
_OF_SCORE = ("mean", "low", "high", "verdict", "p_value", "p_adjusted", "trials_needed")
_DIFFERENCE_COLUMNS += [*(f"score_{column}" for column in _OF_SCORE), *_OF_SCORE[4:]]
_DIFFERENCE_COLUMNS += ["score_radius_m"]
_RATE_COLUMNS = ["metric", "least_rate_bps", "least_rate_error", "too_slow_bps", "ample_error"]
_RATE_COLUMNS += ["remark"]


class Rows(NamedTuple):
    """A table. A row may lack any of the columns."""

    columns: list[str]
    rows: list[dict[str, Any]]


def write_csv_files(results: list[ExperimentResult], folder: Path) -> None:
    write_rows(folder / "results.csv", result_rows(results))
    write_rows(folder / "differences.csv", difference_rows(results))
    write_rows(folder / "least-rates.csv", _rate_rows(results))


def result_rows(results: list[ExperimentResult]) -> Rows:
    """The table of results.csv: a row for each device of each run."""
    runs = [row for result in results for row in _run_rows(result)]
    columns = [*_key_columns(results), *_RUN_COLUMNS, *METRICS, *_DRAWN_COLUMNS]
    return Rows(list(dict.fromkeys(columns)), runs)


def difference_rows(results: list[ExperimentResult]) -> Rows:
    """The table of differences.csv: each comparison, by the metric and by the all-frames score."""
    gaps = [
        _key(result, gap.labels)
        | {"metric": result.plan.metric, "reference": result.plan.reference}
        | {column: value for column, value in asdict(gap).items() if column != "labels"}
        | {f"score_{column}": getattr(by_score, column) for column in _OF_SCORE}
        | {"score_radius_m": _radius_m(result, gap.labels)}
        for result in results
        for gap, by_score in zip(differences(result), differences(result, SCORE), strict=True)
    ]
    return Rows([*_key_columns(results), *_DIFFERENCE_COLUMNS], gaps)


def _radius_m(result: ExperimentResult, labels: dict[str, str]) -> float | None:
    """The mean radius of a cell's all-frames scores. A row that pools cells has none."""
    return next((cell.mean(RADIUS) for cell in result.cells if cell.labels == labels), None)


def _rate_rows(results: list[ExperimentResult]) -> Rows:
    """The table of least-rates.csv: a row for each curve of error against rate."""
    rows = []
    for result in results:
        for curve in (curve for panel in panels_of_curves(result) for curve in panel):
            least = curve.least
            values = [result.plan.metric, least and least.rate_bps, least and least.error]
            values += [curve.missed_bps or None, curve.ample_error, curve.remark]
            rows.append(_key(result, curve.labels) | dict(zip(_RATE_COLUMNS, values, strict=True)))
    return Rows([*_key_columns(results), *_RATE_COLUMNS], rows)


def _key_columns(results: list[ExperimentResult]) -> list[str]:
    axes = (axis_column(axis) for result in results for axis in result.plan.axes)
    return ["experiment", *dict.fromkeys(axes)]


def axis_column(axis: str) -> str:
    """The column of an axis or a setting, whose name may be that of a metric."""
    taken = axis in ("experiment", *_RUN_COLUMNS, *_DIFFERENCE_COLUMNS, *_RATE_COLUMNS, *METRICS)
    return f"axis_{axis}" if taken else axis


def _key(result: ExperimentResult, labels: Mapping[str, str]) -> dict[str, Any]:
    constant = {axis: own[0] for axis, own in result.plan.axes.items() if len(own) == 1}
    by_column = {axis_column(axis): label for axis, label in {**constant, **labels}.items()}
    return {"experiment": result.plan.name, **by_column}


def _run_rows(result: ExperimentResult) -> Iterator[dict[str, Any]]:
    for cell in result.cells:
        for index, trial in enumerate(cell.trials, 1):
            row = {key: trial.options.get(key) for key in _DRAWN_COLUMNS}
            row |= _key(result, cell.labels) | {"trial": index, "run": trial.name}
            row |= {key: trial.options[key] for key in ("seed", "network")}
            row |= {"status": trial.status, "error": trial.error, "host": trial.host}
            if not trial.measurements:
                yield row
            for place, measured in enumerate(trial.measurements):
                rendered = trial.summary.devices[place].rendered
                yield row | {"device": place + 1, "rendered": rendered} | measured


def write_rows(path: Path, table: Rows) -> None:
    columns, rows = table
    with path.open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, columns))
        writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(value, bool):
        return int(value)
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula and not is_number(value) else value
