"""The packet-level link: a process that carries frames one way, through a `Channel`.

It reads its job and then the start time, pickled, from standard input. After each second it
appends to a file the bytes served so far, the packets delivered, and how many of those were late.

A frame is queued at the kernel's time stamp, however late it is read, and order is kept. So while
frames are under way the process only wakes for the oldest, and a late wake-up delays what was due
then, but costs no rate.
"""

import errno
import gc
import math
import os
import pickle
import random
import select
import socket
import sys
import time

from netem.channel import Channel
from netem.emulated import timestamps
from netem.link import EARLY_S, Direction
from netem.processes import raise_priority, sleep_until

TOLERANCE_S = 0.002
# Up to this rate, 95 % of a full link's packets were within the tolerance on the reference machine.
MAX_EXACT_BPS = 200e6

_IPV4 = 0x0800
_FRAMES_A_TURN = 64  # read before the next are delivered
_LONGEST_SLEEP_S = 0.005  # so that frames do not pile up in the socket during an outage
_PRIORITY = 2  # above the probes that measure it


class PacketLink:
    """One direction, between two interfaces."""

    def __init__(self, source: str, target: str, direction: Direction, seed: str) -> None:
        self._inlet = timestamps.enable(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
        self._inlet.bind((source, _IPV4))
        self._inlet.setblocking(False)
        self._outlet = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
        self._outlet.bind((target, 0))
        self._direction, self._seed = direction, seed
        self._delivered = self._late = 0
        self._reset(time.monotonic() + 1e7, f"{seed} before")

    def wait_for_start(self) -> float:
        """Delay and drop as at time 0, at any rate, until standard input gives the start."""
        while not select.select([sys.stdin], [], [], 0)[0]:
            self._turn([self._inlet.fileno(), sys.stdin.fileno()], math.inf)
        for arrival_s, frame in self._channel.receive(math.inf):
            sleep_until(self._start_s + arrival_s)
            self._deliver(frame)
        return pickle.load(sys.stdin.buffer)

    def replay(self, start_s: float, record: int) -> None:
        """Follow the traces from `start_s` on, for ever."""
        self._reset(start_s, self._seed)
        second = served_bytes = self._delivered = self._late = 0
        while True:
            self._turn([self._inlet.fileno()], second)
            if self._now_s >= second:
                served_bytes += sum(self._channel.served_bytes[max(second - 1, 0) : second])
                os.write(record, b"%d %d %d\n" % (served_bytes, self._delivered, self._late))
                second += 1

    def _reset(self, start_s: float, seed: str) -> None:
        self._channel: Channel[bytes] = Channel(self._direction, random.Random(seed))
        self._start_s, self._now_s = start_s, -math.inf  # the channel's time
        self._is_behind = False

    def _turn(self, sources: list[int], until_s: float) -> None:
        """Wait for the next event, queue the frames that came, and deliver those that are due."""
        channel, start_s = self._channel, self._start_s
        if not self._is_behind:
            wait_s = max(min(channel.next_event_s, until_s) + start_s - time.monotonic(), 0)
            if channel.next_event_s == math.inf:
                select.select(sources, [], [], min(wait_s, 1))
            elif wait_s:
                time.sleep(min(wait_s, _LONGEST_SLEEP_S))
        woke_s, now_s = time.monotonic() - start_s, self._now_s
        closes = self._direction.rate is not None
        self._is_behind = True
        try:
            for _ in range(_FRAMES_A_TURN):
                frame, stamp_s = timestamps.receive(self._inlet)
                now_s = max(now_s, stamp_s - start_s)
                channel.send(0 if closes and -EARLY_S < now_s < 0 else now_s, len(frame), frame)
        except BlockingIOError:
            now_s, self._is_behind = max(now_s, woke_s), False
        self._now_s = now_s
        for arrival_s, frame in channel.receive(now_s):
            self._deliver(frame)
            self._late += time.monotonic() - start_s - arrival_s > TOLERANCE_S

    def _deliver(self, frame: bytes) -> None:
        self._delivered += 1
        try:
            self._outlet.send(frame)
        except OSError as error:
            # The next host's backlog is full: a lost frame, as on any overrun link.
            if error.errno != errno.ENOBUFS:
                raise


def main() -> None:
    *job, record = pickle.load(sys.stdin.buffer)
    link = PacketLink(*job)
    gc.disable()  # nothing here makes cycles, and a full collection takes milliseconds
    raise_priority(_PRIORITY)
    print("ready", flush=True)
    link.replay(link.wait_for_start(), record)
