"""What a rendered sequence is made from: a rig, its motion, a scene and image effects."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import Rig, RightCamera
from testbed.errors import InputError
from testbed.render.room import Room, build_room
from testbed.scoring.trajectory import make_poses
from testbed.text.numeric_table import interpolate

BASELINE_M = 0.11  # of a rig that has no second camera of its own; EuRoC's is the same


@dataclass(frozen=True)
class Motion:
    """States of the body. `rates` (n, 9): velocity in the world, gyro bias, accelerometer bias."""

    times_s: Array
    rotations: Rotation
    positions: Array
    rates: Array

    def poses_at(self, times_s: Array) -> Array:
        """`world_from_body` (n, 4, 4). Outside its time the body stands still."""
        times_s = np.clip(times_s, self.times_s[0], self.times_s[-1])
        positions = interpolate(times_s, self.times_s, self.positions)
        return make_poses(self._slerp(times_s).as_matrix(), positions)

    @cached_property
    def _slerp(self) -> Slerp:
        return Slerp(self.times_s, self.rotations)


@dataclass(frozen=True)
class Effects:
    """The amounts of what makes a recording hard. By default there is only slight blur."""

    plain_walls: float = 0.0  # the share of the walls that is bare
    repeated_patterns: float = 0.0  # the share that repeats one pattern
    exposure_ms: float = 5.0  # at the usual brightness; the motion in this time is the blur
    rolling_shutter_ms: float = 0.0  # from the first row to the last
    calibration_error: float = 0.0  # in per cent; see `miscalibrated`
    movers: int = 0  # people who walk through the view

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

    misalignment = np.eye(4)
    misalignment[:3, :3] = Rotation.from_rotvec(error * np.array([2, -1, 2]) / 3).as_matrix()
    right = rig.right
    if right is not None:
        left_from_right = right.left_from_right.copy()
        left_from_right[:3, 3] *= 1 + error
        right = RightCamera(lens(right.camera), left_from_right)
    return replace(
        rig,
        camera=lens(rig.camera),
        body_from_camera=rig.body_from_camera @ misalignment,
        right=right,
    )


@dataclass(frozen=True)
class Scenario:
    """The true rig, its motion, the scene around it, and the image effects."""

    rig: Rig
    motion: Motion
    stamps_ns: list[int]  # of the frames
    scored: Array  # for each frame, whether it gets ground truth
    imu: Path | Array  # a recorded file to copy, or generated samples
    time_shift_s: float
    origin: dict[str, Any]  # goes into rendered.json
    effects: Effects = field(default_factory=Effects)
    scene: Callable[[int, Effects], Room] | None = None  # by default, a room around the path
    image_suffix: str = ".png"

    @property
    def times_s(self) -> Array:
        """When the middle row of each frame is halfway through its exposure."""
        return np.array(self.stamps_ns, dtype=float) / 1e9

    @property
    def stereo_rig(self) -> Rig:
        """The rig with a second camera: its own, or else a copy of the first to its right."""
        if self.rig.right is not None:
            return self.rig
        left_from_right = np.eye(4)
        left_from_right[0, 3] = BASELINE_M
        return replace(self.rig, right=RightCamera(self.rig.camera, left_from_right))

    def build_scene(self, seed: int) -> Room:
        """The scene, which is the same however many of the frames are rendered."""
        if self.scene is not None:
            return self.scene(seed, self.effects)
        path = (self.motion.poses_at(self.times_s) @ self.rig.body_from_camera)[:, :3, 3]
        return build_room(path, seed, self.effects.plain_walls, self.effects.repeated_patterns)
