"""Drives devices and an edge by a virtual clock, over modelled links.

Computing takes no virtual time, so a run depends on its seed and not on the machine.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import TYPE_CHECKING

from slam_device.device import Device
from slam_edge.serving.server import EdgeServer
from slam_edge.serving.worker import MapWorker
from testbed.runners.feed import Feed
from testbed.system.failures import describe_failure

if TYPE_CHECKING:
    from netem.sim import Connection


@dataclass
class SimulatedDevice:
    """A device with its frames and its connection to the edge."""

    device: Device
    feed: Feed
    connection: "Connection"
    cpu_s: float = 0.0
    finished: bool = False
    error: str | None = None

    @property
    def due_s(self) -> float:
        """When it next has something to do."""
        if self.finished:
            return math.inf
        window_s = self.device.uplink.next_window_s
        return min(self.feed.due_s(), window_s, self.connection.down.next_arrival_s())

    def act(self, now_s: float) -> list[bytes]:
        """Deal with the messages, the frame and the window that are due; returns what to send."""
        device, feed = self.device, self.feed
        for arrival in self.connection.down.receive(now_s):
            device.receive(arrival.payload, now_s)
        if feed.due_s() <= now_s:
            feed.track(feed.read(), now_s)
            while device.map(now_s):
                pass
            if feed.is_over:
                device.end_sequence(now_s)
        messages = device.send(now_s)
        self.finished = device.is_finished(now_s)
        return messages


class Simulation:
    """A device or a map that raises an error is marked as failed, and the others go on."""

    def __init__(self, devices: Sequence[SimulatedDevice], server: EdgeServer) -> None:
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
            *(worker.due_s for worker in self.server.workers if worker.failure is None),
            *(min(each.due_s, each.connection.up.next_arrival_s()) for each in self.devices),
        )

    def _serve(self) -> None:
        for index, each in enumerate(self.devices):
            for arrival in each.connection.up.receive(self.now_s):
                self.server.receive(b"%d" % index, arrival.payload, self.now_s)
        for worker in self.server.workers:
            if worker.failure is None and worker.due_s <= self.now_s:
                self._work(worker)
        for peer, message in self.server.send(self.now_s):
            self.devices[int(peer)].connection.down.send(self.now_s, message)

    def _work(self, worker: MapWorker) -> None:
        try:
            worker.work(self.now_s)
        except Exception as error:
            worker.failure = f"the edge's map failed: {describe_failure(error)}"

    def _act(self, each: SimulatedDevice) -> list[bytes]:
        started_s, messages = time.process_time(), []
        try:
            messages = each.act(self.now_s)
        except Exception as error:
            each.finished, each.error = True, describe_failure(error)
        each.cpu_s += time.process_time() - started_s
        return messages
