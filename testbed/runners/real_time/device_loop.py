"""Drives a device by the real clock: its caller tracks, and a thread maps and uploads."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import zmq

from slam_core.jobs import Job
from slam_device.device import Device
from testbed.runners.feed import Feed, Frame, Intake, is_news
from testbed.runners.real_time.sockets import Inbox
from testbed.runners.real_time.worker_threads import JOIN_S, WorkerThreads
from testbed.system.interrupts import STOP_CHECK_S, Stop

if TYPE_CHECKING:
    from slam_device.slam import Tracked
    from slam_device.uplink.records import FrameUpload

_GIVING_WAY_S = 0.02  # at most, to a frame that is being tracked


class RealTimeDevice:
    """ZeroMQ moves the bytes in a thread of its own, and each of the device's jobs has one too."""

    def __init__(
        self, device: Device, intake: Intake, socket: zmq.Socket | None, start_s: float, stop: Stop
    ) -> None:
        self.start_s = start_s  # by `time.monotonic`, when the run's clock is 0
        self.error: Exception | None = None  # the first that any thread raised
        self.is_still_optimising = False  # at the end: a job did not end in time
        self.awaits_absent_edge = True  # at the end, one that has never answered
        self.map_lock = threading.Lock()  # lets another thread act in place of the mapping thread
        self._device = device
        self._intake = intake
        self._socket = socket
        self._stop = stop
        self._inbox = Inbox(socket)
        self._between_frames = threading.Event()
        self._between_frames.set()
        # Waking the mapping thread releases the GIL. This makes that thread hand it straight back.
        self._waking = threading.Lock()
        self._is_abandoned = False

    @property
    def is_running(self) -> bool:
        """False once it was told to stop, or any thread has failed."""
        return not (self._stop.requested or self._is_abandoned or self.error)

    def now_s(self) -> float:
        """The run's clock."""
        return time.monotonic() - self.start_s

    def is_finished(self) -> bool:
        """Whether the last correction has come, or is no longer worth waiting for."""
        uplink = self._device.uplink
        is_unheard = uplink is not None and uplink.closed_s is not None and uplink.epoch == 0
        return self._device.is_finished(self.now_s()) or (
            is_unheard and not self.awaits_absent_edge
        )

    @contextlib.contextmanager
    def running(
        self, keep_up: Callable[[float], None], after_work: Callable[[Job, float], None]
    ) -> Iterator[None]:
        """Call `track` in the block. Its end awaits the last correction, and raises `error`.

        The thread that maps calls `keep_up` at each turn, and that of a job calls `after_work`.
        """

        def after(job: Job, has_worked: bool) -> None:
            if has_worked:
                self._inbox.wake()
            after_work(job, self.now_s())

        def map_and_talk() -> None:
            try:
                while self.is_running and not self.is_finished():
                    self._take_turn(workers, keep_up)
            except Exception as error:
                self._fail(error)
            finally:
                has_ended.set()

        has_ended = threading.Event()  # unlike `Thread.join`, its wait survives Ctrl-C
        workers = WorkerThreads(self._device.jobs, self.now_s, after, self._fail)
        threading.Thread(target=map_and_talk, name="mapping", daemon=True).start()
        try:
            yield
            if self.is_running:
                self._intake.count = len(self._intake.records)
            self._inbox.wake()
            with contextlib.suppress(KeyboardInterrupt):  # It ends the wait, and loses nothing.
                has_ended.wait()
        finally:
            self._is_abandoned = True
            has_ended.wait()
            workers.stop()
            self.is_still_optimising = not workers.join(time.monotonic() + JOIN_S)
            if not self.is_still_optimising:
                self._inbox.close()
        if self.error is not None:
            raise self.error

    def track(self, frame: Frame) -> "Tracked | FrameUpload | None":
        """Track a frame in this thread. It waits for no other; an error goes to `error`."""
        self._between_frames.clear()
        try:
            answer = self._intake.push(frame, self.now_s)
            if is_news(answer):
                with self._waking:
                    self._inbox.wake()
            return answer
        except Exception as error:
            self._fail(error)
            return None
        finally:
            self._between_frames.set()

    def _fail(self, error: Exception) -> None:
        self.error = self.error or error

    def _take_turn(self, workers: WorkerThreads, keep_up: Callable[[float], None]) -> None:
        device = self._device
        messages = self._inbox.messages(min(device.next_send_s - self.now_s(), STOP_CHECK_S))
        for frames in messages:
            unread_since_s = self._inbox.emptied_s - self.start_s
            with self.map_lock:
                device.receive(b"".join(frames), self.now_s(), unread_since_s)
        with self._waking:
            pass
        with self.map_lock:
            self._send()
            was_over = self._intake.is_over
            if device.map(self.now_s()):
                device.end_step(self.now_s())
                self._inbox.wake()
            elif was_over:
                device.end_sequence(self.now_s())
        workers.wake()
        # Windows open just as frames come, and writing files would take turns with tracking.
        self._between_frames.wait(_GIVING_WAY_S)
        with self.map_lock:
            keep_up(self.now_s())

    def _send(self) -> None:
        messages = self._device.send(self.now_s())
        self._device.end_step(self.now_s())
        for message in messages:
            assert self._socket is not None
            # A full queue is one more way to lose a chunk, which the stream then repeats.
            with contextlib.suppress(zmq.Again):
                self._socket.send(message, zmq.NOBLOCK)


def play(feed: Feed, loop: RealTimeDevice) -> None:
    """Give a running device each frame of its sequence when that is due."""
    while not feed.is_over and loop.is_running:
        images = feed.take(loop.now_s)  # ahead of time: a camera delivers pixels, not files
        while (early_s := feed.due_s() - loop.now_s()) > 0:
            if not loop.is_running:
                return
            time.sleep(min(early_s, STOP_CHECK_S))
        loop.track(feed.frame_of(images))
