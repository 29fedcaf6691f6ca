"""Describes an error that ends one device or one map, but not the run."""

import traceback

from slam_core.errors import SlamError
from testbed.errors import RunError


def describe_failure(error: Exception) -> str:
    """One line for the summary. An error that nobody raised on purpose is also printed in full."""
    if isinstance(error, SlamError | RunError | OSError):
        return str(error)
    traceback.print_exception(error)
    return f"{type(error).__name__}: {error}"
