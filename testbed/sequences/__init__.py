"""Datasets and users' own recordings, behind one interface."""

from testbed.sequences.opening import open_sequence
from testbed.sequences.recording import Request
from testbed.sequences.sequence import Sequence

__all__ = ["Request", "Sequence", "open_sequence"]
