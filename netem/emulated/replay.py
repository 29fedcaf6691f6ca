"""The process that replays a trace onto one interface, and counts what leaves by it.

It reads its job and then the start time, pickled, from standard input. After each second it
appends the bytes that have passed so far to a file.
"""

import heapq
import itertools
import os
import pickle
import select
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from netem.emulated import tc
from netem.link import EARLY_S
from netem.processes import raise_priority, sleep_until, spawn

# A frame of the EtherType for local experiments, which the next host discards.
_WAKE_FRAME = bytes.fromhex("020000000000 020000000001 88b5 00")
_RTMGRP_TC = 8  # the rtnetlink group on which the kernel announces changes to queueing disciplines
_CHANGE_TIMEOUT_S = 20.0


class Shaper:
    """Changes an interface's TBF in place, so that its queue survives."""

    def __init__(self, interface: str, queue_bytes: int) -> None:
        self._interface, self._queue_bytes = interface, queue_bytes
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._tc = spawn(["tc", "-batch", "-"], bufsize=0, **pipes)
        self._notices = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._notices.bind((0, _RTMGRP_TC))
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
        self._socket.bind((interface, 0))
        self._wake_frames = 0
        self._change(tc.open_tbf(queue_bytes))

    def apply(self, step: tc.Step) -> None:
        self._change(tc.tbf(step.rate_bps, step.bucket_bytes, self._queue_bytes))
        # TBF sleeps until its old rate allows a packet, unless another packet arrives.
        with suppress(OSError):  # a full queue refuses it, and wakes all the same
            self._socket.send(_WAKE_FRAME)
            self._wake_frames += 1

    def passed_bytes(self) -> int:
        for line in Path("/proc/net/dev").read_text().splitlines():
            name, _, counters = line.partition(":")
            if name.strip() == self._interface:
                return int(counters.split()[8]) - self._wake_frames * len(_WAKE_FRAME)
        sys.exit(f"the interface {self._interface} is gone")

    def _change(self, qdisc: str) -> None:
        """Have tc make the change, and wait for the kernel's notice of it.

        tc's output proves nothing, as some versions buffer it until they exit. It only shows,
        by its end, that tc has stopped at an error.
        """
        assert self._tc.stdin and self._tc.stdout
        with suppress(BrokenPipeError):
            self._tc.stdin.write(f"qdisc change dev {self._interface} root {qdisc}\n".encode())
        sources = [self._notices.fileno(), self._tc.stdout.fileno()]
        while ready := select.select(sources, [], [], _CHANGE_TIMEOUT_S)[0]:
            if self._notices.fileno() in ready:
                self._notices.recv(1 << 16)
                return
            if not self._tc.stdout.read(1 << 16):
                sys.exit(f"tc refused `{qdisc}`")
        sys.exit(f"tc did not apply `{qdisc}` within {_CHANGE_TIMEOUT_S:.0f} s")


def main() -> None:
    interface, trace, queue_bytes, record = pickle.load(sys.stdin.buffer)
    raise_priority()
    shaper = Shaper(interface, queue_bytes)
    print("ready", flush=True)
    start_s = pickle.load(sys.stdin.buffer)
    seconds = ((second, None) for second in itertools.count())
    changes = ((step.start_s or -EARLY_S, step) for step in tc.steps(trace))
    for time_s, step in heapq.merge(seconds, changes, key=lambda event: round(event[0], 6)):
        sleep_until(start_s + time_s)
        if step is None:
            os.write(record, b"%d\n" % shaper.passed_bytes())
        elif step.changes:
            shaper.apply(step)
