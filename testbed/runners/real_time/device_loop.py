"""Drives a device by the real clock: tracking in one thread, mapping and the uplink in another."""

import contextlib
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import zmq

from slam_device.device import Device
from testbed.runners.feed import Feed
from testbed.runners.real_time.sockets import Inbox
from testbed.system.interrupts import STOP_CHECK_S, Stop

# Like a camera driver, the feed holds this many frames for a tracker that is behind, and then
# drops the oldest.
CAMERA_BUFFER_FRAMES = 4

_PROGRESS_INTERVAL_S = 0.5


class RealTimeDevice:
    """ZeroMQ moves the bytes in a third thread of its own, so none of them waits for another."""

    def __init__(
        self, device: Device, feed: Feed, socket: zmq.Socket, start_s: float, stop: Stop
    ) -> None:
        self._device = device
        self._feed = feed
        self._socket = socket
        self._start_s = start_s
        self._stop = stop
        self._inbox = Inbox(socket)
        self._tracking_is_over = False
        self._failed = False

    def run(self, show_progress: Callable[[], None]) -> None:
        """Play the sequence and await the last correction. Raises what either thread raised."""
        with contextlib.closing(self._inbox), ThreadPoolExecutor(1, "mapping") as executor:
            mapping = executor.submit(self._unless_failed, self._map_and_talk, show_progress)
            self._unless_failed(self._track)
            mapping.result()

    def _unless_failed(self, loop: Callable[..., None], *arguments: object) -> None:
        try:
            loop(*arguments)
        except BaseException:
            self._failed = True
            raise

    @property
    def _is_running(self) -> bool:
        return not (self._stop.requested or self._failed)

    def _now_s(self) -> float:
        return time.monotonic() - self._start_s

    def _track(self) -> None:
        feed = self._feed
        while not feed.is_over and self._is_running:
            if feed.due_s(ahead=CAMERA_BUFFER_FRAMES) <= self._now_s():
                feed.drop()
                continue
            image = feed.read()  # ahead of time: a camera delivers pixels, not files
            while (early_s := feed.due_s() - self._now_s()) > 0:
                if not self._is_running:
                    return
                time.sleep(min(early_s, STOP_CHECK_S))
            if feed.track(image, self._now_s()).keyframe_id is not None:
                self._inbox.wake()
        self._tracking_is_over = True
        self._inbox.wake()

    def _map_and_talk(self, show_progress: Callable[[], None]) -> None:
        device, shown_s = self._device, 0.0
        while self._is_running and not device.is_finished(self._now_s()):
            wait_s = min(device.uplink.next_window_s - self._now_s(), STOP_CHECK_S)
            for frames in self._inbox.messages(wait_s):
                device.receive(b"".join(frames), self._now_s())
            for message in device.send(self._now_s()):
                # A full queue is one more way to lose a piece, which the stream then repeats.
                with contextlib.suppress(zmq.Again):
                    self._socket.send(message, zmq.NOBLOCK)
            was_over = self._tracking_is_over
            if device.map(self._now_s()):
                self._inbox.wake()
            elif was_over:
                device.end_sequence(self._now_s())
            if self._now_s() >= shown_s + _PROGRESS_INTERVAL_S:
                shown_s = self._now_s()
                show_progress()
