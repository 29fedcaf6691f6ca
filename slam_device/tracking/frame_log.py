"""Every tracked frame's pose: as tracked, and relative to its reference keyframe."""

import threading
from collections import Counter, deque
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import invert, move_poses
from slam_core.optimise.pose import step_between

# `live` is the scored pose that was given out.
# `relative` is keyframe_from_camera, at the scale that the keyframe was inserted with.
ENTRY = np.dtype(
    [
        ("time_s", "<f8"),
        ("keyframe_id", "<i8"),
        ("live", "<f8", (4, 4)),
        ("relative", "<f8", (4, 4)),
    ]
)
_MAX_RECENT_FRAMES = 512  # older frames keep their reference keyframe


class Trajectories(NamedTuple):
    """Times and poses: as tracked, and corrected with their keyframes since."""

    live: tuple[Array, Array]
    final: tuple[Array, Array]


class KeyframePoses(NamedTuple):
    """The current estimate of every keyframe that mapping has inserted, indexed by its id."""

    world_from_camera: Array
    scales: Array  # by how much the map around it has grown since its insertion
    map_ids: Array
    camera_from_scored: Array  # the frame whose poses are reported: the body's, or the camera's

    def largest_map(self, frame_counts: Mapping[int, int]) -> int:
        """The map with the most frames, given the number of frames of each keyframe."""
        frames: Counter[int] = Counter()
        for keyframe_id, count in frame_counts.items():
            if keyframe_id < len(self.map_ids):
                frames[int(self.map_ids[keyframe_id])] += count
        return max(sorted(frames), key=frames.__getitem__, default=0)

    def trajectories(self, entries: Array, map_id: int) -> Trajectories:
        """The poses of those entries whose keyframe is in this map."""
        entries = entries[entries["keyframe_id"] < len(self.map_ids)]
        entries = entries[self.map_ids[entries["keyframe_id"]] == map_id]
        times_s, ids, relative = entries["time_s"], entries["keyframe_id"], entries["relative"]
        relative[:, :3, 3] *= self.scales[ids, None]
        final = self.world_from_camera[ids] @ relative @ self.camera_from_scored
        return Trajectories((times_s, entries["live"]), (times_s, final))


class FrameLog:
    """Each frame refers to the keyframe nearest in time. Another thread may read it."""

    def __init__(self, camera_from_scored: Array | None = None) -> None:
        self.camera_from_scored = np.eye(4) if camera_from_scored is None else camera_from_scored
        self.first_time_s: float | None = None
        self._lock = threading.Lock()
        self._entries = bytearray()  # the latest ones; all, unless `take_changes` is called
        self._count = self._first_changed = 0
        self._frame_counts: Counter[int] = Counter()
        self._recent: deque[Array] = deque(maxlen=_MAX_RECENT_FRAMES)  # since the last keyframe

    def add(
        self,
        time_s: float,
        pose: Array,
        keyframe_id: int,
        keyframe_pose: Array,
        scale: float,
        live: Array | None = None,
    ) -> None:
        """Log a frame. `live` is the pose that was given out at the time, if that was another."""
        relative = step_between(keyframe_pose, pose)
        relative[:3, 3] /= scale
        scored = (pose if live is None else live) @ self.camera_from_scored
        entry = np.array((time_s, keyframe_id, scored, relative), ENTRY)
        with self._lock:
            if self.first_time_s is None:
                self.first_time_s = float(time_s)
            self._entries += entry.tobytes()
            self._recent.append(pose.copy())
            self._frame_counts[keyframe_id] += 1
            self._count += 1

    def change_gauge(self, change: Array) -> None:
        """Apply a similarity of the world to the frames since the last keyframe."""
        if self._recent:
            moved = move_poses(change, np.array(self._recent))
            self._recent = deque(moved, maxlen=_MAX_RECENT_FRAMES)

    def make_keyframe(self, keyframe_id: int) -> None:
        """The latest frame became a keyframe: the later half of the recent ones now refer to it."""
        camera_from_world = invert(self._recent[-1])
        poses = list(self._recent)[len(self._recent) // 2 :]
        with self._lock:
            entries = self._latest(len(poses))
            self._frame_counts.subtract(entries["keyframe_id"].tolist())
            self._frame_counts[keyframe_id] += len(poses)
            entries["keyframe_id"] = keyframe_id
            entries["relative"] = camera_from_world @ np.array(poses)
            self._entries[-entries.nbytes :] = entries.tobytes()
            self._first_changed = min(self._first_changed, self._count - len(poses))
            self._recent.clear()

    def interrupt(self) -> None:
        """Tracking was lost, so no later keyframe says anything about the recent frames."""
        self._recent.clear()

    def largest_map(self, keyframes: KeyframePoses) -> int:
        """The map with the most frames."""
        with self._lock:
            frame_counts = dict(self._frame_counts)
        return keyframes.largest_map(frame_counts)

    def trajectories(self, keyframes: KeyframePoses) -> Trajectories:
        """The frames of the largest map, of those that `take_changes` has not released."""
        with self._lock:
            entries = self._latest(len(self._entries) // ENTRY.itemsize)
        return keyframes.trajectories(entries, self.largest_map(keyframes))

    def take_changes(self) -> tuple[int, Array]:
        """The number of the first entry added or changed since the last call, and all from it on.

        Entries that can no longer change are then released from memory.
        """
        with self._lock:
            first = self._first_changed
            self._first_changed = self._count
            entries = self._latest(self._count - first)
            del self._entries[: len(self._entries) - len(self._recent) * ENTRY.itemsize]
        return first, entries

    def _latest(self, count: int) -> Array:
        return np.frombuffer(self._entries[len(self._entries) - count * ENTRY.itemsize :], ENTRY)
