"""Errors of the network emulation, shown as a message instead of a traceback."""


class NetemError(Exception):
    """The link or a limit could not be set up or kept: exit status 1."""


class InputError(NetemError):
    """Bad input: exit status 2. The message names the file, the line and the cause."""
