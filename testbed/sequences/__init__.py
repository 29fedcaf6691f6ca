"""Datasets and users' own recordings, behind one interface."""

from testbed.sequences.opening import open_sequence
from testbed.sequences.sequence import Sequence

__all__ = ["Sequence", "open_sequence"]
