"""Builds the device and the edge from a run's settings, the same way for every runner."""

from testbed.runners.assembly.device import make_device
from testbed.runners.assembly.edge import worker_maker
from testbed.runners.assembly.plugins import check_codec, make_estimator

__all__ = ["check_codec", "make_device", "make_estimator", "worker_maker"]
