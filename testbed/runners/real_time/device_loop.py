"""Drives a device by the real clock: tracking in one thread, mapping and the uplink in another."""

import contextlib
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import zmq

from slam_core.jobs import Job
from slam_device.device import Device
from testbed.runners.feed import Feed
from testbed.runners.real_time.sockets import Inbox
from testbed.runners.real_time.worker_threads import JOIN_S, WorkerThreads
from testbed.system.interrupts import STOP_CHECK_S, Stop

_GIVING_WAY_S = 0.02  # at most, to a frame that is being tracked


class RealTimeDevice:
    """ZeroMQ moves the bytes in a thread of its own, and each of the device's jobs has one too."""

    def __init__(
        self, device: Device, feed: Feed, socket: zmq.Socket | None, start_s: float, stop: Stop
    ) -> None:
        self.is_still_optimising = False  # after `run`: a job did not end in time
        self._device = device
        self._feed = feed
        self._socket = socket
        self._start_s = start_s
        self._stop = stop
        self._inbox = Inbox(socket)
        self._between_frames = threading.Event()
        self._between_frames.set()
        self._tracking_is_over = False
        self._failed = False
        self._job_error: Exception | None = None

    def run(
        self, keep_up: Callable[[float], None], after_work: Callable[[Job, float], None]
    ) -> None:
        """Play the sequence and await the last correction. Raises what any thread raised.

        The thread that maps calls `keep_up` at each turn, and that of a job calls `after_work`.
        """

        def after(job: Job, has_worked: bool) -> None:
            if has_worked:
                self._inbox.wake()
            after_work(job, self._now_s())

        crew = WorkerThreads(self._device.jobs, self._now_s, after, self._note_job_error)
        try:
            with ThreadPoolExecutor(1, "mapping") as executor:
                mapping = executor.submit(self._unless_failed, self._map_and_talk, crew, keep_up)
                self._unless_failed(self._track)
                mapping.result()
        finally:
            crew.stop()
            self.is_still_optimising = not crew.join(time.monotonic() + JOIN_S)
            if not self.is_still_optimising:
                self._inbox.close()
        if self._job_error is not None:
            raise self._job_error

    def _note_job_error(self, error: Exception) -> None:
        self._job_error, self._failed = error, True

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
            images = feed.take(self._now_s)  # ahead of time: a camera delivers pixels, not files
            while (early_s := feed.due_s() - self._now_s()) > 0:
                if not self._is_running:
                    return
                time.sleep(min(early_s, STOP_CHECK_S))
            self._between_frames.clear()
            has_news = feed.track(images, self._now_s)
            self._between_frames.set()
            if has_news:
                self._inbox.wake()
        self._tracking_is_over = True
        self._inbox.wake()

    def _map_and_talk(self, crew: WorkerThreads, keep_up: Callable[[float], None]) -> None:
        device = self._device
        while self._is_running and not device.is_finished(self._now_s()):
            wait_s = min(device.next_send_s - self._now_s(), STOP_CHECK_S)
            for frames in self._inbox.messages(wait_s):
                unread_since_s = self._inbox.emptied_s - self._start_s
                device.receive(b"".join(frames), self._now_s(), unread_since_s)
            messages = device.send(self._now_s())
            device.end_step(self._now_s())
            for message in messages:
                assert self._socket is not None
                # A full queue is one more way to lose a chunk, which the stream then repeats.
                with contextlib.suppress(zmq.Again):
                    self._socket.send(message, zmq.NOBLOCK)
            was_over = self._tracking_is_over
            if device.map(self._now_s()):
                device.end_step(self._now_s())
                self._inbox.wake()
            elif was_over:
                device.end_sequence(self._now_s())
            crew.wake()
            # Windows open just as frames come, and writing files would take turns with tracking.
            self._between_frames.wait(_GIVING_WAY_S)
            keep_up(self._now_s())
