"""Drives the edge by the real clock: the socket in one thread, and a thread for each map."""

import contextlib
import secrets
import threading
import time
from collections.abc import Callable

import zmq

from slam_core.errors import MessageError
from slam_edge.serving.server import EdgeServer
from slam_edge.serving.worker import MapWorker
from testbed.runners.real_time.sockets import Inbox
from testbed.system.failures import describe_failure
from testbed.system.interrupts import STOP_CHECK_S, Stop

# How long a stopping edge waits for optimisations that are under way.
_JOIN_S = 30.0


class RealTimeEdge:
    """With a thread each, one device's loop closure does not hold up the others' maps.

    `save` is called once for each worker, in its thread, when it finishes or the edge stops.
    """

    def __init__(
        self,
        socket: zmq.Socket,
        make_worker: Callable[[str, bytes], MapWorker],
        save: Callable[[MapWorker], None],
        stop: Stop,
    ) -> None:
        self.server = EdgeServer(secrets.randbelow(2**62) + 1, make_worker)
        self._socket = socket
        self._save = save
        self._stop = stop
        self._inbox = Inbox(socket)
        self._workers: list[tuple[MapWorker, threading.Event, threading.Thread]] = []

    def run(self) -> None:
        """Serve until stopped."""
        try:
            while not self._stop.requested:
                self._exchange()
        finally:
            self._stop.requested = True
            deadline_s = time.monotonic() + _JOIN_S
            for _, wake, _ in self._workers:
                wake.set()
            for worker, _, thread in self._workers:
                thread.join(max(0.0, deadline_s - time.monotonic()))
                if thread.is_alive():
                    worker.failure = f"still optimising {_JOIN_S:.0f} s after the edge was stopped"
            if not any(thread.is_alive() for _, _, thread in self._workers):
                self._inbox.close()

    def _exchange(self) -> None:
        server = self.server
        for peer, *frames in self._inbox.messages(
            min(server.due_s - time.monotonic(), STOP_CHECK_S)
        ):
            if len(frames) == 1:
                server.receive(peer, frames[0], time.monotonic())
            else:
                server.refuse(MessageError("a message must be one frame"))
        outgoing = server.send(time.monotonic())
        for message in outgoing:
            with contextlib.suppress(zmq.Again):
                self._socket.send_multipart(message, zmq.NOBLOCK)
        # Not sooner: work begun in the middle of a burst would blur its arrival times.
        if outgoing:
            self._wake_workers()

    def _wake_workers(self) -> None:
        for worker in self.server.workers[len(self._workers) :]:
            wake = threading.Event()
            thread = threading.Thread(target=self._work, args=(worker, wake), daemon=True)
            self._workers.append((worker, wake, thread))
            thread.start()
        for worker, wake, _ in self._workers:
            if worker.due_s <= time.monotonic() + STOP_CHECK_S:
                wake.set()

    def _work(self, worker: MapWorker, wake: threading.Event) -> None:
        try:
            while not (worker.finished or self._stop.requested):
                wake.wait(max(0.0, min(worker.due_s - time.monotonic(), STOP_CHECK_S)))
                wake.clear()
                worker.work(time.monotonic())
                if worker.outbox:
                    self._inbox.wake()
            self._save(worker)
        except Exception as error:  # One device's map must not take the others down.
            worker.failure = f"the edge's map failed: {describe_failure(error)}"
