"""A sequence ready to be played, with the right or depth image that goes with each frame."""

from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import Rig
from testbed.scoring.trajectory import Trajectory
from testbed.scoring.truth import RecordedTruth
from testbed.sequences.images import Images

_SATURATED = 65535  # what 16-bit depth cameras give for "too far"

RENDERED_MANIFEST = "rendered.json"  # in a sequence's folder, it says that the images are rendered


@dataclass(frozen=True, eq=False)
class SecondImages:
    """The right or depth images, each frame paired with the nearest in time."""

    source: str
    partners: Array  # an index for each frame, or -1
    read: Callable[[int], Array | None]  # by such an index
    # Of depth images: the units in a metre, and the median of a few of them.
    depth_scale: float | None = None
    median_m: float | None = None


def nearest_indices(times_s: Array, others_s: Array) -> Array:
    """For each time, the index of the nearest of other times, which rise."""
    return np.searchsorted((others_s[1:] + others_s[:-1]) / 2, times_s)


def read_depth(images: Images, camera: Camera, units_per_m: float, index: int) -> Array | None:
    """Depth in metres for each of the camera's pixels, with 0 for a hole."""
    stored = images.decode(index, grey=False)
    if stored is None or stored.ndim != 2 or not stored.size:
        return None
    depth_m = images.rotated(stored).astype(np.float32) / np.float32(units_per_m)
    if stored.dtype.kind == "f":
        depth_m[~np.isfinite(depth_m)] = 0
    else:
        depth_m[images.rotated(stored) == _SATURATED] = 0
    np.maximum(depth_m, 0, out=depth_m)
    if depth_m.shape == (camera.height, camera.width):
        return depth_m
    # Interpolation would make up surfaces between near and far.
    return cv2.resize(depth_m, (camera.width, camera.height), interpolation=cv2.INTER_NEAREST_EXACT)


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
    recorded_truth: RecordedTruth | None = None  # what `ground_truth` was made from
    time_shift_s: float = 0.0  # of the calibration, which was taken off the IMU's times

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
        second = self.second_images
        if second is None or second.partners[index] < 0:
            return None
        return second.read(int(second.partners[index]))
