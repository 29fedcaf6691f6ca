"""Errors of the network emulation, shown as a message instead of a traceback."""


class NetemError(Exception):
    """The link or a limit could not be set up or kept: exit status 1."""


class SettingError(NetemError):
    """A trace, link or limit was asked for with a value that cannot be: exit status 2."""
