"""What is asked of a recording, and what a layout finds in it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from slam_core.arrays import Array
from slam_core.sensors.rig import SENSORS, Sensor
from testbed.errors import InputError
from testbed.sequences.calibration import Calibration
from testbed.sequences.frames.images import Images
from testbed.sequences.tables.imu import Readings
from testbed.sequences.tables.truth import Judge, Truth


@dataclass(frozen=True)
class Request:
    """How to read a recording. Up to `truth_topic` these are the settings of the same names."""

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
    playback_only: bool = False  # no ground truth, and no check that looks into the images
    describing: bool = False  # the IMU is wanted even if the sensor has none

    @property
    def uses(self) -> Sensor:
        """What the sensor needs besides the first camera."""
        return SENSORS[self.sensor]

    def missing_second(self, recording: Path, expected: str) -> InputError:
        """The error for a recording without the right or depth images that the sensor needs."""
        kind = "depth images" if self.uses.depth else "images of a right camera"
        return InputError(
            f"{recording}: has no {kind}, which --sensor {self.sensor} needs: expected {expected}"
        )


class Stream(NamedTuple):
    """Images with their times in seconds, and what reading them gave cause to say."""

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
    read_imu: Callable[[], Readings] | None = None
    truth_source: Path | str | None = None
    read_truth: Callable[[Judge], Truth] = lambda judge: (None, [])
    warnings: list[str] = field(default_factory=list)
