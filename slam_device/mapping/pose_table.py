"""The little that the device keeps of every keyframe, however long ago it was forgotten.

Frames hang on their keyframes, so these poses are what lets a loop correct the whole trajectory.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from slam_core.arrays import Array, grown
from slam_core.geometry import move_poses, rotate, scale_of
from slam_core.protocol.reference_depths import REFERENCE_DEPTHS
from slam_device.mapping.device_map import DeviceMap

_SHORT_STEP = 0.01  # of the scene's distance; a step much shorter says nothing of the scale


class Around(NamedTuple):
    """For each keyframe, the ids of two that the edge has returned."""

    nearer: Array
    farther: Array  # on its other side
    share: Array  # of the time from the nearer to the farther, at which it lies


class PoseTable:
    """One row a keyframe, by id, of under 300 bytes. Index the arrays; never use them whole."""

    def __init__(self) -> None:
        self.count = 0
        self.times_s = np.zeros(0)
        self.poses = np.zeros((0, 4, 4))
        self.motions = np.zeros((0, 9), dtype=np.float32)
        self.map_ids = np.zeros(0, dtype=np.int64)
        self.scale_changes = np.zeros(0)  # how much the map around it has grown since its insertion
        self.culled = np.zeros(0, dtype=bool)
        self.sent = np.zeros(0, dtype=bool)
        self.returned = np.zeros(0, dtype=bool)
        # Of a forgotten keyframe, as they were then.
        self._last_scale_changes = np.zeros(0, dtype=np.float32)
        self._reference_landmarks = np.zeros((0, REFERENCE_DEPTHS), dtype=np.uint32)
        self._distances = np.zeros((0, REFERENCE_DEPTHS), dtype=np.float32)

    def add(self, time_s: float, map_id: int, scale_change: float) -> None:
        for name, column in vars(self).items():
            if isinstance(column, np.ndarray):
                setattr(self, name, grown(column, self.count + 1))
        self.times_s[self.count], self.map_ids[self.count] = time_s, map_id
        self.scale_changes[self.count] = scale_change
        self.count += 1

    def copy_from(self, slam_map: DeviceMap) -> None:
        """Take over the state of the keyframes that the map holds."""
        rows = slam_map.held
        ids = slam_map.keyframe_ids[rows]
        self.poses[ids], self.motions[ids] = slam_map.poses[rows], slam_map.motions[rows]

    def keyframes_of(self, map_id: int) -> Array:
        """Every keyframe that one map ever had, rising."""
        return np.flatnonzero(self.map_ids[: self.count] == map_id)

    def separate_maps(self) -> list[int]:
        return list(np.unique(self.map_ids[: self.count]).tolist())

    def move(self, keyframes: Array, similarities: Array) -> None:
        self.scale_changes[keyframes] *= scale_of(similarities)
        self.poses[keyframes] = move_poses(similarities, self.poses[keyframes])
        self.motions[keyframes, :3] = rotate(similarities[..., :3, :3], self.motions[keyframes, :3])

    def align_with_gravity(self, keyframes: Array, bias: Array) -> None:
        """Give a map's keyframes rough motions. What the edge said of them holds no longer."""
        times_s = self.times_s[keyframes] - self.times_s[keyframes[0]]
        if np.diff(times_s).min() > 0:
            self.motions[keyframes, :3] = np.gradient(self.poses[keyframes, :3, 3], times_s, axis=0)
        self.motions[keyframes, 3:], self.returned[keyframes] = bias, False

    def note_forgotten(self, keyframe: int, reference_depths: tuple[Array, Array]) -> None:
        self._last_scale_changes[keyframe] = self.scale_changes[keyframe]
        self._reference_landmarks[keyframe], self._distances[keyframe] = reference_depths

    def growth(self, keyframe: int) -> float:
        """How much the map around a keyframe has grown since it was forgotten."""
        return float(self.scale_changes[keyframe] / self._last_scale_changes[keyframe])

    def reference_depths(self, keyframe: int) -> tuple[Array, Array]:
        """Those of a forgotten keyframe, at today's scale."""
        return self._reference_landmarks[keyframe], self._distances[keyframe] * self.growth(
            keyframe
        )

    def nearest_sent(self, keyframe: int) -> int:
        """The other keyframe of its map that was sent and is nearest in time; -1 if none was."""
        others = self.keyframes_of(int(self.map_ids[keyframe]))
        others = others[self.sent[others] & (others != keyframe)]
        gaps_s = np.abs(self.times_s[others] - self.times_s[keyframe])
        return int(others[gaps_s.argmin()]) if len(others) else -1

    def returned_around(self) -> Around:
        """Each keyframe's returned neighbours in time, within its map.

        Beyond the first or the last, both are that one. In a map with none, both are itself.
        """
        around = Around(np.arange(self.count), np.arange(self.count), np.zeros(self.count))
        for keyframes in map(self.keyframes_of, self.separate_maps()):
            returned = keyframes[self.returned[keyframes]]
            if len(returned):
                times_s = self.times_s[keyframes]
                places = np.interp(times_s, self.times_s[returned], np.arange(len(returned)))
                before, after = np.floor(places).astype(int), np.ceil(places).astype(int)
                nearer = np.rint(places).astype(int)
                around.nearer[keyframes] = returned[nearer]
                around.farther[keyframes] = returned[before + after - nearer]
                around.share[keyframes] = np.abs(places - nearer)
        return around

    def scales_from_steps(self, keyframes: Array, poses: Array) -> Array:
        """How much larger the map is around returned keyframes once they have these poses.

        With no landmarks left to compare, it is the median over the four nearest steps between
        returned keyframes.
        """
        before = self.poses[: self.count, :3, 3]
        after, scales = before.copy(), np.ones(self.count)
        after[keyframes] = poses[:, :3, 3]
        for map_id in np.unique(self.map_ids[keyframes]).tolist():
            chain = self.keyframes_of(map_id)
            chain = chain[self.returned[chain]]
            if len(chain) < 2:
                continue
            short = np.maximum(
                _SHORT_STEP * self._distances[chain[:-1], REFERENCE_DEPTHS // 2], 1e-9
            )
            old, new = (
                np.hypot(np.linalg.norm(np.diff(centres[chain], axis=0), axis=1), short)
                for centres in (before, after)
            )
            ratios = np.pad(new / old, 2, mode="symmetric")
            scales[chain] = np.median(sliding_window_view(ratios, 4), axis=1)
        return scales[keyframes]
