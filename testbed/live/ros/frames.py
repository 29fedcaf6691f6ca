"""ROS's coordinate frames: the robot's base (REP 103), and `map` and `odom` (REP 105)."""

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import invert, make_pose
from slam_core.sensors.rig import Rig
from slam_device.offloading.extrapolation import Fix, extrapolate_pose
from testbed.live.session import Pose

# A base at the camera has x forward and z up, where the camera has z forward and y down.
BASE_FROM_OPTICAL = make_pose(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]), np.zeros(3))


def map_from_base(pose: Pose, rig: Rig, base_from_camera: Array) -> Array:
    """The base's pose in a map with z up: by gravity, or else as the base was at its start."""
    assert pose.matrix is not None
    world_from_camera = pose.matrix @ rig.body_from_camera if rig.imu else pose.matrix
    if not pose.in_metres:  # A distance in metres cannot be added to the map's.
        base_from_camera = make_pose(base_from_camera[:3, :3], np.zeros(3))
    world_from_base = world_from_camera @ invert(base_from_camera)
    return world_from_base if pose.gravity_aligned else base_from_camera @ world_from_base


class Odometry:
    """Splits the base's pose into a part that is continuous and one that takes all jumps."""

    def __init__(self) -> None:
        self.map_from_odom = np.eye(4)
        self._earlier: Fix | None = None
        self._newest: Fix | None = None

    def update(self, time_s: float, map_from_base: Array, has_jumped: bool) -> Array:
        """Returns `odom_from_base`, which keeps its velocity across a jump."""
        if has_jumped and self._newest is not None:
            expected = extrapolate_pose(self._earlier, self._newest, time_s, None)
            self.map_from_odom = _rigid(map_from_base @ invert(expected))
        odom_from_base = invert(self.map_from_odom) @ map_from_base
        self._earlier, self._newest = self._newest, Fix(time_s, odom_from_base, 0, 0.0, None)
        return odom_from_base


def _rigid(pose: Array) -> Array:
    """Each jump builds on the last, so rounding would grow."""
    left, _, right = np.linalg.svd(pose[:3, :3])
    return make_pose(left @ right, pose[:3, 3])
