"""A sweep's report: one page, with its figures, tables and CSV files beside it."""

from collections import Counter
from pathlib import Path
from typing import Any

from testbed.report.caveats import caveats_of, code_versions
from testbed.report.metrics import SCORE
from testbed.report.options import ReportOptions
from testbed.report.page import Page
from testbed.sweep.folder import SweepFolder
from testbed.sweep.report import figures, tables
from testbed.sweep.report.differences import notes_on_trials
from testbed.sweep.report.export import write_csv_files
from testbed.sweep.report.rates import panels_of_curves
from testbed.sweep.report.results import ExperimentResult, gather, notes_on, shared_options


def write_sweep_report(path: Path, options: ReportOptions | None = None) -> Path:
    """Build everything from the folder's files alone. `options` override the sweep file's."""
    folder, page = SweepFolder(path), Page(path, options or ReportOptions())
    plan = folder.plan()
    results = gather(plan, folder)
    sections = [_section(page, result) for result in results]
    write_csv_files(results, path)
    trials = {trial.name: trial for result in results for trial in result.trials}.values()
    return page.write(
        "sweep.html",
        title=plan.title,
        counts=Counter(trial.status for trial in trials),
        code=code_versions(trial.summary for trial in trials),
        sections=sections,
        draw=figures,
        tables=tables,
        SCORE=SCORE,
    )


def _section(page: Page, result: ExperimentResult) -> dict[str, Any]:
    """What the template needs of one experiment."""
    plan, trials = result.plan, result.trials
    options = page.options.over(ReportOptions.checked(plan.width, plan.columns, plan.labels))
    changes = [f"Changed from the sweep file: {'; '.join(plan.changes)}."] if plan.changes else []
    return {
        "page": Page(page.folder, options),
        "result": result,
        "name": Path(plan.name).name,
        "shared": shared_options([trial.options for trial in trials]),
        "notes": changes + notes_on(trials) + notes_on_trials(result),
        "caveats": caveats_of(trial.summary for trial in trials),
        "curves": panels_of_curves(result),
        "with_reports": [trial for trial in trials if (trial.folder / "report.html").is_file()],
    }
