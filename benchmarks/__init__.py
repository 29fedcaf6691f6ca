"""Measurements of speed, memory and accuracy. Run each as `python -m benchmarks.NAME`."""

from testbed.system.threads import use_one_thread

use_one_thread()  # before any benchmark imports NumPy
