"""The process that replays a trace onto one interface, and counts what leaves by it.

It reads its job and then the start time, pickled, from standard input. After each second it
appends the bytes that have passed so far to a file.
"""

import heapq
import itertools
import os
import pickle
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from netem.emulated import tc
from netem.emulated.schedule import Step, steps
from netem.processes import keep_time, sleep_until, spawn

# A frame of the EtherType for local experiments, which the next host discards.
_NUDGE = bytes.fromhex("020000000000 020000000001 88b5 00")
# The first rate is set this early, so that nothing sent at time 0 finds the link still open.
_EARLY_S = 0.1


class Shaper:
    """Changes an interface's TBF in place, so that its queue survives."""

    def __init__(self, interface: str, queue_bytes: int) -> None:
        self._interface, self._queue_bytes = interface, queue_bytes
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._tc = spawn(["tc", "-batch", "-"], text=True, **pipes)
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
        self._socket.bind((interface, 0))
        self._nudges = 0
        self._change(tc.open_tbf(queue_bytes))

    def apply(self, step: Step) -> None:
        self._change(tc.tbf(step.rate_bps, step.bucket_bytes, self._queue_bytes))
        # TBF sleeps until its old rate allows a packet, unless another packet arrives.
        with suppress(OSError):  # a full queue refuses it, and wakes all the same
            self._socket.send(_NUDGE)
            self._nudges += 1

    def passed_bytes(self) -> int:
        for line in Path("/proc/net/dev").read_text().splitlines():
            name, _, counters = line.partition(":")
            if name.strip() == self._interface:
                return int(counters.split()[8]) - self._nudges * len(_NUDGE)
        sys.exit(f"the interface {self._interface} is gone")

    def _change(self, qdisc: str) -> None:
        """tc stops at its first error, so its answer to `show` proves that the change was made."""
        assert self._tc.stdin and self._tc.stdout
        device = f"dev {self._interface}"
        self._tc.stdin.write(f"qdisc change {device} root {qdisc}\nqdisc show {device}\n")
        self._tc.stdin.flush()
        if not self._tc.stdout.readline().startswith("qdisc tbf"):
            sys.exit(f"tc refused `{qdisc}`")


def main() -> None:
    interface, trace, queue_bytes, record = pickle.load(sys.stdin.buffer)
    keep_time()
    shaper = Shaper(interface, queue_bytes)
    print("ready", flush=True)
    start_s = pickle.load(sys.stdin.buffer)
    seconds = ((second, None) for second in itertools.count())
    changes = ((step.start_s or -_EARLY_S, step) for step in steps(trace))
    for time_s, step in heapq.merge(seconds, changes, key=lambda event: round(event[0], 6)):
        sleep_until(start_s + time_s)
        if step is None:
            os.write(record, b"%d\n" % shaper.passed_bytes())
        elif step.changes:
            shaper.apply(step)
