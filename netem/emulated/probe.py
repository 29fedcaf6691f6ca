"""The programs that measure a link from its ends. Each prints its result as a line of JSON."""

import json
import math
import pickle
import socket
import sys
import time
from collections.abc import Callable
from contextlib import suppress

from netem.emulated import timestamps
from netem.processes import raise_priority, sleep_until

_PORT, _PING_PORT = 5201, 5202
_MTU_BYTES, _IP_AND_UDP_BYTES, _ETHERNET_BYTES = 1500, 28, 14
_UDP_SEGMENT = 103  # Linux's option to send many datagrams in one call
_PACKETS_A_CALL = 40
TICK_S = 0.01
_PING_INTERVAL_S = 0.01


def flood(sender: socket.socket, address: str, packets_by_tick: list[int], start_s: float) -> None:
    """Send so many full packets at each tick from `start_s`."""
    payload_bytes = _MTU_BYTES - _IP_AND_UDP_BYTES
    sender.setsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT, payload_bytes)
    for tick, packets in enumerate(packets_by_tick):
        sleep_until(start_s + tick * TICK_S)
        for sent in range(0, packets, _PACKETS_A_CALL):
            size_bytes = min(packets - sent, _PACKETS_A_CALL) * payload_bytes
            sender.sendto(bytes(size_bytes), (address, _PORT))


def count(receiver: socket.socket, start_s: float, seconds: float) -> list[int]:
    """The bits that arrive in each second from `start_s`, headers included."""
    bits = [0] * math.ceil(seconds)
    while True:
        receiver.settimeout(max(start_s + seconds - time.monotonic(), 0.1))
        try:
            packet, arrived_s = timestamps.receive(receiver)
        except TimeoutError:
            return bits
        if arrived_s - start_s >= seconds:
            return bits
        frame_bytes = len(packet) + _IP_AND_UDP_BYTES + _ETHERNET_BYTES
        bits[max(int(arrived_s - start_s), 0)] += 8 * frame_bytes


def echo(receiver: socket.socket, address: str) -> None:
    """Send back what arrives, until killed."""
    while True:
        receiver.sendto(receiver.recv(64), (address, _PING_PORT))


def ping(line: socket.socket, address: str, pings: int, wait_s: float) -> list[tuple[float, float]]:
    """When each answered ping left and came back, in the order of the answers."""
    for _ in range(pings):
        line.sendto(repr(time.monotonic()).encode(), (address, _PING_PORT))
        time.sleep(_PING_INTERVAL_S)
    answered: list[tuple[float, float]] = []
    line.settimeout(wait_s)
    with suppress(TimeoutError):
        while len(answered) < pings:
            answer, arrived_s = timestamps.receive(line)
            answered.append((float(answer), arrived_s))
    return answered


def main() -> None:
    """Listen, say "ready", and then take the role's arguments, pickled, from standard input."""
    role, port = _ROLES[sys.argv[1]]
    own_socket = timestamps.enable(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
    own_socket.bind(("", port))
    raise_priority()
    print("ready", flush=True)
    print(json.dumps(role(own_socket, *pickle.load(sys.stdin.buffer))), flush=True)


_ROLES: dict[str, tuple[Callable[..., object], int]] = {
    "flood": (flood, _PORT),
    "count": (count, _PORT),
    "echo": (echo, _PING_PORT),
    "ping": (ping, _PING_PORT),
}
