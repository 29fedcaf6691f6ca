"""Calibration files of the common tools, and the search for them beside a recording."""

from testbed.sequences.calibration.document import read_document
from testbed.sequences.calibration.formats import from_camera_info, read_calibration
from testbed.sequences.calibration.formats.kalibr import NOISE_KEYS, read_noise
from testbed.sequences.calibration.model import Calibration, read_pose, stereo_pair
from testbed.sequences.calibration.search import (
    calibration_files,
    find_calibration,
    imu_noise,
    imu_topic,
    missing_calibration,
)

__all__ = [
    "NOISE_KEYS",
    "Calibration",
    "calibration_files",
    "find_calibration",
    "from_camera_info",
    "imu_noise",
    "imu_topic",
    "missing_calibration",
    "read_calibration",
    "read_document",
    "read_noise",
    "read_pose",
    "stereo_pair",
]
