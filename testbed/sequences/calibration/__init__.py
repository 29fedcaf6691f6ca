"""Calibration files of the common tools, and the search for them beside a recording."""

from testbed.sequences.calibration.document import read_document
from testbed.sequences.calibration.search import find_calibration, imu_noise, missing_calibration
from testbed.sequences.calibration.values import (
    NOISE_KEYS,
    Calibration,
    read_calibration,
    read_noise,
    read_pose,
)

__all__ = [
    "NOISE_KEYS",
    "Calibration",
    "find_calibration",
    "imu_noise",
    "missing_calibration",
    "read_calibration",
    "read_document",
    "read_noise",
    "read_pose",
]
