"""`adaptslam device --camera`: tracks a camera or a video stream, and prints each pose."""

import os
import re
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

import cv2

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from testbed.errors import InputError
from testbed.live.inputs import load_calibration
from testbed.live.session import LiveSession, Pose, commanded_session
from testbed.results.folder import to_json
from testbed.runners.feed import CAMERA_BUFFER_FRAMES
from testbed.scoring.trajectory import quaternions_of
from testbed.settings.model import RunSettings
from testbed.system.interrupts import STOP_CHECK_S, Stop, stop_on_signals
from testbed.system.progress import say

_TIMEOUT_MS = 5000  # a stream that is silent for this long is opened again
_RETRY_S = 0.5
_MOST_NOTED = 10_000  # dropped frames that wait to be recorded
# At each frame, its time moves towards its arrival by this share of the least recent delay.
_SLEW, _RECENT_FRAMES = 0.02, 30
_LEAST_STEP_S = 1e-4
# FFmpeg would otherwise study a stream for some seconds, and all their frames would come at once.
_FFMPEG_OPTIONS = "fpsprobesize;0|analyzeduration;1000000|rtsp_flags;prefer_tcp"


def track_camera(
    settings: RunSettings, source: str, poses: Path | None, name: str, edge: str, keys: Path | None
) -> dict[str, Any] | None:
    """Track until Ctrl-C or `frames`. Returns the summary, or None if no frame came."""
    own = settings.of_device(1)
    if own.sensor != "mono":
        raise InputError(
            f"--camera gives single images, and --sensor {own.sensor} needs more; use "
            "`adaptslam ros`, or adaptslam.Session from Python"
        )
    if own.calibration is None:
        raise InputError("--camera needs the camera's calibration: give --calibration FILE")
    if not source.isdecimal() and (os.path.isfile(source) or os.path.isdir(source)):
        raise InputError(f"{source} is a recording, and not a camera; play it with --sequence")
    calibration = load_calibration(own.calibration, own.sensor)
    with ExitStack() as stack:
        stop = stack.enter_context(stop_on_signals())
        session = stack.enter_context(commanded_session(settings, calibration, name, edge, keys))
        output = sys.stdout if poses is None else stack.enter_context(_opened(poses))
        camera = stack.enter_context(LiveCamera(source, calibration.camera))
        _follow(camera, session, output, own.frames, stop)
    return session.summary


@contextmanager
def _opened(path: Path) -> Iterator[TextIO]:
    try:
        file = path.open("a", encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write the poses to {path}: {error.strerror}") from error
    with file:
        yield file


def _follow(
    camera: "LiveCamera", session: LiveSession, output: TextIO, frames: int | None, stop: Stop
) -> None:
    while not stop.requested and session.frame_count != frames:
        if (capture := camera.take(STOP_CHECK_S)) is None:
            continue
        if capture.image is None:
            session.drop(capture.time_s, capture.arrived_s)
            continue
        pose = session.track(capture.time_s, capture.image, arrived_s=capture.arrived_s)
        try:
            print(_line(session.frame_count - 1, pose), file=output, flush=True)
        except BrokenPipeError:  # Its reader has had enough. What is still written goes nowhere.
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), output.fileno())
            return


def _line(frame: int, pose: Pose) -> str:
    matrix = pose.matrix
    return to_json(
        {
            "frame": frame,
            "time_s": pose.time_s,
            "state": pose.state,
            "position": None if matrix is None else matrix[:3, 3],
            "quaternion": None if matrix is None else quaternions_of(matrix[None, :3, :3])[0],
            "world": pose.world,
            "jump": pose.jump,
        }
    )


@dataclass(slots=True)
class Capture:
    """A frame of a camera. It has no image if it was dropped."""

    time_s: float  # Unix time
    arrived_s: float  # by `time.monotonic`
    image: Array | None


class FrameClock:
    """Gives frames times that rise, are spaced as the source's own are, and follow their arrival.

    A network delivers frames in bunches, and a source's clock may drift, restart or be made up.
    """

    def __init__(self) -> None:
        self._last_s = -float("inf")
        self._source_s: float | None = None
        self._delays_s: deque[float] = deque(maxlen=_RECENT_FRAMES)

    def stamp(self, arrived_s: float, source_s: float | None) -> float:
        """A frame's time on the clock of `arrived_s`. `source_s` is the source's, if it has one."""
        time_s = arrived_s
        if source_s is not None and self._source_s is not None and source_s > self._source_s:
            expected_s = self._last_s + source_s - self._source_s
            self._delays_s.append(max(arrived_s - expected_s, 0.0))
            time_s = min(expected_s + _SLEW * min(self._delays_s), arrived_s)
        self._source_s, self._last_s = source_s, max(time_s, self._last_s + _LEAST_STEP_S)
        return self._last_s


class LiveCamera:
    """Reads in a thread, keeps the newest images, and opens the source again whenever it ends."""

    def __init__(self, source: str, wanted: Camera) -> None:
        self._source, self._wanted = source, wanted
        self._name = re.sub(r"(?<=://).*@|\?.*", "", source)  # without a password or a token
        self._captures: deque[Capture] = deque(maxlen=_MOST_NOTED)
        self._changed, self._is_closed = threading.Condition(), threading.Event()
        self._clock, self._unix_offset_s = FrameClock(), time.time() - time.monotonic()
        self._is_missed = False
        self._thread = threading.Thread(target=self._keep_reading, name="camera", daemon=True)

    def __enter__(self) -> "LiveCamera":
        os.environ.setdefault("OPENCV_FFMPEG_CAPTURE_OPTIONS", _FFMPEG_OPTIONS)
        if "OPENCV_FFMPEG_LOGLEVEL" not in os.environ:  # Each attempt to open it would be logged.
            os.environ["OPENCV_FFMPEG_LOGLEVEL"] = "-8"
            (getattr(cv2.utils, "logging", None) or cv2).setLogLevel(0)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._is_closed.set()
        self._thread.join(_TIMEOUT_MS / 1000 + 1)

    def take(self, timeout_s: float) -> Capture | None:
        """The oldest frame not yet taken, or None if none comes in time."""
        with self._changed:
            is_there = self._changed.wait_for(lambda: self._captures, timeout_s)
            return self._captures.popleft() if is_there else None

    def _keep_reading(self) -> None:
        while not self._is_closed.is_set():
            with suppress(cv2.error), ExitStack() as stack:
                stack.callback((video := self._open()).release)
                self._read(video)
            if not (self._is_missed or self._is_closed.is_set()):
                self._is_missed = True
                say(f"No frames come from the camera {self._name}; waiting for it.")
            self._is_closed.wait(_RETRY_S)

    def _open(self) -> cv2.VideoCapture:
        source = self._source
        if not (source.isdecimal() or Path(source).is_char_device()):
            limits = [cv2.CAP_PROP_OPEN_TIMEOUT_MSEC, _TIMEOUT_MS]
            limits += [cv2.CAP_PROP_READ_TIMEOUT_MSEC, _TIMEOUT_MS]
            limits += [cv2.CAP_PROP_N_THREADS, 1]  # Each more delays the frames by one.
            return cv2.VideoCapture(source, cv2.CAP_FFMPEG, limits)
        video = cv2.VideoCapture(int(source)) if source.isdecimal() else cv2.VideoCapture(source)
        if self._wanted.width:
            video.set(cv2.CAP_PROP_FRAME_WIDTH, self._wanted.width)
            video.set(cv2.CAP_PROP_FRAME_HEIGHT, self._wanted.height)
        return video

    def _read(self, video: cv2.VideoCapture) -> None:
        # Motion JPEG has no times, and FFmpeg makes up 25 frames a second.
        is_timed = video.get(cv2.CAP_PROP_FOURCC) != cv2.VideoWriter.fourcc(*"MJPG")
        is_first = True
        while not self._is_closed.is_set() and (image := video.read()[1]) is not None:
            arrived_s = time.monotonic()
            if self._is_missed:
                self._is_missed = False
                say(f"The camera {self._name} is there.")
            source_s = video.get(cv2.CAP_PROP_POS_MSEC) / 1000
            time_s = self._clock.stamp(arrived_s, source_s if is_timed and not is_first else None)
            is_first = False
            with self._changed:
                self._captures.append(Capture(time_s + self._unix_offset_s, arrived_s, image))
                if len(self._captures) > CAMERA_BUFFER_FRAMES:
                    self._captures[-CAMERA_BUFFER_FRAMES - 1].image = None
                self._changed.notify()
