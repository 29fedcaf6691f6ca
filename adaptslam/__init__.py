"""AdaptSLAM from Python: track your own frames, run an experiment, and load runs and sweeps."""

from adaptslam._results import Device, Run, Sweep, load_run, load_sweep
from adaptslam._running import run
from adaptslam.session import Session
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
    "Session",
    "Sleep",
    "Sweep",
    "load_run",
    "load_sweep",
    "run",
]
