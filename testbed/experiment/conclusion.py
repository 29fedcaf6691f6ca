"""The end of every run: its summary is saved and shown, and its report is written."""

from pathlib import Path

from testbed.errors import RunError
from testbed.results.folder import write_json
from testbed.results.schema import RunSummary
from testbed.results.summary_text import format_summary
from testbed.system.failures import describe_failure
from testbed.system.progress import say


def conclude(
    folder: Path, summary: RunSummary, earlier_warnings: list[str], report: bool = True
) -> None:
    """Save and show the summary. The report comes last, so that its failure loses nothing."""
    for warning in summary.warnings:
        say(f"warning: {warning}")
    summary.warnings = earlier_warnings + summary.warnings
    try:
        write_json(folder / "summary.json", summary.model_dump())
    except RunError as error:  # The figures can still be shown.
        summary.fail(str(error))
        say(format_summary(summary))
        return
    say(format_summary(summary))
    if not report:
        say(f"Results are in {folder}; `adaptslam report` on that folder writes its page.")
        return
    try:
        from testbed.report.run import write_run_report

        write_run_report(folder)
        say(f"Results are in {folder}; open {folder / 'report.html'}")
    except Exception as error:
        say(f"Results are in {folder}, but there is no report: {describe_failure(error)}")
