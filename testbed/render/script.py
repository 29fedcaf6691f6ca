"""Everything that a rendered sequence is made from."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.rig import Rig, RightCamera
from testbed.render.effects import Effects
from testbed.render.motion import Motion
from testbed.render.scene.room import Room, build_room

BASELINE_M = 0.11  # of a rig that has no second camera of its own; EuRoC's is the same


@dataclass(frozen=True)
class Script:
    """The true rig and its motion, the scene around it, and how the images come out."""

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
