"""Plays a sequence to a device's tracker, and notes what became of each frame."""

import math
import time
from typing import TYPE_CHECKING, Any

import numpy as np

from slam_core.arrays import Array
from slam_device.carrying import Fix
from testbed.results.frames import DROPPED, UNREADABLE, FrameRecord
from testbed.runners.display import Display

if TYPE_CHECKING:
    from slam_device.device import Device
    from slam_device.slam import DeviceSlam
    from testbed.sequences import Sequence

_QUIET_S = 3.0  # an edge that has not answered by now is worth a word


class Feed:
    """The frames in order: `read` then `track` each, or `drop` it. Ground truth stays out."""

    def __init__(
        self, sequence: "Sequence", slam: "DeviceSlam", frames: int | None, virtual_clock: bool
    ) -> None:
        self.virtual_clock = virtual_clock  # on which computing takes no time
        self._display = Display(sequence.times_s[:frames], sequence.imu)
        self._shown = 0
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
        index = len(self.records)
        self.records.append(FrameRecord(index, self._times_s[index], DROPPED))

    def read(self) -> Array | None:
        """The next frame's image, or None if it cannot be read."""
        started_s = time.perf_counter()
        image = self._image(len(self.records))
        self._read_s = time.perf_counter() - started_s
        return image

    def track(self, image: Array | None, now_s: float) -> FrameRecord:
        """Give the tracker the image that `read` returned."""
        index, late_s = len(self.records), now_s - self.due_s()
        record = FrameRecord(index, self._times_s[index], UNREADABLE, read_s=self._read_s)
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
            record.posed_s = now_s + (0.0 if self.virtual_clock else record.tracking_s)
            if (pose := tracked.pose) is not None:
                record.pose, record.world = pose, tracked.world
                record.in_metres, record.jump = tracked.in_metres, tracked.jump
                fix = Fix(record.time_s, pose, tracked.world, tracked.jump, None)
                self._display.note(index, record.posed_s, fix)
        self.records.append(record)
        return record

    def settle(self, now_s: float = math.inf) -> int:
        """Work out what was shown until `now_s`; returns how many records are complete."""
        for record in self.records[self._shown :]:
            if self._display.deadline_s(record) > now_s:
                break
            self._display.show(record)
            self._shown += 1
        return self._shown


def progress_of(device: "Device", feed: Feed) -> dict[str, Any]:
    """The arguments of `Progress.update` after the name."""
    keyframes = device.uplink.backlog.records.values()
    uploaded = sum(record.arrived_edge_clock_s is not None for record in keyframes)
    state = feed.records[-1].state if feed.records else "starting"
    if feed.is_over:
        state = "uploading" if device.uplink.closed_s is None else "waiting for the edge"
    note = f"{state}, {uploaded} of {len(keyframes)} keyframes uploaded"
    if device.uplink.epoch == 0 and len(device.uplink.windows) * device.uplink.window_s > _QUIET_S:
        note += "; no answer from the edge yet"
    return {"done": len(feed.records), "total": feed.count, "note": note}
