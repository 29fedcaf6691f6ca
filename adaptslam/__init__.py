"""AdaptSLAM from Python: run an experiment, and load a run or a sweep as arrays and tables."""

from adaptslam._results import Device, Run, Sweep, load_run, load_sweep
from adaptslam._running import run
from slam_device.uplink.policy import Drop, Policy, Send, Sleep
from testbed.errors import InputError, RunError

__all__ = [
    "Device",
    "Drop",
    "InputError",
    "Policy",
    "Run",
    "RunError",
    "Send",
    "Sleep",
    "Sweep",
    "load_run",
    "load_sweep",
    "run",
]
