"""Frames from a video file, with the times that the file gives them."""

import threading
from pathlib import Path

import cv2
import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.sequences.images import Images, Size, check_pixel_limit
from testbed.sequences.unknown import what_it_is

VIDEO_SUFFIXES = {".mp4", ".m4v", ".mov", ".mkv", ".avi", ".webm", ".mpg", ".mpeg", ".mts", ".ts"}


class Video(Images):
    """Decodes forwards only, as seeking is not exact to the frame; going back starts over."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = threading.Lock()
        self._capture = self._open()
        self._next = 0
        self._count = 0  # known after `scan`

    def scan(self) -> tuple[Array, list[str]]:
        """Each frame's time in seconds, which phones do not space evenly, and warnings."""
        capture = self._open()
        promised = int(capture.get(cv2.CAP_PROP_FRAME_COUNT))
        rate_hz = capture.get(cv2.CAP_PROP_FPS)
        times_ms = []
        while capture.grab():
            times_ms.append(capture.get(cv2.CAP_PROP_POS_MSEC))
        if not times_ms:
            raise InputError(f"{self.path}: holds no frame that OpenCV can decode")
        self._count = len(times_ms)
        warnings = []
        if len(times_ms) < 0.95 * promised:  # some containers only estimate their length
            warnings.append(
                f"{self.path}: {len(times_ms):,} of about {promised:,} frames can be decoded"
            )
        if np.all(np.diff(times_ms) > 0):
            return np.array(times_ms) / 1e3, warnings
        if not rate_hz > 0:
            raise InputError(f"{self.path}: gives neither frame times nor a frame rate")
        warnings.append(f"{self.path}: its frame times do not rise; assuming {rate_hz:g} a second")
        return np.arange(len(times_ms)) / rate_hz, warnings

    def __len__(self) -> int:
        return self._count

    def name(self, index: int) -> str:
        return str(self.path)

    def size(self, index: int) -> Size:
        return _frame_size(self._capture)

    def tags_deg(self) -> set[int]:
        return {round(self._capture.get(cv2.CAP_PROP_ORIENTATION_META) / 90) * 90 % 360}

    def sample(self) -> range:
        return range(1)

    def decode(self, index: int, grey: bool) -> Array | None:
        with self._lock:
            if index < self._next:
                self._capture, self._next = self._open(), 0
            for _ in range(self._next, index):
                self._capture.grab()
            decoded, frame = self._capture.read()
            self._next = index + 1
        if not decoded:
            return None
        return cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY) if grey else frame

    def _open(self) -> cv2.VideoCapture:
        capture = cv2.VideoCapture(str(self.path), cv2.CAP_FFMPEG)
        if not capture.isOpened():
            what = what_it_is(self.path) or "is cut short or damaged; copy it again"
            raise InputError(f"{self.path}: is not a video that OpenCV can decode: it {what}")
        capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, 0)
        check_pixel_limit(str(self.path), *_frame_size(capture))
        return capture


def _frame_size(capture: cv2.VideoCapture) -> Size:
    return int(capture.get(cv2.CAP_PROP_FRAME_WIDTH)), int(capture.get(cv2.CAP_PROP_FRAME_HEIGHT))
