"""The end of every run: its summary is saved and shown, and its report is written."""

from pathlib import Path
from typing import Any

from testbed.errors import RunError
from testbed.results.folder import write_json
from testbed.results.summary import device_status
from testbed.results.summary_text import summary_text
from testbed.system.failures import describe_failure
from testbed.system.progress import say


def conclude(folder: Path, summary: dict[str, Any], earlier_warnings: list[str]) -> None:
    """Save and show the summary. The report comes last, so that its failure loses nothing."""
    for warning in summary["warnings"]:
        say(f"warning: {warning}")
    summary["warnings"] = earlier_warnings + summary["warnings"]
    try:
        write_json(folder / "summary.json", summary)
    except RunError as error:  # The figures can still be shown.
        summary |= device_status(summary["error"] or str(error), finished=False)
        say(summary_text(summary))
        return
    say(summary_text(summary))
    try:
        from testbed.report import write_run_report

        write_run_report(folder)
        say(f"Results are in {folder}; open {folder / 'report.html'}")
    except Exception as error:
        say(f"Results are in {folder}, but there is no report: {describe_failure(error)}")
