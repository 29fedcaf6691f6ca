"""Errors of the SLAM packages."""


class SlamError(Exception):
    """Base of every error that the SLAM packages raise on purpose."""


class MessageError(SlamError):
    """A message from the other side is malformed, oversized or of another version."""
