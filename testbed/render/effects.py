"""What makes recordings hard, as amounts that a rendered sequence can have."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import Rig, RightCamera
from testbed.errors import InputError


@dataclass(frozen=True)
class Effects:
    """The defaults are an easy scene and a good camera."""

    plain_walls: float = 0.0  # the share of the walls that is bare
    repeated_patterns: float = 0.0  # the share that repeats one pattern
    exposure_ms: float = 5.0  # at the usual brightness; the motion in this time is the blur
    rolling_shutter_ms: float = 0.0  # from the first row to the last
    calibration_error: float = 0.0  # in per cent; see `miscalibrated`

    def __post_init__(self) -> None:
        if round(self.plain_walls + self.repeated_patterns, 9) > 1:
            raise InputError(
                f"--plain-walls {self.plain_walls:g} and --repeated-patterns "
                f"{self.repeated_patterns:g} are shares of the same walls, and add up to over 1"
            )


def miscalibrated(rig: Rig, per_cent: float) -> Rig:
    """The rig as an imperfect calibration describes it. With e = `per_cent` / 100:

    The focal lengths and the baseline are too long by the share e, the principal point is e focal
    lengths off, k1 is e too large, and the cameras are turned by e radians against the IMU. Both
    lenses err alike, since a stereo calibration is far surer of their difference than of either.
    The first camera's place on the body stays true, because its ground truth is derived from that.
    """
    if not per_cent:
        return rig
    error = per_cent / 100

    def lens(camera: Camera) -> Camera:
        k1, *others = camera.distortion or (0.0,) * 4
        return replace(
            camera,
            fx=camera.fx * (1 + error),
            fy=camera.fy * (1 + error),
            cx=camera.cx + 0.8 * error * camera.fx,
            cy=camera.cy - 0.6 * error * camera.fy,
            distortion=(k1 + error, *others),
        )

    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_rotvec(error * np.array([2, -1, 2]) / 3).as_matrix()
    right = rig.right
    if right is not None:
        left_from_right = right.left_from_right.copy()
        left_from_right[:3, 3] *= 1 + error
        right = RightCamera(lens(right.camera), left_from_right)
    return replace(
        rig, camera=lens(rig.camera), body_from_camera=rig.body_from_camera @ turn, right=right
    )
