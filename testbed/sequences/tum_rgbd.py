"""The TUM RGB-D layout: `rgb.txt`, `groundtruth.txt`, and no calibration file."""

import re
from pathlib import Path

from slam_core.sensors.camera import Camera
from testbed.sequences.calibration import Calibration, find_calibration, missing_calibration
from testbed.sequences.images import listed_frames
from testbed.sequences.sequence import Recording
from testbed.sequences.tables import find_table, read_frame_list, read_ground_truth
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


def matches(folder: Path) -> bool:
    """Whether a folder has this layout."""
    return find_table(folder, "rgb.txt") is not None


def read(folder: Path, calibration: Path | None) -> Recording:
    """The recording of the colour camera, whose poses the ground truth gives."""
    listing = find_table(folder, "rgb.txt")
    assert listing is not None
    times_s, names, warnings = read_frame_list(listing)
    times_s, images, absent = listed_frames(listing, times_s, [folder / name for name in names])
    return Recording(
        folder.name,
        times_s,
        images,
        find_calibration([folder], calibration) or _published_calibration(listing),
        read_truth=lambda: read_ground_truth(find_table(folder, "groundtruth.txt")),
        warnings=warnings + absent,
    )


def _published_calibration(listing: Path) -> Calibration:
    """By the recording's name, which the list's comments keep if the folder was renamed."""
    names = read_text(listing, code_page=True)[:1000] + " " + listing.parent.name
    if found := re.search(r"(?:freiburg|\bfr)([123])", names):
        return Calibration(f"the published calibration of freiburg{found[1]}", _CAMERAS[found[1]])
    raise missing_calibration(listing.parent, "freiburg1, 2 or 3 in its name")
