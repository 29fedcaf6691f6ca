"""A sequence ready to be played."""

from dataclasses import dataclass

from slam_core.arrays import Array
from slam_core.sensors.rig import Rig
from testbed.scoring.trajectory import Trajectory
from testbed.sequences.frames.images import Images
from testbed.sequences.frames.second import SecondImages

RENDERED_MARK = "rendered.json"  # in a sequence's folder, it says that the images are rendered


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
    second_images: SecondImages | None = None
    start_frame: int = 0  # how many of `images` come before the sequence's first frame

    def __len__(self) -> int:
        return len(self.times_s)

    def image(self, index: int) -> Array | None:
        """A frame as 8-bit grey, or None if it is unreadable or not of the calibration's size."""
        return self.images.read_sized(self.start_frame + index, self.rig.camera)

    def second(self, index: int) -> Array | None:
        """What the sensor takes with a frame, or None if there is nothing.

        That is the right camera's image as 8-bit grey, or float32 depth in metres for each pixel
        of the frame, with 0 for a hole.
        """
        return self.second_images.read(index) if self.second_images else None
