"""Plays a sequence to a device's tracker, and notes what became of each frame."""

import math
import time
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from slam_core.arrays import Array
from slam_core.logs import Log
from slam_core.work import count, when_done
from slam_device.offloading.extrapolation import Fix
from slam_device.uplink.records import FrameUpload
from testbed.results.frames import DROPPED, SKIPPED, UNREADABLE, FrameRecord
from testbed.runners.display import Display
from testbed.runners.stopwatch import cpu_stopwatch, stopwatch

if TYPE_CHECKING:
    from slam_device.device import Device
    from slam_device.slam import Tracked
    from testbed.sequences import Sequence

# Like a camera's driver, the feed holds this many frames for a tracker that is behind, and then
# drops the oldest.
CAMERA_BUFFER_FRAMES = 4
_QUIET_S = 3.0  # an edge that has not answered by now is worth a word
_PATIENCE_S = 1.0  # a frame whose answer takes longer no longer holds up the rows after it

Images = tuple[Array | None, Array | None]  # the first camera's, and the right one's or depth


class Feed:
    """The camera's queue: `take` a frame, wait until it is due, and `track` it.

    Ground truth stays out. Another thread may call `settle`. On a `virtual_clock` computing takes
    no time, so the time that the host took is added to each latency.
    """

    def __init__(
        self, sequence: "Sequence", device: "Device", frames: int | None, virtual_clock: bool
    ) -> None:
        self._times_s: list[float] = sequence.times_s[:frames].tolist()
        self._imu = sequence.imu
        self.camera: Callable[[int], Images] = lambda n: (sequence.image(n), sequence.second(n))
        self.reading_cpu_s = 0.0  # spent on `camera`, and so not on the SLAM
        self._device = device
        self._display = Display(sequence.times_s[:frames], sequence.imu)
        self._awaited: deque[tuple[FrameRecord, FrameUpload]] = deque()
        self._imu_given = self._shown = 0
        self._read_s = 0.0
        if self._imu is not None:
            self._imu_ends = np.searchsorted(self._imu[:, 0], self._times_s, side="right")
        self.virtual_clock = virtual_clock
        self.count = len(self._times_s)
        self.records: Log[FrameRecord] = Log()
        self.state = "starting"  # the tracker's latest
        self.watch: Callable[[float, Tracked], None] | None = None  # told of each frame, untimed

    @property
    def is_over(self) -> bool:
        """Whether every frame has been dealt with."""
        return len(self.records) == self.count

    @property
    def settled(self) -> int:
        """How many of the records will change no more."""
        return min(self._shown, self._awaited[0][0].frame) if self._awaited else self._shown

    def due_s(self, ahead: int = 0) -> float:
        """When the next frame, or one that many after it, is due on the run's clock."""
        index = len(self.records) + ahead
        return self._times_s[index] - self._times_s[0] if index < self.count else math.inf

    def take(self, clock: Callable[[], float]) -> Images:
        """The images of the oldest frame still buffered, or else of the next to come.

        Each is None if it cannot be read. The tracker is told how far behind it is. The IMU
        samples of dropped frames come with this one.
        """
        while self.due_s(ahead=CAMERA_BUFFER_FRAMES) < clock():
            index = len(self.records)
            self.records.append(FrameRecord(index, self._times_s[index], DROPPED))
        started_s, started_cpu_s = time.perf_counter(), time.thread_time()
        images = self.camera(len(self.records))
        count("camera_byte", sum(getattr(each, "nbytes", 0) for each in images))
        self._read_s = time.perf_counter() - started_s
        self.reading_cpu_s += time.thread_time() - started_cpu_s
        if (slam := self._device.slam) is not None:
            slam.note_lateness(self._late_frames(clock()))
        return images

    def _late_frames(self, now_s: float) -> float:
        """By how many mean frame periods the next frame is overdue, if it is."""
        span_s = self._times_s[-1] - self._times_s[0]
        return max(now_s - self.due_s(), 0.0) * (self.count - 1) / span_s if span_s > 0 else 0.0

    def track(self, images: Images, clock: Callable[[], float]) -> bool:
        """Give the device what `take` returned; True if it now has something to map or to send."""
        index, (image, second) = len(self.records), images
        record = FrameRecord(index, self._times_s[index], UNREADABLE, read_s=self._read_s)
        if image is None:
            self.records.append(record)
            return False
        samples = None
        if self._imu is not None:
            samples = self._imu[self._imu_given : self._imu_ends[index]]
            self._imu_given += len(samples)
        began_s, started_s, started_cpu_s = clock(), stopwatch(), cpu_stopwatch()
        record.waiting_s = max(began_s - self.due_s(), 0.0)
        answer = self._device.track(record.time_s, image, samples, second)
        if isinstance(answer, FrameUpload):
            record.state = SKIPPED  # until the edge answers
            self._awaited.append((record, answer))
            self.records.append(record)
            return True
        record.computing_s, took_s = cpu_stopwatch() - started_cpu_s, stopwatch() - started_s

        def publish() -> None:
            posed_s = clock()
            self._note(record, answer, posed_s, took_s if self.virtual_clock else posed_s - began_s)
            if self.watch is not None:
                self.watch(record.time_s, answer)
            self.records.append(record)

        when_done(publish)
        return answer.keyframe_id is not None

    def settle(self, now_s: float = math.inf) -> int:
        """Bring the records up to `now_s`; returns how many of them are worth writing."""
        awaited = self._awaited
        while awaited and (awaited[0][1].is_settled or now_s == math.inf):
            record, upload = awaited.popleft()
            record.sent_bytes, record.route = upload.bytes, upload.route
            record.arrived_edge_clock_s = upload.arrived_edge_clock_s
            if upload.tracked is not None and upload.answered_s is not None:
                self._note(record, upload.tracked, upload.answered_s, upload.edge_work_s)
        for record in self.records[self._shown :]:
            if self._display.deadline_s(record) > now_s:
                break
            self._display.show(record)
            self._shown += 1
        if awaited and self._display.deadline_s(awaited[0][0]) + _PATIENCE_S > now_s:
            return min(self._shown, awaited[0][0].frame)
        return self._shown

    def _note(self, record: FrameRecord, tracked: "Tracked", posed_s: float, took_s: float) -> None:
        late_s = posed_s - (record.time_s - self._times_s[0])
        record.posed_s, record.tracking_s = posed_s, took_s
        record.latency_s = late_s + (took_s if self.virtual_clock else 0.0)
        record.inliers, record.keyframe_id = tracked.inliers, tracked.keyframe_id
        record.state = self.state = tracked.state
        if (pose := tracked.pose) is not None:
            record.pose, record.world = pose, tracked.world
            record.in_metres, record.jump = tracked.in_metres, tracked.jump
            fix = Fix(record.time_s, pose, tracked.world, tracked.jump, tracked.motion)
            self._display.note(record.frame, posed_s, fix)


def progress_of(device: "Device", feed: Feed) -> dict[str, Any]:
    """The arguments of `Progress.update` after the name."""
    uplink, note = device.uplink, feed.state
    if feed.is_over and uplink is None:
        note = "optimising the whole map"
    elif feed.is_over and uplink is not None:
        note = "uploading" if uplink.closed_s is None else "waiting for the edge"
    if uplink is not None and device.slam is not None:
        keyframes = device.keyframes.values()
        uploaded = sum(record.arrived_edge_clock_s is not None for record in keyframes)
        note += f", {uploaded} of {len(keyframes)} keyframes uploaded"
    if uplink and uplink.epoch == 0 and len(uplink.windows) * uplink.window_s > _QUIET_S:
        note += "; no answer from the edge yet"
    return {"done": len(feed.records), "total": feed.count, "note": note}
