"""Drives the edge by the real clock: the socket in one thread, and a thread for each job."""

import contextlib
import secrets
import time
from collections.abc import Callable

import zmq

from slam_core.errors import MessageError
from slam_core.jobs import Job
from slam_edge.serving.server import EdgeServer, MakeWorker
from slam_edge.serving.worker import Worker
from testbed.runners.real_time.crew import JOIN_S, Crew
from testbed.runners.real_time.sockets import Inbox
from testbed.system.failures import describe_failure
from testbed.system.interrupts import STOP_CHECK_S, Stop


class RealTimeEdge:
    """With a thread for each job, one device's loop closure holds up nothing else.

    A job's thread calls `after` each time it has woken.
    """

    def __init__(
        self,
        socket: zmq.Socket,
        make_worker: MakeWorker,
        after: Callable[[Worker, Job, float], None],
        stop: Stop,
    ) -> None:
        self.server = EdgeServer(secrets.randbelow(2**62) + 1, make_worker)
        self._socket = socket
        self._after = after
        self._stop = stop
        self._inbox = Inbox(socket)
        self._crews: list[Crew] = []

    def run(self) -> None:
        """Serve until stopped. A worker that is still busy after that is marked as failed."""
        try:
            while not self._stop.requested:
                self._exchange()
        finally:
            deadline_s, are_idle = time.monotonic() + JOIN_S, True
            for crew in self._crews:
                crew.stop()
            for worker, crew in zip(self.server.workers, self._crews, strict=False):
                if not crew.join(deadline_s):
                    worker.failure = f"still optimising {JOIN_S:.0f} s after the edge was stopped"
                    are_idle = False
            if are_idle:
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
        self._crews += map(self._crew_for, self.server.workers[len(self._crews) :])
        for crew in self._crews:
            crew.wake()

    def _crew_for(self, worker: Worker) -> Crew:
        def after(job: Job, has_worked: bool) -> None:
            if has_worked and worker.outbox:
                self._inbox.wake()
            self._after(worker, job, time.monotonic())

        def fail(error: Exception) -> None:
            worker.failure = f"the edge's map failed: {describe_failure(error)}"

        return Crew(worker.jobs, time.monotonic, after, fail)
