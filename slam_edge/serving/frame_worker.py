"""Serves a device that sends frames: the edge tracks, maps and closes loops for it."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from slam_core.arrays import Array
from slam_core.errors import MessageError
from slam_core.jobs import Job
from slam_core.protocol import frames, wire
from slam_core.work import when_done
from slam_edge.serving.worker import MapWorker, Result, Worker

if TYPE_CHECKING:
    from slam_core.protocol.codecs import FrameDecoder

# A frame with this many newer ones waiting behind it is stale, and is not tracked.
STALE_BEHIND_FRAMES = 3


class WholeSlam(Protocol):
    """A device that offloads nothing. One thread may `track` while another calls the rest."""

    slam: Any

    def track(
        self, time_s: float, image: Array, imu: Array | None, second: Array | None
    ) -> Any: ...
    def map(self, now_s: float) -> bool: ...
    def end_sequence(self, now_s: float) -> None: ...
    def is_finished(self, now_s: float) -> bool: ...
    def trajectories(self) -> Any: ...
    def statistics(self) -> dict[str, Any]: ...


class FrameWorker(Worker):
    """Tracking, local mapping and `global_map` are a job each, so no pose waits for a map."""

    kinds = (wire.RecordKind.FRAME,)

    def __init__(
        self,
        name: str,
        whole: WholeSlam,
        global_map: MapWorker,
        decoder: "FrameDecoder",
        stopwatch: Callable[[], float],
    ) -> None:
        super().__init__(name, stopwatch)
        self._map = global_map
        self.tracking = _Tracking(self, whole, decoder, stopwatch)
        self._local_mapping = _LocalMapping(self, whole)

    @property
    def map(self) -> MapWorker:
        return self._map

    @property
    def jobs(self) -> list[Job]:
        return [self.tracking, self._local_mapping, self._map]


class _Tracking:
    """The job that decodes and tracks frames. `watch` gets their time, pose, world and corners."""

    def __init__(
        self,
        worker: FrameWorker,
        whole: WholeSlam,
        decoder: "FrameDecoder",
        stopwatch: Callable[[], float],
    ) -> None:
        self.finished = False
        self.keyframes_made = 0
        self.watch: Callable[[float, Array | None, int, Any], None] | None = None
        self._worker, self._whole, self._decoder = worker, whole, decoder
        self._stopwatch = stopwatch
        self._untracked_imu: list[Array] = []
        self._last_s = -math.inf

    @property
    def due_s(self) -> float:
        has_work = self._worker.inbox or self._worker.ended
        return -math.inf if has_work and not self.finished else math.inf

    def work(self, now_s: float) -> None:
        """Deal with one frame."""
        worker = self._worker
        ended = worker.ended  # read first: every record is in the inbox before it is set
        if worker.inbox:
            try:
                self._take(worker.inbox.popleft()[1], now_s)
            except MessageError as error:
                worker.refused_messages[wire.cause_of(error)] += 1
        elif ended:
            self.finished = True
            del self._whole, self._decoder

    def _take(self, payload: bytes, now_s: float) -> None:
        started_s = self._stopwatch()
        frame = frames.decode_frame(payload)
        if frame.time_s < self._last_s:
            raise MessageError("frame: it is older than the one before it")
        self._untracked_imu.append(frame.imu)
        image, second = self._decoder.decode(frame.image, frame.second)  # later ones build on it
        self._last_s = frame.time_s
        if len(self._worker.inbox) >= STALE_BEHIND_FRAMES:
            return
        imu, self._untracked_imu = np.concatenate(self._untracked_imu), []
        tracked = self._whole.track(frame.time_s, image, imu if len(imu) else None, second)
        answer = frames.encode_answer(frame.number, vars(tracked))
        work_s = self._stopwatch() - started_s
        self._worker.outbox.append(Result(answer, False, work_s, moments_s=(0.0, now_s)))
        if tracked.keyframe_id is not None:
            when_done(lambda: setattr(self, "keyframes_made", self.keyframes_made + 1))
        if self.watch is not None:
            self.watch(frame.time_s, tracked.pose, tracked.world, self._whole.slam.corners())


class _LocalMapping:
    """The job that inserts keyframes, applies corrections, and sends the final trajectory."""

    def __init__(self, worker: FrameWorker, whole: WholeSlam) -> None:
        self.finished = False
        self._worker, self._whole = worker, whole
        self._keyframes_seen = 0

    @property
    def due_s(self) -> float:
        tracking, global_map = self._worker.tracking, self._worker.map
        has_work = (
            tracking.keyframes_made > self._keyframes_seen
            or global_map.outbox
            or (tracking.finished and not global_map.ended)
        )
        return -math.inf if has_work and not self.finished else math.inf

    def work(self, now_s: float) -> None:
        worker, whole = self._worker, self._whole
        was_over, self._keyframes_seen = worker.tracking.finished, worker.tracking.keyframes_made
        whole.map(now_s)
        if was_over:
            whole.end_sequence(now_s)
        if whole.is_finished(now_s):
            times_s, poses = whole.trajectories().final
            ending = frames.Ending(times_s, poses, whole.statistics())
            worker.outbox.append(Result(frames.encode_ending(ending), True, 0.0))
            self.finished = worker.finished = True
            del self._whole  # The session lingers, but needs no tracker.
