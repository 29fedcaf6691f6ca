"""The ZeroMQ sockets of the device and the edge: addresses, limits and CURVE security."""

import contextlib
import ipaddress
import os
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import zmq

from slam_core.protocol import wire
from testbed.errors import InputError
from testbed.runners.real_time.keys import KeyRing, load_key

# The edge reads and counts messages up to this size. Beyond it ZeroMQ drops the connection
# unread, so that no message can use up the memory.
LARGEST_READ_BYTES = 2**26

# TCP doubles its wait after each failed try. These keep the wait after an outage short.
_CONNECT_TIMEOUT_MS = 1000
_RETRANSMIT_LIMIT_MS = 30_000

# The edge closes the connection of a device that vanished after about twice this time.
_KEEPALIVE_IDLE_S = 60
_KEEPALIVE_PROBES = 6

_READABLE = int(zmq.POLLIN)  # Operators on the flag itself run in Python.
_ADDRESS = re.compile(r"(?:tcp://)?(\[[0-9A-Fa-f:.]+\]|[\w.-]+|\*):([0-9]{1,5})", re.ASCII)


def split_address(address: str) -> tuple[str, int]:
    """The host and the port of `HOST:PORT`."""
    match = _ADDRESS.fullmatch(address)
    if match is None or int(match[2]) > 65535:
        raise InputError(f"{address!r} is not an address; give HOST:PORT, as in 127.0.0.1:5757")
    return "127.0.0.1" if match[1] == "localhost" else match[1], int(match[2])


def is_loopback(address: str) -> bool:
    """Whether only this machine can reach the address."""
    try:
        return ipaddress.ip_address(split_address(address)[0].strip("[]")).is_loopback
    except ValueError:
        return False


@contextlib.contextmanager
def _socket(kind: int, host: str, largest_bytes: int) -> Iterator[zmq.Socket]:
    with zmq.Context() as context, context.socket(kind) as socket:
        socket.linger = 0
        socket.ipv6 = host.startswith("[")
        socket.maxmsgsize = largest_bytes
        socket.tcp_maxrt = _RETRANSMIT_LIMIT_MS
        yield socket


@contextlib.contextmanager
def device_socket(address: str, keys: Path | None) -> Iterator[zmq.Socket]:
    """A socket that connects to the edge whenever it is there."""
    host, port = split_address(address)
    with _socket(zmq.DEALER, host, wire.MAX_DOWNLINK_MESSAGE_BYTES) as socket:
        socket.connect_timeout = _CONNECT_TIMEOUT_MS
        try:
            if keys is not None:
                socket.curve_publickey, socket.curve_secretkey = load_key(
                    keys / "device.key_secret"
                )
                socket.curve_serverkey = load_key(keys / "edge.key")[0]
            socket.connect(f"tcp://{host}:{port}")
        except zmq.ZMQError as error:
            raise InputError(f"cannot connect to {address}: {error}") from error
        yield socket


@contextlib.contextmanager
def edge_socket(address: str, keys: KeyRing | None) -> Iterator[zmq.Socket]:
    """A listening socket. With `keys`, only their holders can connect."""
    host, port = split_address(address)
    with contextlib.ExitStack() as stack:
        socket = stack.enter_context(_socket(zmq.ROUTER, host, LARGEST_READ_BYTES))
        socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, _KEEPALIVE_IDLE_S
        socket.tcp_keepalive_cnt = _KEEPALIVE_PROBES
        socket.tcp_keepalive_intvl = _KEEPALIVE_IDLE_S // _KEEPALIVE_PROBES
        try:
            if keys is not None:
                stack.enter_context(keys.guarding(socket))
            socket.bind(f"tcp://{host}:{port or '*'}")
        except zmq.ZMQError as error:
            raise InputError(f"cannot listen on {address}: {error}") from error
        yield socket


def _has_message(socket: zmq.Socket) -> bool:
    return bool(cast(int, socket.get(zmq.EVENTS)) & _READABLE)


class Inbox:
    """Sleeps until a socket has a message, another thread calls `wake`, or time is up."""

    def __init__(self, socket: zmq.Socket | None) -> None:
        self.emptied_s = time.monotonic()  # when the socket was last known to hold nothing
        self._socket = socket
        self._read_end, self._write_end = os.pipe()
        os.set_blocking(self._write_end, False)
        self._poller = zmq.Poller()
        if socket is not None:
            self._poller.register(socket, zmq.POLLIN)
        self._poller.register(self._read_end, zmq.POLLIN)

    def wake(self) -> None:
        """End the current or the next wait."""
        with contextlib.suppress(BlockingIOError):
            os.write(self._write_end, b"!")

    def messages(self, timeout_s: float) -> Iterator[list[bytes]]:
        """Wait, then give the messages that are there, but not so many that nothing else runs."""
        return self._receive(timeout_s, copy=True)

    def frames(self, timeout_s: float) -> Iterator[list[zmq.Frame]]:
        """Like `messages`, but as frames, which also tell their sender's key and address."""
        return self._receive(timeout_s, copy=False)

    def _receive(self, timeout_s: float, copy: bool) -> Iterator[list[Any]]:
        was_empty = self._socket is None or not _has_message(self._socket)
        ready = dict(self._poller.poll(max(0, int(timeout_s * 1000) + 1)))
        if was_empty:
            self.emptied_s = time.monotonic()
        if self._read_end in ready:
            os.read(self._read_end, 4096)
        if self._socket is None or self._socket not in ready:
            return
        for _ in range(256):
            if not _has_message(self._socket):
                self.emptied_s = time.monotonic()
                return
            yield self._socket.recv_multipart(zmq.NOBLOCK, copy=copy)

    def close(self) -> None:
        """Release the pipe that `wake` uses."""
        os.close(self._read_end)
        os.close(self._write_end)
