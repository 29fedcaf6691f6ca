"""Drives devices and an edge by a virtual clock, over modelled links and on modelled processors.

Nothing here depends on how long the host takes, so one seed gives one run.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate
from typing import TYPE_CHECKING

from netem.sim import Arrival, Connection, run_until_arrival
from slam_core.jobs import Job
from slam_core.work import count
from slam_device.device import Device
from slam_edge.serving.server import EdgeServer
from slam_edge.serving.worker import Worker
from testbed.runners.feed import Feed, Images
from testbed.runners.sim.machine import Machine
from testbed.system.failures import describe_failure

if TYPE_CHECKING:
    from testbed.runners.recording.device import DeviceRecorder

# The threads of `RealTimeDevice` and `RealTimeEdge`. Each job has one more.
_TRACKING, _MAPPING, _SOCKET = "tracking", "mapping", "socket"
_COMMON_MAP = "common map"  # one lock guards it, so its jobs take turns as if in one thread


@dataclass
class SimulatedDevice:
    """A device with its frames and its connection to the edge.

    Its own clock is 0 when the simulation's is `start_s`.
    """

    device: Device
    feed: Feed
    connection: Connection
    recorder: "DeviceRecorder | None" = None
    start_s: float = 0.0
    machine: Machine = field(default_factory=Machine)
    own_s: float = 0.0
    cpu_s: float = 0.0  # of the host
    finished: bool = False
    error: str | None = None

    def __post_init__(self) -> None:
        self.device.busy_s = lambda: self.machine.processor.busy_s / (self.machine.cpu or 1)
        self._images: Images | None = None  # of the frame that is to be tracked next
        self._may_map = self._sends_first = False
        self._outgoing: list[bytes] = []

    @property
    def due_s(self) -> float:
        """When it next has something to do."""
        if self.finished:
            return math.inf
        is_listening = self.machine.is_free(_MAPPING)
        return min(
            self.start_s + max(self._own_due_s, 0.0),
            self.connection.down.unread_since_s if is_listening else math.inf,
            self.machine.processor.next_done_s,
        )

    @property
    def _own_due_s(self) -> float:
        is_free = self.machine.is_free
        return min(
            self.feed.due_s() if is_free(_TRACKING) else math.inf,
            self.device.next_send_s if is_free(_MAPPING) else math.inf,
            *(job.due_s for job in self.device.jobs if is_free(job)),
        )

    def _set_own_clock(self, simulated_s: float) -> None:
        """Subtracting alone could round to just before what is due, which would then never be."""
        self.own_s = max(self.own_s, simulated_s - self.start_s)
        if self.start_s + (due_s := self._own_due_s) <= simulated_s:
            self.own_s = max(self.own_s, due_s)

    def act(self, simulated_s: float) -> list[bytes]:
        """End the steps whose time is up and start those that are due; returns what to send."""
        self._set_own_clock(simulated_s)
        device, machine = self.device, self.machine
        machine.processor.advance(simulated_s)
        if self._sends_first:
            self._send()
        if machine.is_free(_MAPPING) and (arrivals := self.connection.down.receive(simulated_s)):
            machine.run(_MAPPING, partial(self._receive, arrivals), self._after_receiving)
        self._track()
        self._map()
        for job in device.jobs:
            if machine.is_free(job) and job.due_s <= self.own_s:
                machine.run(job, partial(job.work, self.own_s), partial(self._after_job, job))
                self._map()
        self._send()
        self.finished = machine.is_free(_MAPPING) and device.is_finished(self.own_s)
        messages, self._outgoing = self._outgoing, []
        return messages

    def _receive(self, arrivals: list[Arrival]) -> None:
        for arrival in arrivals:
            _count_socket_work(arrival.payload)
            self.device.receive(arrival.payload, self.own_s, arrival.time_s - self.start_s)

    def _after_receiving(self, _: None) -> None:
        """A thread that is behind still sends between its other steps."""
        self._sends_first = True

    def _track(self) -> None:
        feed, machine = self.feed, self.machine
        self._take_frame()
        if machine.is_free(_TRACKING) and self._images and feed.due_s() <= self.own_s:
            images, self._images = self._images, None
            step = partial(feed.track, images, lambda: self.own_s)
            machine.run(_TRACKING, step, self._after_tracking)
            self._take_frame()

    def _take_frame(self) -> None:
        if self.machine.is_free(_TRACKING) and self._images is None and not self.feed.is_over:
            self.machine.run(_TRACKING, self._read_frame)

    def _read_frame(self) -> None:
        self._images = self.feed.take(lambda: self.own_s)
        count("frame_overhead")

    def _after_tracking(self, _: bool) -> None:
        self._may_map = True

    def _map(self) -> None:
        while self._may_map and self.machine.is_free(_MAPPING):
            self._may_map = False
            step = partial(self.device.map, self.own_s)
            self.machine.run(_MAPPING, step, partial(self._after_mapping, self.feed.is_over))

    def _after_mapping(self, was_over: bool, has_mapped: bool) -> None:
        self.device.end_step(self.own_s)
        self._may_map |= has_mapped
        self._sends_first = True
        if was_over and not has_mapped:
            self.device.end_sequence(self.own_s)

    def _after_job(self, job: Job, _: None) -> None:
        self._may_map = True
        if self.recorder is not None:
            self.recorder.after_work(job, self.own_s)

    def _send(self) -> None:
        if self.machine.is_free(_MAPPING):
            self._sends_first = False
            self.machine.run(_MAPPING, self._messages, self._after_sending)

    def _messages(self) -> list[bytes]:
        messages = self.device.send(self.own_s)
        for message in messages:
            _count_socket_work(message)
        return messages

    def _after_sending(self, messages: list[bytes]) -> None:
        self.device.end_step(self.own_s)
        self._outgoing += messages


def _count_socket_work(message: bytes) -> None:
    count("socket_message")
    count("socket_byte", len(message))


class SimulatedEdge:
    """The server in one thread, and a thread for each job of its workers.

    `after_work` is called each time a job has worked. A worker that raises an error is marked as
    failed, and the others go on.
    """

    def __init__(
        self,
        server: EdgeServer,
        after_work: Callable[[Worker, Job, float], None] = lambda *_: None,
        machine: Machine | None = None,
        has_common_map: bool = False,
    ) -> None:
        self.machine = machine or Machine()
        self.cpu_s = 0.0  # of the host
        self._has_common_map = has_common_map
        self._now_s = 0.0
        self.restart(server, after_work)

    def restart(
        self, server: EdgeServer, after_work: Callable[[Worker, Job, float], None] | None = None
    ) -> None:
        """Put another server in place. Unread messages and work under way are lost."""
        self.server = server
        if after_work is not None:
            self._after_work = after_work
        self.machine.abandon()
        self._unread: deque[tuple[bytes, bytes, float]] = deque()
        self._started_s: dict[Job, float] = {}

    @property
    def due_s(self) -> float:
        """When it next has something to do, if no message comes first."""
        is_free = self.machine.is_free
        return min(
            self.server.due_s,
            self.machine.processor.next_done_s,
            *(job.due_s for _, job, thread in self._jobs() if is_free(thread)),
        )

    def act(self, now_s: float, arrivals: list[tuple[bytes, bytes]]) -> list[tuple[bytes, bytes]]:
        """Take in messages, each after its peer, and work; returns those to send."""
        machine, self._now_s = self.machine, now_s
        machine.processor.advance(now_s)
        self._unread += [(peer, data, now_s) for peer, data in arrivals]
        while self._unread and machine.is_free(_SOCKET):
            peer, data, arrived_s = self._unread.popleft()
            machine.run(
                _SOCKET,
                partial(_count_serving, data),
                partial(self._receive, peer, data, arrived_s),
            )
        jobs = list(self._jobs())
        if self._has_common_map and machine.profile is not None:  # the longest wait goes first
            jobs.sort(key=lambda each: self._started_s.get(each[1], -math.inf))
        for worker, job, thread in jobs:
            if worker.failure is None and machine.is_free(thread) and job.due_s <= now_s:
                self._started_s[job] = now_s
                step = partial(self._unless_failed, worker, job.work)
                machine.run(thread, step, partial(self._after_job, worker, job))
        return self.server.send(now_s)

    def _receive(self, peer: bytes, data: bytes, arrived_s: float, _: None) -> None:
        self.server.receive(peer, data, self._now_s, unread_since_s=arrived_s)

    def _jobs(self) -> Iterator[tuple[Worker, Job, object]]:
        for worker in self.server.workers:
            for job in worker.jobs if worker.failure is None else ():
                is_common = self._has_common_map and job is worker.map
                yield worker, job, _COMMON_MAP if is_common else job

    def _after_job(self, worker: Worker, job: Job, _: None) -> None:
        self._unless_failed(worker, partial(self._after_work, worker, job))

    def _unless_failed(self, worker: Worker, action: Callable[[float], None]) -> None:
        try:
            if worker.failure is None:
                action(self._now_s)
        except Exception as error:
            worker.failure = f"the edge's map failed: {describe_failure(error)}"


def _count_serving(message: bytes) -> None:
    count("served_message")
    count("served_byte", len(message))


class Simulation:
    """A device that raises an error is marked as failed, and the others go on."""

    def __init__(
        self, devices: Sequence[SimulatedDevice], edge: EdgeServer | SimulatedEdge
    ) -> None:
        self.devices = devices
        self.edge = edge if isinstance(edge, SimulatedEdge) else SimulatedEdge(edge)
        self.now_s = 0.0

    @property
    def server(self) -> EdgeServer:
        """The edge's server. Setting it restarts the edge."""
        return self.edge.server

    @server.setter
    def server(self, server: EdgeServer) -> None:
        self.edge.restart(server)

    def run(self, goes_on: Callable[[], bool], until_s: float = math.inf) -> bool:
        """Step from event to event until all devices have finished, or `goes_on` says no.

        Returns True if it paused at `until_s` instead, and left later events for the next call.
        """
        devices = self.devices
        clocks = list(dict.fromkeys(each.connection.up.events for each in devices))
        # These change only when their owner acts or a message reaches it.
        edge_s, due_s = self.edge.due_s, [each.due_s for each in devices]
        while not all(each.finished for each in devices) and goes_on():
            next_s, senders = min(edge_s, min(due_s)), []
            if (arrived_s := run_until_arrival(clocks, min(next_s, until_s))) < math.inf:
                next_s = arrived_s
                for index, each in enumerate(devices):
                    if each.connection.up.unread_since_s < math.inf:
                        senders.append(index)
                    if each.connection.down.unread_since_s < math.inf:
                        due_s[index] = each.due_s
            if next_s > until_s:
                self.now_s = until_s
                return True
            self.now_s = now_s = max(self.now_s, next_s)
            if senders or edge_s <= now_s:
                self._serve(senders)
                edge_s = self.edge.due_s
            acting = [index for index, time_s in enumerate(due_s) if time_s <= now_s]
            self._send({index: self._act(devices[index]) for index in acting})
            for index in acting:
                due_s[index] = devices[index].due_s
        return False

    def _send(self, bursts: dict[int, list[bytes]]) -> None:
        """Bursts that start together mingle byte for byte, as they would at a shared bottleneck."""
        turns = [
            (sent_bytes, index, message)
            for index, burst in bursts.items()
            for sent_bytes, message in zip(accumulate(map(len, burst)), burst, strict=True)
        ]
        for _, index, message in sorted(turns):
            self.devices[index].connection.up.send(self.now_s, message)

    def _serve(self, senders: list[int]) -> None:
        """Give the edge what has arrived from these devices, and send its answers."""
        started_s = time.process_time()
        arrivals = [
            (b"%d" % index, arrival.payload)
            for index in senders
            for arrival in self.devices[index].connection.up.receive(self.now_s)
        ]
        outgoing = self.edge.act(self.now_s, arrivals)
        self.edge.cpu_s += time.process_time() - started_s
        for peer, message in outgoing:
            self.devices[int(peer)].connection.down.send(self.now_s, message)

    def _act(self, each: SimulatedDevice) -> list[bytes]:
        started_s, messages = time.process_time(), []
        try:
            messages = each.act(self.now_s)
            if each.recorder is not None:
                each.recorder.keep_up(each.own_s)
        except Exception as error:
            each.finished, each.error = True, describe_failure(error)
        each.cpu_s += time.process_time() - started_s
        return messages
