"""A sweep's report: one page, with its figures, tables and CSV files beside it."""

from collections import Counter
from functools import partial
from html import escape
from pathlib import Path

from testbed.sweep.folder import SweepFolder
from testbed.sweep.report.export import write_csv_files
from testbed.sweep.report.figures import MOST_PANELS, experiment_figure, rate_figure
from testbed.sweep.report.markup import (
    bullets,
    figure_part,
    link,
    notes_part,
    table_part,
    write_page,
)
from testbed.sweep.report.notes import notes_on, shared_options
from testbed.sweep.report.rates import TOLERANCE, panels_of_curves
from testbed.sweep.report.results import ExperimentResult, Trial, gather
from testbed.sweep.report.tables import (
    cell_table,
    difference_table,
    experience_table,
    latency_table,
    rate_table,
)

_MARKS = "Means, with one standard deviation and a dot for each trial."
_SCORE = (
    "The all-frames score covers every frame that has ground truth, so a run gains nothing by "
    "losing the hard ones. Higher is better."
)
_RATES = (
    f"Medians, with a dot for each trial. The dashed line is at {TOLERANCE:g} times the ample "
    "link's error, and a ring marks each least rate. The dotted line is a dead link's error."
)


def write_sweep_report(path: Path) -> Path:
    """Build everything from the folder's files alone, and return the page."""
    folder = SweepFolder(path)
    plan = folder.plan()
    results = gather(plan, folder)
    write_csv_files(results, path)

    trials = {trial.name: trial for result in results for trial in result.trials}
    counts = Counter(trial.status for trial in trials.values())
    versions = {str(t.summary["version"]) for t in trials.values() if t.summary.get("version")}
    links = [link(f"#{result.plan.name}", result.plan.title) for result in results]
    parts = [
        f"<p>{len(trials)} runs: {counts['complete']} complete, {counts['failed']} failed, "
        f"{counts['pending']} not run. AdaptSLAM {escape(', '.join(sorted(versions)))}. "
        f"Data: {link('results.csv')}, {link('differences.csv')}, "
        f"{link('least-rates.csv')}.</p>",
        bullets(links) if len(results) > 1 else "",
        *(_section(result, path, titled=len(results) > 1) for result in results),
    ]
    return write_page(path, plan.title, parts)


def _section(result: ExperimentResult, folder: Path, titled: bool) -> str:
    plan = result.plan
    name = Path(plan.name).name
    shared = shared_options([trial.options for trial in result.trials])
    draw = partial(experiment_figure, result)
    parts = [
        f'<h2 id="{escape(name)}">{escape(plan.title)}</h2>' if titled else "",
        f"<p>{escape(plan.description)}</p>",
        f'<p class="small">{escape(shared)}</p>',
        notes_part(_notes(result)),
        figure_part(partial(draw, plan.metric), folder, name, plan.title, _MARKS),
        table_part(cell_table(result), folder, name, "Results"),
        table_part(difference_table(result, plan.metric), folder, name, "Paired differences"),
    ]
    if panels := panels_of_curves(result):
        curves = [curve for panel in panels for curve in panel]
        draw_rates = partial(rate_figure, result, panels)
        parts += [
            "<h3>Error against rate</h3>",
            figure_part(draw_rates, folder, f"{name}.rates", plan.title, _RATES),
            table_part(rate_table(result, curves), folder, name, "Least rates"),
        ]
    for score in result.metrics[1:]:
        parts += [
            "<h3>By the all-frames score</h3>",
            figure_part(partial(draw, score), folder, f"{name}.score", plan.title, _SCORE),
            table_part(difference_table(result, score), folder, name, "Its paired differences"),
        ]
    parts += [
        table_part(experience_table(result), folder, name, "What a user feels, and link load"),
        table_part(latency_table(result), folder, name, "Latency"),
    ]
    if failed := [_failure(trial) for trial in result.trials if trial.status == "failed"]:
        parts += ["<h3>Failed runs</h3>", bullets(failed)]
    pages = [
        link(f"runs/{trial.name}/report.html", trial.name)
        for trial in result.trials
        if (folder / "runs" / trial.name / "report.html").is_file()
    ]
    if pages:
        parts.append(
            f"<p></p><details><summary>Each run's report</summary>{bullets(pages)}</details>"
        )
    return "\n".join(parts)


def _notes(result: ExperimentResult) -> list[str]:
    changes = result.plan.changes
    notes = [f"Changed from the sweep file: {'; '.join(changes)}."] if changes else []
    notes += notes_on(result.trials)
    if (panels := len(result.grouped(result.panel_axes))) > MOST_PANELS:
        notes.append(f"The figure shows {MOST_PANELS} of {panels} panels; the tables hold all.")
    return notes


def _failure(trial: Trial) -> str:
    return f"{link(f'runs/{trial.name}.log', trial.name)}: {escape(trial.error or '')}"
