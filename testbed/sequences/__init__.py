"""Datasets and users' own recordings, behind one interface."""

from testbed.sequences.demo_cache import DEMO
from testbed.sequences.opening import open_sequence
from testbed.sequences.sequence import Sequence

__all__ = ["DEMO", "Sequence", "open_sequence"]
