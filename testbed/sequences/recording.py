"""What is asked of a recording, what a layout finds in it, and which files go unused."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from slam_core.arrays import Array
from slam_core.sensors.rig import SENSORS, Sensor
from testbed.sequences.calibration import Calibration
from testbed.sequences.images import Images, files_in
from testbed.sequences.tables.imu import ImuLog
from testbed.sequences.tables.truth import FrameHints, Truth

TABLE_SUFFIXES = {".csv", ".txt", ".tsv", ".tum", ".gz"}
_RELEVANT = re.compile(
    r"imu|gyr|acc|inertial|time|stamp|truth|(?<![a-z])gt(?![a-z])|mocap|vicon|pose|traj|odom|"
    r"calib|intrinsic|camera"
)
_MAX_NAMED = 6


@dataclass(frozen=True)
class Request:
    """How to read a recording. All but the last two are the settings of the same names."""

    sensor: str = "mono"
    calibration: Path | None = None
    start_frame: int = 0
    depth_scale: float | None = None
    rotation_tag: Literal["apply", "ignore"] | None = None
    image_topic: str | None = None
    right_topic: str | None = None
    depth_topic: str | None = None
    imu_topic: str | None = None
    truth_topic: str | None = None
    truth_offset: float | None = None
    truth_scale: float | None = None
    truth_mirror: str | None = None
    truth_invert: str | None = None
    truth_lever: str | None = None
    truth_rotation: str | None = None
    playback_only: bool = False  # no ground truth, and no check that looks into the images
    describing: bool = False  # the IMU is wanted even if the sensor has none

    @property
    def uses(self) -> Sensor:
        """What the sensor needs besides the first camera."""
        return SENSORS[self.sensor]


class Stream(NamedTuple):
    """Images with their times in seconds, and the warnings from reading them."""

    source: str
    times_s: Array
    images: Images
    warnings: list[str]


@dataclass
class Recording:
    """What a layout finds, before the parts are checked against each other."""

    layout: str
    name: str
    root: Path  # the folder in which further files are looked for
    frames: Stream
    calibration: Calibration
    second: Stream | None = None  # the right camera's or the depth images, if the sensor uses them
    depth_scale: float = 1000.0  # the layout's own, in units a metre
    second_expected: str = "another layout, as this one has none"  # for the error if it lacks them
    read_imu: Callable[[], ImuLog] | None = None
    truth_source: Path | str | None = None
    read_truth: Callable[[FrameHints], Truth] = lambda hints: (None, [])
    warnings: list[str] = field(default_factory=list)


def looks_relevant(table: Path) -> bool:
    """Whether a table's name speaks of times, motion or a camera."""
    return bool(_RELEVANT.search(table.name.lower()))


def unused_tables(folder: Path, *known: Path | str | None) -> list[str]:
    """A warning that names a folder's relevant tables, but for the known ones."""
    tables = set(filter(looks_relevant, files_in(folder, TABLE_SUFFIXES)))
    return not_used(folder, tables - {Path(each).absolute() for each in known if each})


def not_used(folder: Path, paths: Iterable[Path], advice: str = "") -> list[str]:
    """One warning that names the paths within a folder, if there are any."""
    names = sorted(str(path.relative_to(folder)) for path in paths)
    more = f" and {len(names) - _MAX_NAMED} more" if len(names) > _MAX_NAMED else ""
    return [f"{folder}: not used: {', '.join(names[:_MAX_NAMED])}{more}{advice}"] if names else []
