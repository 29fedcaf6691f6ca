"""Frames in and poses out: the device of `adaptslam.Session`, of a camera and of the ROS 2 node."""

import math
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from slam_core.arrays import Array
from slam_device.offloading.extrapolation import Fix, extrapolate_pose
from slam_device.uplink.records import FrameUpload
from testbed.errors import InputError, RunError
from testbed.experiment.standalone import (
    LIVE_SEQUENCE,
    OWN_FOLDER,
    StandaloneRun,
    changed_settings,
    live_sequence,
)
from testbed.live.inputs import FrameChecker
from testbed.results.frames import SKIPPED
from testbed.results.journal import Journal
from testbed.runners.feed import Frame, LiveIntake
from testbed.runners.real_time.device_loop import RealTimeDevice
from testbed.runners.real_time.device_process import (
    SWITCH_INTERVAL_S,
    RecordedDevice,
    new_device,
    socket_for,
    warm_up,
)
from testbed.scoring.trajectory import Trajectory
from testbed.sequences import Request
from testbed.sequences.calibration import Calibration
from testbed.settings.model import RunSettings
from testbed.system.interrupts import Stop
from testbed.system.progress import say, showing_progress

if TYPE_CHECKING:
    from slam_device.device import Device
    from slam_device.slam import Tracked

# The settings that only a recording has.
_OF_RECORDINGS = ["sequence", "start_delay", "frames"] + [
    each.name
    for each in fields(Request)
    if each.name in RunSettings.model_fields
    and each.name not in ("sensor", "calibration", "depth_scale")
]
# Where the edge tracks:
_STALE_S = 1.0  # an older pose is not extrapolated
_AHEAD_S = 0.25  # frames go to the uplink at most this far ahead of real time,
_CATCH_UP = 0.98  # where a second of theirs counts as this much, since clocks drift
_HELD_BYTES = 256 << 20  # and the others wait in memory, up to this much


@dataclass(slots=True, eq=False)
class Pose:
    """Where the camera was at a frame, or the IMU if one is used."""

    time_s: float
    matrix: Array | None  # (4, 4), from there to the world
    state: str  # as in frames.csv
    world: int = 0  # changes whenever the poses move to another coordinate frame
    jump: float = 0.0  # how far a correction has moved the pose since the last one
    in_metres: bool = False
    gravity_aligned: bool = False  # whether the world's z is up


class LiveSession:
    """A device that is handed its frames. Its clock starts with the first.

    Without `recording`, its journal goes to a temporary folder, and nothing else is written.
    `applied` names those settings of a recording that the caller applies.
    """

    def __init__(
        self,
        settings: RunSettings,
        calibration: Calibration,
        name: str,
        edge: str,
        keys: Path | None,
        *,
        recording: bool,
        applied: tuple[str, ...] = (),
        show: Callable[[dict[str, Any]], None] = lambda state: None,
        before_saving: Callable[[], None] = lambda: None,
    ) -> None:
        self.summary: dict[str, Any] | None = None  # once it is closed, if it recorded any frame
        self.frame_count = 0  # tracked or dropped
        self._name, self._stop = name, Stop()
        self._show, self._before_saving = show, before_saving
        self._lock = threading.RLock()
        self._recorded: RecordedDevice | None = None
        self._remote: _RemoteTracker | None = None
        self._final = _no_poses()
        self._is_closed = self._has_raised = False
        self._recording, self._free_s = recording, 0.0
        self._tracking = ExitStack()
        with ExitStack() as stack:
            values: dict[str, Any] = {"sequence": LIVE_SEQUENCE}
            if not recording:
                values["out"] = stack.enter_context(
                    tempfile.TemporaryDirectory(prefix="adaptslam-")
                )
            self._run = run = StandaloneRun(settings.model_copy(update=values), name)
            if unused := changed_settings(
                settings, (k for k in _OF_RECORDINGS if k not in applied)
            ):
                run.warn(f"live frames do NOT use {unused}.")
            run.warn(*calibration.warnings)
            self._checker = FrameChecker(calibration, run.own.sensor, run.own.depth_scale)
            self._socket = stack.enter_context(socket_for(run.own, edge, keys))
            warm_up(run.own, say)
            self._prepare_device()
            self._folder = stack.enter_context(run.folder())
            stack.callback(sys.setswitchinterval, sys.getswitchinterval())
            sys.setswitchinterval(min(SWITCH_INTERVAL_S, sys.getswitchinterval()))
            self._resources = stack.pop_all()

    def _prepare_device(self) -> None:
        """Ahead of the first frame, and again then if only that tells the image's size."""
        self.rig, run = self._checker.rig, self._run
        if self.rig.camera.width:
            self._device: Device = new_device(run.settings, 1, self._name, self.rig, run.trace)
            self._intake = LiveIntake(self._device)

    def track(
        self,
        time_s: Any,
        image: Any,
        imu: Any = None,
        right: Any = None,
        depth: Any = None,
        arrived_s: float | None = None,
    ) -> Pose:
        """The pose at a frame. `arrived_s`, by `time.monotonic`, is for one that was queued.

        After InputError the session is as it was. RunError means that it has failed.
        """
        arrived_s = arrived_s or time.monotonic()
        with self._lock:
            self._check_usable()
            captured_s = arrived_s - self._recorded.loop.start_s if self._recorded else 0.0
            frame = self._checker.frame(time_s, captured_s, image, imu, right, depth)
            loop = (self._recorded or self._start(arrived_s)).loop
            self._intake.expect(frame)
            self.frame_count += 1
            if self._remote is not None:
                return self._remote.track(frame)
            if (slam := self._device.slam) is not None and self._intake.period_s:
                slam.note_lateness(max(self._free_s - arrived_s, 0.0) / self._intake.period_s)
            tracked = loop.track(frame)
            self._free_s = time.monotonic()
            self._check_usable()
        assert tracked is not None and not isinstance(tracked, FrameUpload)
        return _pose_of(frame.time_s, tracked)

    def drop(self, time_s: float, arrived_s: float) -> None:
        """Record a frame that its source had to drop, unless none has been tracked yet."""
        with self._lock:
            if self._recorded is not None:
                frame = self._checker.dropped(time_s, arrived_s - self._recorded.loop.start_s)
                self._intake.expect(frame)
                self.frame_count += 1
                (self._remote or self._recorded.loop).track(frame)

    def _check_usable(self) -> None:
        if self._is_closed:
            raise InputError("the session is closed")
        if self._recorded is not None and (error := self._recorded.loop.error) is not None:
            self._has_raised = True
            raise RunError(f"the session has failed: {error}") from error

    def _start(self, start_s: float) -> RecordedDevice:
        if self.rig is not self._checker.rig:
            self._prepare_device()
        self._recorded = recorded = RecordedDevice(
            self._device,
            self._intake,
            self._socket,
            self._folder / OWN_FOLDER,
            start_s,
            self._stop,
            self._run.trace,
            journal_only=not (self._recording or self._run.settings.view),
        )
        recorded.loop.awaits_absent_edge = False
        self._tracking.enter_context(
            recorded.running(self._show, self._before_saving, self._keep_final)
        )
        if self._device.slam is None:
            self._remote = _RemoteTracker(recorded.loop, self._intake)
            self._tracking.callback(self._remote.drain)
        return recorded

    def _keep_final(self, journal: Path) -> None:
        self._final = _final_poses(journal)

    def trajectory(self) -> Trajectory:
        """The corrected poses of the frames in the largest map, so far."""
        if (recorded := self._recorded) is not None:
            with recorded.loop.map_lock:
                journal = None
                if not self._is_closed:
                    journal = recorded.recorder.journal_so_far(recorded.loop.now_s())
            if journal is not None:
                return _final_poses(journal)
        with self._lock:  # Another thread may be closing it.
            return self._final

    def points(self) -> Array:
        """The landmarks (n, 3) that the device holds of its present map."""
        if self._recorded is None or (slam := self._device.slam) is None:
            return np.zeros((0, 3))
        with self._recorded.loop.map_lock:
            return slam.map_view().landmarks

    def close(self, at_once: bool = False) -> None:
        """Await the last correction unless `at_once`, and save. Raises RunError if it failed."""
        with self._lock:
            if self._is_closed:
                return
            self._is_closed, self._stop.requested = True, at_once
            with self._resources:
                self._tracking.close()
                if (recorded := self._recorded) is None:  # The folder is free for another run.
                    (self._folder / "config.toml").unlink(missing_ok=True)
                    return
                if self._device.uplink is not None and not self._device.uplink.epoch:
                    self._run.warn("the edge never answered; check its address and the keys.")
                if self._recording:
                    sequence = live_sequence(self._folder / OWN_FOLDER)
                    self.summary = self._run.conclude(self._folder, recorded, sequence, False)
            if (error := recorded.figures["error"]) and not (at_once or self._has_raised):
                raise RunError(f"the session has failed: {error}")


@contextmanager
def commanded_session(
    settings: RunSettings,
    calibration: Calibration,
    name: str,
    edge: str,
    keys: Path | None,
    applied: tuple[str, ...] = (),
) -> Iterator[LiveSession]:
    """The session of a command, which records, shows its progress, and stops after `frames`."""
    with ExitStack() as stack:
        progress = stack.enter_context(showing_progress())
        session = LiveSession(
            settings,
            calibration,
            name,
            edge,
            keys,
            recording=True,
            applied=("frames", *applied),
            show=lambda state: progress.update(name, **state),
            before_saving=stack.close,
        )
        try:
            yield session
        except BaseException:
            session.close(at_once=True)
            raise
        session.close()


def _pose_of(time_s: float, tracked: "Tracked") -> Pose:
    matrix = None if tracked.pose is None else tracked.pose.copy()
    known = bool(tracked.in_metres), tracked.motion is not None
    return Pose(time_s, matrix, tracked.state, tracked.world, tracked.jump, *known)


def _no_poses() -> Trajectory:
    return Trajectory(np.zeros(0), np.zeros((0, 4, 4)))


def _final_poses(path: Path) -> Trajectory:
    journal = Journal(path)
    parts = [_no_poses(), *(journal.trajectory("final") if journal.checkpoint else ())]
    return Trajectory(*map(np.concatenate, zip(*parts, strict=True)))


class _RemoteTracker:
    """For `offload frames`: gives each frame the edge's newest pose, extrapolated to its time.

    The uplink takes only the newest frame, so those that come faster than real time are held.
    """

    def __init__(self, loop: RealTimeDevice, intake: LiveIntake) -> None:
        self._loop, self._intake = loop, intake
        self._held: deque[Frame] = deque()
        self._changed = threading.Condition()
        self._due_s = self._last_s = -math.inf  # of the last frame released: run's clock, camera's
        self._is_draining = False
        self._uploads: deque[FrameUpload] = deque()
        self._fixes: deque[Fix] = deque(maxlen=2)
        self._answer = Pose(-math.inf, None, SKIPPED)
        self._thread = threading.Thread(target=self._release, name="pacing", daemon=True)
        self._thread.start()

    def track(self, frame: Frame) -> Pose:
        with self._changed:
            self._held.append(frame)
            self._changed.notify()
        if frame.image is None:
            return self._answer
        jump, answer, matrix = self._take_answers(), self._answer, None
        if frame.time_s > answer.time_s + _STALE_S:
            return Pose(frame.time_s, None, SKIPPED, answer.world)
        if answer.matrix is not None:
            earlier = self._fixes[0] if len(self._fixes) > 1 else None
            imu = self._intake.imu.samples
            matrix = extrapolate_pose(earlier, self._fixes[-1], frame.time_s, imu).copy()
        return replace(answer, time_s=frame.time_s, matrix=matrix, jump=jump)

    def _take_answers(self) -> float:
        """Returns the sum of their jumps."""
        jump, uploads = 0.0, self._uploads
        while uploads and (uploads[0].is_settled or self._is_overdue(uploads)):
            upload = uploads.popleft()
            if (new := upload.tracked) is not None:
                jump += new.jump
                self._answer = _pose_of(upload.time_s, new)
                if new.pose is not None:
                    self._fixes.append(
                        Fix(upload.time_s, new.pose, new.world, new.jump, new.motion)
                    )
        return jump

    @staticmethod
    def _is_overdue(uploads: deque[FrameUpload]) -> bool:
        return uploads[0].time_s + _STALE_S < uploads[-1].time_s

    def _release(self) -> None:
        while self._loop.is_running and (self._held or not self._is_draining):
            with self._changed:
                if not self._held:
                    self._changed.wait_for(lambda: self._held or self._is_draining)
                    continue
                frame, now_s = self._held[0], self._loop.now_s()
                step_s = min(frame.time_s - self._last_s, _STALE_S) * _CATCH_UP
                due_s = max(self._due_s + step_s, now_s - _AHEAD_S)
                size = sum(each.nbytes for each in (frame.image, frame.second) if each is not None)
                if due_s > now_s and size * len(self._held) <= _HELD_BYTES:
                    self._changed.wait(due_s - now_s)
                    continue
                self._held.popleft()
            self._due_s, self._last_s = min(due_s, now_s), frame.time_s
            if isinstance(upload := self._loop.track(frame), FrameUpload):
                self._uploads.append(upload)

    def drain(self) -> None:
        """Wait until the uplink has been given every frame."""
        with self._changed:
            self._is_draining = True
            self._changed.notify()
        self._thread.join()
