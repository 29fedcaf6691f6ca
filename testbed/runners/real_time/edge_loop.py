"""Drives the edge by the real clock.

The socket has one thread, which waits for no optimisation and no save. Each job of each device has
a thread, and one more saves and releases the devices that have gone.
"""

import contextlib
import os
import secrets
import threading
import time
from collections import deque
from pathlib import Path
from typing import Any

import psutil
import zmq

from slam_core.errors import MessageError
from slam_core.jobs import Job
from slam_edge.serving.server import Caller, EdgeServer, Session
from slam_edge.serving.worker import Worker
from testbed.errors import RunError
from testbed.results.folder import write_json
from testbed.runners.real_time.edge_status import RefusalLog
from testbed.runners.real_time.keys import KeyRing
from testbed.runners.real_time.sockets import Inbox
from testbed.runners.real_time.worker_threads import JOIN_S, WorkerThreads
from testbed.runners.recording.edge import EdgeRecorder
from testbed.system.failures import describe_failure
from testbed.system.interrupts import STOP_CHECK_S, Stop
from testbed.system.progress import say
from testbed.system.usage import Usage, return_free_memory

_STATUS_INTERVAL_S = 1.0


class RealTimeEdge:
    """With a thread for each job, one device's loop closure holds up nothing else."""

    def __init__(
        self,
        socket: zmq.Socket,
        recorder: EdgeRecorder,
        stop: Stop,
        *,
        idle_timeout_s: float,
        refusals: RefusalLog,
        keys: KeyRing | None = None,
        status_file: Path | None = None,
    ) -> None:
        self.server = EdgeServer(
            secrets.randbelow(2**62) + 1,
            recorder.make,
            idle_timeout_s=idle_timeout_s,
            admits=keys.admits if keys else lambda key: True,
            on_refusal=lambda who, reason: refusals.note(self._key_name(who), who.address, reason),
        )
        self.usage: Usage | None = None  # since the first device came
        self._socket = socket
        self._recorder = recorder
        self._stop = stop
        self._refusals = refusals
        self._keys = keys
        self._status_file = status_file
        self._inbox = Inbox(socket)
        self._crews: dict[Worker, WorkerThreads] = {}
        self._stopping: deque[tuple[Worker, WorkerThreads]] = deque()  # for the housekeeping thread
        self._released: deque[Worker] = deque()  # and back from it
        self._statuses: deque[dict[str, Any]] = deque(maxlen=1)  # for it to write
        self._released_count = 0
        self._has_garbage = False
        self._started_s = self._expiry_due_s = self._status_due_s = time.monotonic()

    def run(self) -> None:
        """Serve until stopped. A worker that is still busy after that is marked as failed."""
        done = threading.Event()
        housekeeping = threading.Thread(target=self._keep_house, args=[done], daemon=True)
        housekeeping.start()
        try:
            while not self._stop.requested:
                self._exchange()
                self._expire(time.monotonic())
        finally:
            done.set()
            deadline_s, are_idle = time.monotonic() + JOIN_S, True
            for crew in self._crews.values():
                crew.stop()
            for worker, crew in self._crews.items():
                if not crew.join(deadline_s):
                    worker.failure = f"still optimising {JOIN_S:.0f} s after the edge was stopped"
                    are_idle = False
            housekeeping.join(None if are_idle else STOP_CHECK_S)
            if self._status_file is not None:
                with contextlib.suppress(OSError):
                    self._status_file.unlink()
            if are_idle:
                self._inbox.close()

    def _exchange(self) -> None:
        server = self.server
        for peer, *frames in self._inbox.frames(min(server.due_s - time.monotonic(), STOP_CHECK_S)):
            if len(frames) == 1:
                now_s, caller = time.monotonic(), self._caller_of(frames[0])
                server.receive(peer.bytes, frames[0].bytes, now_s, caller, self._inbox.emptied_s)
            else:
                server.refuse(MessageError("a message must be one frame"))
        outgoing = server.send(time.monotonic())
        for message in outgoing:
            with contextlib.suppress(zmq.Again):
                self._socket.send_multipart(message, zmq.NOBLOCK)
        # Not sooner: work begun in the middle of a burst would blur its arrival times.
        if outgoing:
            for worker in server.workers:
                self._crew_of(worker).wake()

    def _caller_of(self, frame: zmq.Frame) -> Caller:
        key = address = ""
        with contextlib.suppress(zmq.ZMQError):  # An edge with keys refuses an empty one.
            key = str(frame.get("User-Id")) if self._keys else ""  # type: ignore[arg-type]
            address = str(frame.get("Peer-Address"))  # type: ignore[arg-type]
        return Caller(key, address)

    def _key_name(self, caller: Caller) -> str:
        return self._keys.name_of(caller.key) if self._keys else ""

    def _crew_of(self, worker: Worker) -> WorkerThreads:
        return self._crews.get(worker) or self._start_crew(worker)

    def _start_crew(self, worker: Worker) -> WorkerThreads:
        def after(job: Job, has_worked: bool) -> None:
            if has_worked and worker.outbox:
                self._inbox.wake()
            self._recorder.keep_up(worker, job, time.monotonic())

        def fail(error: Exception) -> None:
            worker.failure = f"the edge's map failed: {describe_failure(error)}"

        self.usage = self.usage or Usage()
        self._crews[worker] = WorkerThreads(worker.jobs, time.monotonic, after, fail)
        return self._crews[worker]

    def _expire(self, now_s: float) -> None:
        """Hand expired workers to the housekeeping thread, and forget those that it has saved."""
        if now_s < self._expiry_due_s:
            return
        self._expiry_due_s = now_s + STOP_CHECK_S / 2
        while self._released:
            self.server.forget(self._released[0])
            del self._crews[self._released.popleft()]
            self._released_count += 1
            self._has_garbage = True
        for worker in self.server.expire(now_s):
            (crew := self._crew_of(worker)).stop()
            self._stopping.append((worker, crew))
        if self._status_file is not None and now_s >= self._status_due_s:
            self._status_due_s = now_s + _STATUS_INTERVAL_S
            self._statuses.append(self._status(now_s))

    def _keep_house(self, done: threading.Event) -> None:
        while not done.wait(STOP_CHECK_S):
            try:
                for _ in range(len(self._stopping)):
                    self._release_if_stopped(*self._stopping.popleft())
                    self._write_status()
                self._recorder.retry(time.monotonic())
                if self._has_garbage:
                    self._has_garbage = False
                    return_free_memory()
                self._write_status()
            except Exception as error:  # The other devices must still be released.
                say(f"warning: {describe_failure(error)}")

    def _release_if_stopped(self, worker: Worker, crew: WorkerThreads) -> None:
        if not crew.join(0.0):
            self._stopping.append((worker, crew))
            return
        try:
            self._recorder.release(worker, time.monotonic())
        finally:
            self._released.append(worker)

    def _write_status(self) -> None:
        if self._statuses and self._status_file is not None:
            with contextlib.suppress(RunError):  # On a full disk the reader is told its age.
                write_json(self._status_file, self._statuses.pop())

    def _status(self, now_s: float) -> dict[str, Any]:
        sessions = self.server.sessions.values()
        return {
            "format": 1,
            "written_unix_s": time.time(),
            "pid": os.getpid(),
            "listening": self._socket.getsockopt_string(zmq.LAST_ENDPOINT),
            "uptime_s": now_s - self._started_s,
            "cpu_s": time.process_time(),
            "rss_mb": psutil.Process().memory_info().rss / 2**20,
            "released": self._released_count,
            "turned_away": self._refusals.count,
            "unsaved": self._recorder.unsaved,
            "devices": [
                self._describe(each, each.worker, now_s) for each in sessions if each.worker
            ],
        }

    def _describe(self, session: Session, worker: Worker, now_s: float) -> dict[str, Any]:
        slam, crew = worker.map.slam, self._crews.get(worker)
        slam_map, keyframes = slam.atlas.slam_map, len(slam.keyframe_ids())
        map_bytes = sum(getattr(each, "nbytes", 0) for each in list(vars(slam_map).values()))
        state = "finished" if worker.finished else "active"
        return {
            "name": worker.name,
            "state": "releasing" if session.is_expired else state,
            "key": self._key_name(session.caller),
            "address": session.caller.address,
            "connected_s": now_s - session.opened_s,
            "silent_s": now_s - session.heard_s,
            "keyframes": keyframes,
            "map_mb": map_bytes * keyframes / max(slam_map.keyframe_count, 1) / 2**20,
            "cpu_s": crew.cpu_s if crew else 0.0,
            "received_bytes": session.received_bytes,
            "sent_bytes": session.sent_bytes,
        }
