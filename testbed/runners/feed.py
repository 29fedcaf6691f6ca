"""Gives frames to a device's tracker, live or from a sequence, and notes what became of each."""

import math
import statistics
import time
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from slam_core.arrays import Array
from slam_core.logs import Log
from slam_core.sensors.imu import ImuLog
from slam_core.work import count, when_done
from slam_device.offloading.extrapolation import INERTIAL_S, Fix
from slam_device.uplink.records import FrameUpload
from testbed.results.frames import DROPPED, SKIPPED, UNREADABLE, FrameRecord
from testbed.runners.display import Display
from testbed.runners.stopwatch import cpu_stopwatch, stopwatch

if TYPE_CHECKING:
    from slam_core.sensors.rig import Rig
    from slam_device.device import Device
    from slam_device.slam import Tracked

# Like a camera's driver, a source holds this many frames for a tracker that is behind, and then
# drops the oldest.
CAMERA_BUFFER_FRAMES = 4
_QUIET_S = 3.0  # an edge that has not answered by now is worth a word
_PATIENCE_S = 1.0  # a frame whose answer takes longer no longer holds up the rows after it
_GIVE_UP_S = 60.0  # and after this long, it no longer keeps their records in memory
_PERIOD_FRAMES = 31  # of a live source, from which its frame period is taken

Images = tuple[Array | None, Array | None]  # the first camera's, and the right one's or depth


class Playable(Protocol):
    """What playing needs of a `Sequence`."""

    rig: "Rig"
    times_s: Array
    imu: Array | None

    def image(self, index: int) -> Array | None: ...

    def second(self, index: int) -> Array | None: ...


class Frame(NamedTuple):
    """What the tracker is given. It keeps the arrays, so nothing may write to them afterwards."""

    time_s: float  # on the camera's clock
    captured_s: float  # on the run's
    image: Array | None = None
    second: Array | None = None
    imu: Array | None = None  # the samples since the last frame that had an image
    read_s: float | None = None
    missed: str = DROPPED  # its state if it has no image


class Intake:
    """Takes frames in their order, and keeps a record of each. Another thread may call `settle`.

    On a `virtual_clock` computing takes no time, so the host's time is added to each latency.
    """

    def __init__(self, device: "Device", display: Display, virtual_clock: bool) -> None:
        self.virtual_clock = virtual_clock
        self.count: int | None = None  # of all frames, once that is known
        self.reading_cpu_s = 0.0  # spent on reading files, and so not on the SLAM
        self.records: Log[FrameRecord] = Log()
        self.state = "starting"  # the tracker's latest
        self.watch: Callable[[float, Tracked], None] | None = None  # told of each frame, untimed
        self._device, self._display = device, display
        self._awaited: deque[tuple[FrameRecord, FrameUpload]] = deque()
        self._shown = 0

    @property
    def is_over(self) -> bool:
        """Whether every frame has been dealt with."""
        return len(self.records) == self.count

    @property
    def settled(self) -> int:
        """How many of the records will change no more."""
        return min(self._shown, self._awaited[0][0].frame) if self._awaited else self._shown

    def push(self, frame: Frame, clock: Callable[[], float]) -> "Tracked | FrameUpload | None":
        """The device's answer to a frame, or None if the frame has no image."""
        record = FrameRecord(len(self.records), frame.time_s, frame.missed)
        record.captured_s, record.read_s = frame.captured_s, frame.read_s
        if frame.image is None:
            self.records.append(record)
            return None
        began_s, started_s, started_cpu_s = clock(), stopwatch(), cpu_stopwatch()
        record.waiting_s = max(began_s - frame.captured_s, 0.0)
        answer = self._device.track(frame.time_s, frame.image, frame.imu, frame.second)
        if isinstance(answer, FrameUpload):
            record.state = SKIPPED  # until the edge answers
            self._awaited.append((record, answer))
            self.records.append(record)
            return answer
        record.computing_s, took_s = cpu_stopwatch() - started_cpu_s, stopwatch() - started_s

        def publish() -> None:
            posed_s = clock()
            self._note(record, answer, posed_s, took_s if self.virtual_clock else posed_s - began_s)
            if self.watch is not None:
                self.watch(record.time_s, answer)
            self.records.append(record)

        when_done(publish)
        return answer

    def settle(self, now_s: float = math.inf) -> int:
        """Bring the records up to `now_s`; returns how many of them are worth writing."""
        awaited = self._awaited
        while awaited and (
            awaited[0][1].is_settled or now_s > awaited[0][0].captured_s + _GIVE_UP_S
        ):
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
        late_s = posed_s - record.captured_s
        record.posed_s, record.tracking_s = posed_s, took_s
        record.latency_s = late_s + (took_s if self.virtual_clock else 0.0)
        record.inliers, record.keyframe_id = tracked.inliers, tracked.keyframe_id
        record.state = self.state = tracked.state
        if (pose := tracked.pose) is not None:
            record.pose, record.world = pose, tracked.world
            record.in_metres, record.jump = tracked.in_metres, tracked.jump
            fix = Fix(record.time_s, pose, tracked.world, tracked.jump, tracked.motion)
            self._display.note(record.frame, posed_s, fix)


class LiveIntake(Intake):
    """The intake of a source whose frame rate and IMU samples are known only as they come."""

    def __init__(self, device: "Device") -> None:
        self.imu = ImuLog()  # the recent samples
        self.period_s = 0.0
        self._steps_s: deque[float] = deque(maxlen=_PERIOD_FRAMES)
        self._last_s: float | None = None
        super().__init__(device, Display(0.0, lambda: self.imu.samples), virtual_clock=False)

    def expect(self, frame: Frame) -> None:
        """Learn from a frame that is yet to be pushed."""
        if self._last_s is not None:
            self._steps_s.append(frame.time_s - self._last_s)
        self._last_s = frame.time_s
        if frame.imu is not None:
            self.imu.needed_from_s = frame.time_s - 2 * INERTIAL_S
            self.imu.extend(frame.imu)

    def settle(self, now_s: float = math.inf) -> int:
        if steps_s := self._steps_s.copy():
            self.period_s = self._display.period_s = statistics.median(steps_s)
        elif now_s < math.inf:  # The first frame's deadline is not yet known.
            return 0
        return super().settle(now_s)


class Feed(Intake):
    """Plays a sequence, without its ground truth: `take` a frame, and `track` it when it is due."""

    count: int

    def __init__(
        self, sequence: Playable, device: "Device", frames: int | None, virtual_clock: bool
    ) -> None:
        times_s = sequence.times_s[:frames]
        imu = None if sequence.imu is None else np.ascontiguousarray(sequence.imu)
        period_s = float(np.median(np.diff(times_s))) if len(times_s) > 1 else 0.0
        super().__init__(device, Display(period_s, lambda: imu), virtual_clock)
        self._sequence = sequence
        self.count = len(times_s)
        self._times_s: list[float] = times_s.tolist()
        self._imu, self._imu_given = imu, 0
        self._read_s = 0.0
        if imu is not None:
            self._imu_ends = np.searchsorted(imu[:, 0], times_s, side="right")

    def due_s(self, ahead: int = 0) -> float:
        """When the next frame, or one that many after it, is due on the run's clock."""
        index = len(self.records) + ahead
        return self._times_s[index] - self._times_s[0] if index < self.count else math.inf

    def take(self, clock: Callable[[], float]) -> Images:
        """The images of the oldest frame still buffered, or else of the next to come.

        Each is None if it cannot be read. The tracker is told how far behind it is.
        """
        while self.due_s(ahead=CAMERA_BUFFER_FRAMES) < clock():
            self.push(Frame(self._times_s[len(self.records)], self.due_s()), clock)
        started_s, started_cpu_s = time.perf_counter(), time.thread_time()
        images = self._sequence.image(len(self.records)), self._sequence.second(len(self.records))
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

    def frame_of(self, images: Images) -> Frame:
        """The frame to push for what `take` returned. It has the IMU samples of dropped frames."""
        index, samples = len(self.records), None
        if self._imu is not None and images[0] is not None:
            samples = self._imu[self._imu_given : self._imu_ends[index]]
            self._imu_given += len(samples)
        return Frame(self._times_s[index], self.due_s(), *images, samples, self._read_s, UNREADABLE)

    def track(self, images: Images, clock: Callable[[], float]) -> bool:
        """Push what `take` returned; True if the device now has something to map or to send."""
        return is_news(self.push(self.frame_of(images), clock))


def is_news(answer: "Tracked | FrameUpload | None") -> bool:
    """Whether this answer to a frame leaves something to map or to send."""
    if isinstance(answer, FrameUpload):
        return True
    return answer is not None and answer.keyframe_id is not None


def progress_of(device: "Device", feed: Intake) -> dict[str, Any]:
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
