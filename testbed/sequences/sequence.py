"""A sequence ready to be played, and the parts that a layout provides for one."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from slam_core.arrays import Array
from slam_core.sensors.rig import Rig
from testbed.scoring.trajectory import Trajectory
from testbed.sequences.calibration import Calibration
from testbed.sequences.images import Images
from testbed.sequences.tables import Truth

RENDERED_MARK = "rendered.json"  # in a sequence's folder, it says that the images are rendered


@dataclass
class Recording:
    """What a layout finds in a folder, before the parts are checked against each other."""

    name: str
    times_s: Array
    images: Images
    calibration: Calibration
    imu_file: Path | None = None
    read_truth: Callable[[], Truth] = lambda: (None, [])
    warnings: list[str] = field(default_factory=list)


@dataclass(eq=False)
class Sequence:
    """Frames, IMU samples and ground truth, all in seconds on the camera's clock."""

    name: str
    rig: Rig
    times_s: Array
    images: Images
    imu: Array | None  # (n, 7): time, gyro in rad/s, acceleration in m/s2
    ground_truth: Trajectory | None  # of the body if the IMU is used, else of the camera
    rendered: bool
    warnings: list[str]

    def __len__(self) -> int:
        return len(self.times_s)

    def image(self, index: int) -> Array | None:
        """A frame as 8-bit grey, or None if it is unreadable or not of the calibration's size."""
        image = self.images.read(index)
        camera = self.rig.camera
        if image is None or image.shape != (camera.height, camera.width):
            return None
        return image
