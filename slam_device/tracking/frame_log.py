"""Remembers every tracked frame: its pose at the time, and its place beside a keyframe."""

from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import invert, move_poses
from slam_core.logs import Store

# `relative` is keyframe_from_camera, at the scale that the keyframe was inserted with.
ENTRY = np.dtype(
    [("time_s", "f8"), ("keyframe_id", "i8"), ("live", "f8", (4, 4)), ("relative", "f8", (4, 4))]
)
# Only frames this recent are given to a new keyframe, so all pages but the last two are settled.
_PAGE_FRAMES = 512


class FrameLog:
    """Each frame refers to the keyframe nearest in time.

    Another thread may call `pages` and `put_away`.
    """

    def __init__(self) -> None:
        self._pages: list[Array | Callable[[], bytes]] = []
        self._count = self._pages_away = 0
        # The poses since the last keyframe, in today's gauge, each with its entry.
        self._recent: deque[tuple[Array, Array]] = deque(maxlen=_PAGE_FRAMES)
        self._page = np.zeros(0, ENTRY)

    def add(
        self,
        time_s: float,
        pose: Array,
        keyframe_id: int,
        keyframe_pose: Array,
        scale_change: float,
        live: Array | None = None,
    ) -> None:
        """`live` is the pose that was given out at the time, if that was another."""
        relative = invert(keyframe_pose) @ pose
        relative[:3, 3] /= scale_change
        row = self._count % _PAGE_FRAMES
        if row == 0:
            self._page = np.zeros(_PAGE_FRAMES, ENTRY)
            self._pages.append(self._page)
        self._page[row] = time_s, keyframe_id, pose if live is None else live, relative
        self._recent.append((pose.copy(), self._page[row : row + 1]))
        self._count += 1

    def change_gauge(self, change: Array) -> None:
        if self._recent:
            poses = np.array([pose for pose, _ in self._recent])
            for (pose, _), moved in zip(self._recent, move_poses(change, poses), strict=True):
                pose[:] = moved

    def make_keyframe(self, keyframe_id: int) -> None:
        """The latest frame became a keyframe: the later half of the recent ones now refer to it."""
        camera_from_world = invert(self._recent[-1][0])
        for pose, entry in list(self._recent)[len(self._recent) // 2 :]:
            entry[0] = entry["time_s"][0], keyframe_id, entry["live"][0], camera_from_world @ pose
        self._recent.clear()

    def interrupt(self) -> None:
        """Tracking broke off: no later keyframe says anything about the recent frames."""
        self._recent.clear()

    def pages(self) -> Iterator[Array]:
        """The entries so far, some hundreds at a time."""
        count = self._count
        for first, page in zip(range(0, count, _PAGE_FRAMES), self._pages, strict=False):
            yield np.frombuffer(page(), ENTRY) if callable(page) else page[: count - first].copy()

    def put_away(self, store: Store) -> None:
        """Hand over the pages that will change no more."""
        while self._pages_away < len(self._pages) - 2:
            page = self._pages[self._pages_away]
            assert not callable(page)
            self._pages[self._pages_away] = store(page.tobytes())
            self._pages_away += 1
