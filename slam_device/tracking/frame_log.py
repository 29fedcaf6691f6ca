"""Remembers every tracked frame: its pose at the time, and its place beside a keyframe."""

from dataclasses import dataclass

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import invert, move_poses


@dataclass(slots=True)
class Entry:
    time_s: float
    live: Array
    keyframe_id: int
    relative: Array  # keyframe_from_camera, at the scale that the keyframe was inserted with


class FrameLog:
    """Each frame refers to the keyframe nearest in time."""

    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self._recent: list[tuple[Entry, Array]] = []  # since the last keyframe, in today's gauge

    def add(
        self, time_s: float, pose: Array, keyframe_id: int, keyframe_pose: Array, stretch: float
    ) -> None:
        relative = invert(keyframe_pose) @ pose
        relative[:3, 3] /= stretch
        self.entries.append(Entry(time_s, pose, keyframe_id, relative))
        self._recent.append((self.entries[-1], pose))

    def change_gauge(self, change: Array) -> None:
        if self._recent:
            entries, poses = zip(*self._recent, strict=True)
            self._recent = list(zip(entries, move_poses(change, np.array(poses)), strict=True))

    def make_keyframe(self, keyframe_id: int) -> None:
        """The latest frame became a keyframe: the later half of the recent ones now refer to it."""
        camera_from_world = invert(self._recent[-1][1])
        for entry, pose in self._recent[len(self._recent) // 2 :]:
            entry.keyframe_id, entry.relative = keyframe_id, camera_from_world @ pose
        self._recent = []

    def interrupt(self) -> None:
        """Tracking broke off: no later keyframe says anything about the recent frames."""
        self._recent = []
