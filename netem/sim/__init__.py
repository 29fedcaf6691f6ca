"""The link on a virtual clock: TCP connections, packet by packet, over the path's two channels."""

import math
import random
from collections import deque
from collections.abc import Callable, Sequence, Sized
from typing import Any, NamedTuple

from netem.channel import Channel
from netem.errors import SettingError
from netem.link import Direction, LinkSecond, LinkSettings
from netem.sim.congestion import CONTROLS
from netem.sim.endpoint import Endpoint, Packet
from netem.sim.events import Events, Timer

__all__ = ["Arrival", "Connection", "SimLink", "Stream", "check_modelled", "run_until_arrival"]


class Arrival(NamedTuple):
    """A message, and when its last byte arrived."""

    time_s: float
    payload: Any


class Stream:
    """Messages in one direction of a connection. Calls must come in the order of their times."""

    def __init__(self, events: Events, source: Endpoint) -> None:
        self.events, self.sender = events, source.sender
        self._written_bytes = 0
        self._under_way: deque[tuple[int, Sized]] = deque()  # each after the offset of its end
        self._arrivals: deque[Arrival] = deque()
        source.peer.on_data = self._deliver

    def send(self, now_s: float, payload: Sized) -> None:
        """Queue a message behind the earlier ones."""
        self.events.advance(now_s)
        size_bytes = max(len(payload), 1)
        self._written_bytes += size_bytes
        self._under_way.append((self._written_bytes, payload))
        self.sender.write(size_bytes)

    def receive(self, now_s: float) -> list[Arrival]:
        """The messages that have arrived, each once, after running the link up to `now_s`."""
        self.events.advance(now_s)
        arrived = list(self._arrivals)
        self._arrivals.clear()
        return arrived

    @property
    def unread_since_s(self) -> float:
        """When the oldest message that waits to be received arrived; infinity if none waits."""
        return self._arrivals[0].time_s if self._arrivals else math.inf

    def _deliver(self, received_bytes: int) -> None:
        while self._under_way and self._under_way[0][0] <= received_bytes:
            self._arrivals.append(Arrival(self.events.now_s, self._under_way.popleft()[1]))
            self.events.is_paused = True


class Connection(NamedTuple):
    """The two directions of one device's connection to the edge."""

    up: Stream
    down: Stream


class _Route:
    """Runs a channel on the link's clock, and hands each packet that arrives to its action."""

    def __init__(self, events: Events, direction: Direction, rng: random.Random) -> None:
        self.channel: Channel[tuple[Callable[[Packet], None], Packet]] = Channel(direction, rng)
        self._events, self._timer = events, Timer(events)

    def send(self, size_bytes: int, action: Callable[[Packet], None], packet: Packet) -> None:
        self.channel.send(self._events.now_s, size_bytes, (action, packet))
        self._timer.set(self.channel.next_event_s, self.deliver)

    def deliver(self) -> None:
        for _, (action, packet) in self.channel.receive(self._events.now_s):
            action(packet)
        self._timer.set(self.channel.next_event_s, self.deliver)


def check_modelled(settings: LinkSettings) -> None:
    """Refuse a link on which the model is known not to match the kernel."""
    if settings.cross_traffic and (settings.congestion, settings.queue) == ("bbr", "codel"):
        raise SettingError(
            "sim does not match the kernel where BBR flows compete in a CoDel queue; use"
            " --network mininet, or change --congestion bbr, --queue codel or --cross-traffic"
        )


class SimLink:
    """One link, shared by its cross traffic and every connection. One seed gives one behaviour."""

    def __init__(self, settings: LinkSettings, seed: int = 0) -> None:
        check_modelled(settings)
        self.settings = settings
        self._events = Events()
        self._rng = random.Random(f"hosts {seed}")
        self._up = _Route(self._events, settings.up, random.Random(f"up {seed}"))
        self._down = _Route(self._events, settings.down, random.Random(f"down {seed}"))
        for _ in range(settings.cross_traffic):
            self._events.at(0, self._endpoints()[0].sender.write, math.inf)

    def connect(self) -> Connection:
        """A connection whose handshake was over before time 0, as under Mininet."""
        device, edge = self._endpoints()
        return Connection(Stream(self._events, device), Stream(self._events, edge))

    def record(self, until_s: float) -> list[LinkSecond]:
        """The uplink's whole seconds up to `until_s`."""
        self._events.advance(until_s)
        self._up.deliver()
        served = dict(enumerate(self._up.channel.served_bytes))
        bits_between = self.settings.uplink.bits_between
        return [
            LinkSecond(float(second), bits_between(second, second + 1), 8.0 * served.get(second, 0))
            for second in range(math.floor(until_s))
        ]

    def _endpoints(self) -> tuple[Endpoint, Endpoint]:
        settings, events = self.settings, self._events
        rtt_s = (settings.up.delay_ms.at(0) + settings.down.delay_ms.at(0)) / 1e3
        device, edge = (
            Endpoint(events, route.send, CONTROLS[settings.congestion], rtt_s, self._rng)
            for route in (self._up, self._down)
        )
        device.peer, edge.peer = edge, device
        return device, edge


def run_until_arrival(clocks: Sequence[Events], until_s: float) -> float:
    """Run links side by side to the next arrival of a message; infinity if none by `until_s`."""
    arrived_s = math.inf
    while True:
        times_s = [clock.next_s for clock in clocks]
        if (first_s := min(times_s)) > until_s or first_s == math.inf:
            return arrived_s
        clock = clocks[times_s.index(first_s)]
        times_s.remove(first_s)
        clock.run(min([until_s, *times_s]))
        if clock.is_paused:
            arrived_s = until_s = clock.now_s
