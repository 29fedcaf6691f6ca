"""The report of one run: a single self-contained page."""

from testbed.report.page import write_run_report

__all__ = ["write_run_report"]
