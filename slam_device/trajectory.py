"""The corrected trajectory: each frame keeps its pose relative to its reference keyframe."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from slam_device.mapping.device_map import DeviceMap
from slam_device.tracking.frame_log import FrameLog


class Trajectories(NamedTuple):
    """Times and poses: as tracked, and moved with their keyframes since."""

    live: tuple[Array, Array]
    final: tuple[Array, Array]


def joined(parts: Iterable[Trajectories]) -> Trajectories:
    """Parts whose two trajectories have the same times, end to end."""
    columns = [(np.zeros(0), np.zeros((0, 4, 4)), np.zeros((0, 4, 4)))]
    columns += [(*part.live, part.final[1]) for part in parts]
    times_s, live, final = map(np.concatenate, zip(*columns, strict=True))
    return Trajectories((times_s, live), (times_s, final))


class CorrectedTrajectory:
    """The logged frames, placed by their keyframes. Those of keyframes not yet inserted wait."""

    def __init__(self, log: FrameLog, slam_map: DeviceMap, camera_from_scored: Array) -> None:
        self._log = log
        self._slam_map = slam_map
        self._camera_from_scored = camera_from_scored

    def parts(self) -> Iterator[Trajectories]:
        """The frames of the largest map, some hundreds at a time."""
        slam_map, largest, scored = self._slam_map, self.largest_map(), self._camera_from_scored
        for page in self._pages():
            entries = page[slam_map.map_ids[page["keyframe_id"]] == largest]
            times_s, keyframes = entries["time_s"], entries["keyframe_id"]
            relative = entries["relative"]
            relative[:, :3, 3] *= slam_map.scale_changes[keyframes, None]
            final = slam_map.poses[keyframes] @ relative
            yield Trajectories((times_s, entries["live"] @ scored), (times_s, final @ scored))

    def largest_map(self) -> int:
        """The map with the most frames."""
        frames: Counter[int] = Counter()
        for page in self._pages():
            frames.update(self._slam_map.map_ids[page["keyframe_id"]].tolist())
        return max(sorted(frames), key=frames.__getitem__, default=0)

    def first_time_s(self) -> float | None:
        return next((float(page["time_s"][0]) for page in self._pages() if len(page)), None)

    def _pages(self) -> Iterator[Array]:
        return (
            page[page["keyframe_id"] < self._slam_map.keyframe_count] for page in self._log.pages()
        )
