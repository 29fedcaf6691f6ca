"""Errors that the command line shows as a message instead of a traceback."""


class RunError(Exception):
    """Something went wrong that is not the fault of the input: exit status 1."""


class InputError(RunError):
    """Bad input or usage: exit status 2. The message names the file, the line and the cause."""
