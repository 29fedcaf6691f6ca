"""The programs at the ends of a link that load it and measure it.

Each prints its port, takes its arguments, pickled, from standard input, and prints its result as a
line of JSON. All times are on the monotonic clock, which the hosts share.
"""

import json
import os
import pickle
import selectors
import socket
import struct
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import suppress

from netem.emulated import timestamps
from netem.processes import raise_priority, sleep_until

Address = tuple[str, int]

UDP_HEADER_BYTES = 42  # with those of Ethernet and IPv4
_STAMP = struct.Struct("dd")  # a packet's number, and when it was sent
SMALLEST_PACKET_BYTES = UDP_HEADER_BYTES + _STAMP.size
_UDP_SEGMENT = 103  # Linux's option to send many datagrams in one call
_PACKETS_A_CALL = 40
_PING_INTERVAL_S = 0.01
_BLOCK_BYTES = 1 << 18
_MAX_SYNS = 127  # the most that Linux takes, for a link that starts with an outage


def send_packets(
    own: socket.socket, to: Address, start_s: float, tick_s: float, counts: Iterable[int], size: int
) -> None:
    """At each tick from `start_s`, send so many numbered frames of `size` bytes."""
    payload_bytes, number = size - UDP_HEADER_BYTES, 0
    own.setsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT, payload_bytes)
    # Each core has its own backlog of frames, so a sender that moves can overtake itself.
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    for tick, packets in enumerate(counts):
        sleep_until(start_s + tick * tick_s)
        for sent in range(0, packets, _PACKETS_A_CALL):
            batch = bytearray(min(packets - sent, _PACKETS_A_CALL) * payload_bytes)
            for offset in range(0, len(batch), payload_bytes):
                _STAMP.pack_into(batch, offset, number, time.monotonic())
                number += 1
            own.sendto(batch, to)


def receive_packets(own: socket.socket, until_s: float, file: int) -> None:
    """Write three doubles for each packet: its number, when it was sent, and when it arrived."""
    own.setblocking(False)
    with open(file, "wb") as log:
        while True:
            is_over = time.monotonic() > until_s
            with suppress(BlockingIOError):
                while (received := timestamps.receive(own))[1] <= until_s:
                    log.write(received[0][: _STAMP.size] + struct.pack("d", received[1]))
            if is_over:
                return
            time.sleep(0.005)  # the kernel stamps them, and a wake-up for each would load the link


def echo(own: socket.socket) -> None:
    """Send back what arrives, until killed."""
    while True:
        own.sendto(*own.recvfrom(64))


def ping(own: socket.socket, to: Address, pings: int, wait_s: float) -> list[tuple[float, float]]:
    """When each answered ping left and came back, in the order of the answers."""
    for _ in range(pings):
        own.sendto(repr(time.monotonic()).encode(), to)
        time.sleep(_PING_INTERVAL_S)
    answered: list[tuple[float, float]] = []
    own.settimeout(wait_s)
    with suppress(TimeoutError):
        while len(answered) < pings:
            answer, arrived_s = timestamps.receive(own)
            answered.append((float(answer), arrived_s))
    return answered


def send_streams(_: socket.socket, to: Address, flows: int) -> None:
    """Connect TCP flows, and read the start time. From then on they send in bulk, until killed."""
    block, sources = bytes(_BLOCK_BYTES), selectors.DefaultSelector()
    for _flow in range(flows):
        connection = socket.socket(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_SYNCNT, _MAX_SYNS)
        connection.connect_ex(to)
        sources.register(connection, selectors.EVENT_WRITE, connection)
    sleep_until(pickle.load(sys.stdin.buffer))
    while True:
        for key, _events in sources.select():
            with suppress(BlockingIOError):
                key.data.send(block)


def receive_streams(own: socket.socket) -> None:
    """Accept and drain TCP flows, until killed."""
    buffer, sources = bytearray(4 * _BLOCK_BYTES), selectors.DefaultSelector()
    sources.register(own, selectors.EVENT_READ, own)
    while True:
        for key, _ in sources.select():
            if key.data is own:
                connection = own.accept()[0]
                sources.register(connection, selectors.EVENT_READ, connection)
            elif not key.data.recv_into(buffer):
                sources.unregister(key.data)


def main() -> None:
    role = _ROLES[sys.argv[1]]
    if role is receive_streams:
        own = socket.create_server(("", 0), backlog=256)
    else:
        own = timestamps.enable(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        own.bind(("", 0))
    print(own.getsockname()[1], flush=True)
    arguments = pickle.load(sys.stdin.buffer)
    if role in (send_packets, echo, ping):  # the others have their sockets' buffers to wait in
        raise_priority()
    print(json.dumps(role(own, *arguments)), flush=True)


_ROLES: dict[str, Callable[..., object]] = {
    role.__name__: role
    for role in (send_packets, receive_packets, echo, ping, send_streams, receive_streams)
}
