"""Remembers every tracked frame: its pose at the time, and its place beside a keyframe."""

from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import invert, move_poses


class Entry(NamedTuple):
    time_s: float
    live: Array
    keyframe_id: int
    relative: Array  # keyframe_from_camera, at the scale that the keyframe was inserted with


class FrameLog:
    """Each frame refers to the keyframe nearest in time. Another thread may copy `entries`."""

    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self._recent: list[Array] = []  # the poses since the last keyframe, in today's gauge

    def add(
        self,
        time_s: float,
        pose: Array,
        keyframe_id: int,
        keyframe_pose: Array,
        stretch: float,
        live: Array | None = None,
    ) -> None:
        """`live` is the pose that was given out at the time, if that was another."""
        relative = invert(keyframe_pose) @ pose
        relative[:3, 3] /= stretch
        self.entries.append(Entry(time_s, pose if live is None else live, keyframe_id, relative))
        self._recent.append(pose)

    def change_gauge(self, change: Array) -> None:
        if self._recent:
            self._recent = list(move_poses(change, np.array(self._recent)))

    def make_keyframe(self, keyframe_id: int) -> None:
        """The latest frame became a keyframe: the later half of the recent ones now refer to it."""
        camera_from_world, count = invert(self._recent[-1]), len(self._recent)
        for back in range(count // 2 - count, 0):
            relative = camera_from_world @ self._recent[back]
            self.entries[back] = self.entries[back]._replace(
                keyframe_id=keyframe_id, relative=relative
            )
        self._recent = []

    def interrupt(self) -> None:
        """Tracking broke off: no later keyframe says anything about the recent frames."""
        self._recent = []
