"""The TUM RGB-D layout: `rgb.txt`, `groundtruth.txt`, and no calibration file."""

import re
from functools import partial
from pathlib import Path

from slam_core.sensors.camera import Camera
from testbed.sequences.calibration import Calibration, find_calibration, missing_calibration
from testbed.sequences.images import listed_frames
from testbed.sequences.recording import Recording, Request, Stream, unused_tables
from testbed.sequences.tables.columns import find_table
from testbed.sequences.tables.frames import read_frame_list
from testbed.sequences.tables.imu import read_imu_table
from testbed.sequences.tables.truth import read_ground_truth
from testbed.text.files import read_text

# The colour cameras as the benchmark's authors publish them. freiburg3's images are undistorted.
_CAMERAS = {
    "1": Camera(
        640, 480, 517.3, 516.5, 318.6, 255.3, "radtan", (0.2624, -0.9531, -0.0054, 0.0026, 1.1633)
    ),
    "2": Camera(
        640, 480, 520.9, 521.0, 325.1, 249.7, "radtan", (0.2312, -0.7849, -0.0033, -0.0001, 0.9172)
    ),
    "3": Camera(640, 480, 535.4, 539.2, 320.1, 247.6),
}
_DEPTH_UNITS_PER_M = 5000.0


def matches(folder: Path) -> bool:
    """Whether a folder has this layout."""
    return find_table(folder, "rgb.txt") is not None


def read(folder: Path, request: Request) -> Recording:
    """The recording of the colour camera, whose poses the ground truth gives."""
    listing, second = find_table(folder, "rgb.txt"), None
    assert listing is not None
    if request.uses.right or request.uses.depth:
        name = "right.txt" if request.uses.right else "depth.txt"
        if (second_listing := find_table(folder, name)) is None:
            raise request.missing_second(folder, f"{name}, with rows of a time and a file name")
        second = _stream(second_listing)
    truth_file = find_table(folder, "groundtruth.txt")
    imu_file = find_table(folder, "imu.txt", "imu.csv")
    calibration = find_calibration([folder], request.calibration) or _published_calibration(listing)
    known = (truth_file, imu_file, calibration.source, folder / "accelerometer.txt")
    return Recording(
        "tum-rgbd",
        folder.name,
        folder,
        _stream(listing),
        calibration,
        second,
        _DEPTH_UNITS_PER_M,
        read_imu=partial(read_imu_table, imu_file) if imu_file else None,
        truth_source=truth_file,
        read_truth=partial(read_ground_truth, truth_file),
        warnings=unused_tables(folder, *known),
    )


def _stream(listing: Path) -> Stream:
    times_s, names, warnings = read_frame_list(listing)
    times_s, images, absent = listed_frames(listing, times_s, [listing.parent / x for x in names])
    return Stream(str(listing), times_s, images, warnings + absent)


def _published_calibration(listing: Path) -> Calibration:
    """By the recording's name, which the list's comments keep if the folder was renamed."""
    names = read_text(listing, code_page=True)[:1000] + " " + listing.parent.name
    if found := re.search(r"(?:freiburg|\bfr)([123])", names):
        return Calibration(f"the published calibration of freiburg{found[1]}", _CAMERAS[found[1]])
    raise missing_calibration(listing.parent, "freiburg1, 2 or 3 in its name")
