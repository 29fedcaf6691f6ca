"""Delay, jitter and loss for kernels without netem: a process that copies frames one way.

Order is kept, so only the oldest frame is ever due. The others wait in the socket's buffer with
the kernel's time stamps, and the process sleeps whenever the line is empty or nothing is due.
"""

import errno
import random
import socket
import sys

from netem.emulated import timestamps
from netem.processes import raise_priority, sleep_until

_IPV4 = 0x0800


def main() -> None:
    source, target, seed = sys.argv[1:4]
    delay_s, jitter_s, loss = map(float, sys.argv[4:7])
    rng = random.Random(seed)
    inlet = timestamps.enable(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
    inlet.bind((source, _IPV4))
    outlet = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    outlet.bind((target, 0))
    raise_priority()
    print("ready", flush=True)
    while True:
        frame, arrived_s = timestamps.receive(inlet)
        if rng.random() >= loss:
            sleep_until(arrived_s + (rng.gauss(delay_s, jitter_s) if jitter_s else delay_s))
            try:
                outlet.send(frame)
            except OSError as error:
                # The next host's backlog is full: a lost frame, as on any overrun link.
                if error.errno != errno.ENOBUFS:
                    raise
