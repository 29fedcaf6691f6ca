"""Drives devices and an edge by a virtual clock, over modelled links.

Computing takes no virtual time, so a run depends on its seed and not on the machine.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import TYPE_CHECKING

from slam_core.jobs import Job
from slam_device.device import Device
from slam_edge.serving.server import EdgeServer
from slam_edge.serving.worker import Worker
from testbed.runners.feed import Feed
from testbed.system.failures import describe_failure

if TYPE_CHECKING:
    from netem.sim import Connection
    from testbed.runners.keeping.device import DeviceKeeper


@dataclass
class SimulatedDevice:
    """A device with its frames and its connection to the edge.

    Its own clock is 0 when the simulation's is `start_s`.
    """

    device: Device
    feed: Feed
    connection: "Connection"
    keeper: "DeviceKeeper | None" = None
    start_s: float = 0.0
    own_s: float = 0.0
    cpu_s: float = 0.0
    finished: bool = False
    error: str | None = None

    @property
    def due_s(self) -> float:
        """When it next has something to do."""
        if self.finished:
            return math.inf
        return min(self.start_s + max(self._own_due_s, 0.0), self.connection.down.next_arrival_s())

    @property
    def _own_due_s(self) -> float:
        jobs_s = (job.due_s for job in self.device.jobs)
        return min(self.feed.due_s(), self.device.next_send_s, *jobs_s)

    def _set_own_clock(self, simulated_s: float) -> None:
        """Subtracting alone could round to just before what is due, which would then never be."""
        self.own_s = max(self.own_s, simulated_s - self.start_s)
        if self.start_s + (due_s := self._own_due_s) <= simulated_s:
            self.own_s = max(self.own_s, due_s)

    def act(self, simulated_s: float) -> list[bytes]:
        """Deal with the messages, the frame and the window that are due; returns what to send."""
        self._set_own_clock(simulated_s)
        device, feed, now_s = self.device, self.feed, self.own_s
        for arrival in self.connection.down.receive(simulated_s):
            device.receive(arrival.payload, now_s)
        if feed.due_s() <= now_s:
            feed.track(feed.read(), now_s)
            while device.map(now_s):
                pass
            if feed.is_over:
                device.end_sequence(now_s)
        for job in device.jobs:
            if job.due_s <= now_s:
                job.work(now_s)
                device.map(now_s)
                if self.keeper is not None:
                    self.keeper.after_work(job, now_s)
        messages = device.send(now_s)
        self.finished = device.is_finished(now_s)
        return messages


class Simulation:
    """A device or a map that raises an error is marked as failed, and the others go on.

    `after_work` is called each time a job of one of the edge's workers has worked.
    """

    def __init__(
        self,
        devices: Sequence[SimulatedDevice],
        server: EdgeServer,
        after_work: Callable[[Worker, Job, float], None] = lambda *_: None,
    ) -> None:
        self._after_work = after_work
        self.devices = devices
        self.server = server
        self.now_s = 0.0
        self.edge_cpu_s = 0.0

    def run(self, goes_on: Callable[[], bool]) -> None:
        """Step from event to event until all devices have finished, or `goes_on` says no."""
        while not all(each.finished for each in self.devices) and goes_on():
            self.now_s = max(self.now_s, self._next_event_s())
            started_s = time.process_time()
            self._serve()
            self.edge_cpu_s += time.process_time() - started_s
            self._send(
                [self._act(each) if each.due_s <= self.now_s else [] for each in self.devices]
            )

    def _send(self, bursts: list[list[bytes]]) -> None:
        """Bursts that start together mingle byte for byte, as they would at a shared bottleneck."""
        turns = [
            (sent_bytes, index, message)
            for index, burst in enumerate(bursts)
            for sent_bytes, message in zip(accumulate(map(len, burst)), burst, strict=True)
        ]
        for _, index, message in sorted(turns):
            self.devices[index].connection.up.send(self.now_s, message)

    def _next_event_s(self) -> float:
        return min(
            self.server.due_s,
            *(job.due_s for _, job in self._jobs()),
            *(min(each.due_s, each.connection.up.next_arrival_s()) for each in self.devices),
        )

    def _serve(self) -> None:
        for index, each in enumerate(self.devices):
            for arrival in each.connection.up.receive(self.now_s):
                self.server.receive(b"%d" % index, arrival.payload, self.now_s)
        for worker, job in self._jobs():
            if job.due_s <= self.now_s:
                self._work(worker, job)
        for peer, message in self.server.send(self.now_s):
            self.devices[int(peer)].connection.down.send(self.now_s, message)

    def _jobs(self) -> Iterator[tuple[Worker, Job]]:
        for worker in self.server.workers:
            yield from ((worker, job) for job in worker.jobs if worker.failure is None)

    def _work(self, worker: Worker, job: Job) -> None:
        try:
            job.work(self.now_s)
            self._after_work(worker, job, self.now_s)
        except Exception as error:
            worker.failure = f"the edge's map failed: {describe_failure(error)}"

    def _act(self, each: SimulatedDevice) -> list[bytes]:
        started_s, messages = time.process_time(), []
        try:
            messages = each.act(self.now_s)
            if each.keeper is not None:
                each.keeper.keep_up(each.own_s)
        except Exception as error:
            each.finished, each.error = True, describe_failure(error)
        each.cpu_s += time.process_time() - started_s
        return messages
