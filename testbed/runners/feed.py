"""Plays a sequence to a device's tracker, and notes what became of each frame."""

import time
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from slam_core.arrays import Array

if TYPE_CHECKING:
    from slam_device.slam import DeviceSlam
    from testbed.sequences import Sequence

DROPPED = "dropped"
UNREADABLE = "unreadable"


@dataclass(slots=True)
class FrameRecord:
    """One frame. `time_s` is on the dataset's clock, and `tracked_s` on the run's."""

    time_s: float
    state: str
    inliers: int | None = None
    keyframe_id: int | None = None
    read_s: float | None = None
    tracking_s: float | None = None
    latency_s: float | None = None
    tracked_s: float | None = None


class Feed:
    """The frames in order: `read` then `track` each, or `drop` it. Ground truth stays out."""

    def __init__(self, sequence: "Sequence", slam: "DeviceSlam", frames: int | None) -> None:
        self._times_s: list[float] = sequence.times_s[:frames].tolist()
        self._image = sequence.image
        self._imu = sequence.imu
        self._slam = slam
        self._imu_given = 0
        self._read_s = 0.0
        if self._imu is not None:
            self._imu_ends = np.searchsorted(self._imu[:, 0], self._times_s, side="right")
        self.count = len(self._times_s)
        self.records: list[FrameRecord] = []

    @property
    def is_over(self) -> bool:
        """Whether every frame has been dealt with."""
        return len(self.records) == self.count

    def due_s(self, ahead: int = 0) -> float:
        """When the next frame, or one that many after it, is due on the run's clock."""
        index = len(self.records) + ahead
        return self._times_s[index] - self._times_s[0] if index < self.count else float("inf")

    def drop(self) -> None:
        """Pass over the next frame. Its IMU samples come with the one after."""
        self.records.append(FrameRecord(self._times_s[len(self.records)], DROPPED))

    def read(self) -> Array | None:
        """The next frame's image, or None if it cannot be read."""
        started_s = time.perf_counter()
        image = self._image(len(self.records))
        self._read_s = time.perf_counter() - started_s
        return image

    def track(self, image: Array | None, now_s: float) -> FrameRecord:
        """Give the tracker the image that `read` returned."""
        index, late_s = len(self.records), now_s - self.due_s()
        record = FrameRecord(self._times_s[index], UNREADABLE, read_s=self._read_s, tracked_s=now_s)
        if image is not None:
            samples = None
            if self._imu is not None:
                samples = self._imu[self._imu_given : self._imu_ends[index]]
                self._imu_given += len(samples)
            started_s = time.perf_counter()
            tracked = self._slam.track(record.time_s, image, samples)
            record.tracking_s = time.perf_counter() - started_s
            record.latency_s = late_s + record.tracking_s
            record.state, record.inliers = tracked.state, tracked.inliers
            record.keyframe_id = tracked.keyframe_id
        self.records.append(record)
        return record
