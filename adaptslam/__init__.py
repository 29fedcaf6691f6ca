"""AdaptSLAM from Python: run an experiment, and load a run or a sweep as arrays and tables."""

from adaptslam._results import Device, Run, Sweep, load_run, load_sweep
from adaptslam._running import run
from testbed.errors import InputError, RunError

__all__ = ["Device", "InputError", "Run", "RunError", "Sweep", "load_run", "load_sweep", "run"]
