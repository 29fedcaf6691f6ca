"""The ZeroMQ sockets of the device and the edge: addresses, limits and CURVE keys."""

import contextlib
import ipaddress
import os
import re
from collections.abc import Iterator
from pathlib import Path

import zmq

from slam_core.protocol import wire
from testbed.errors import InputError, RunError

# The edge reads and counts messages up to this size. Beyond it ZeroMQ drops the connection
# unread, so that no message can use up the memory.
LARGEST_READ_BYTES = 2**26

# TCP doubles its wait after each failed try. These keep the wait after an outage short.
_CONNECT_TIMEOUT_MS = 1000
_RETRANSMIT_LIMIT_MS = 30_000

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


def make_keys(folder: Path) -> None:
    """Write a key pair for the edge and one for its devices."""
    from zmq.auth import create_certificates

    if folder.exists() and any(folder.glob("*.key*")):
        raise InputError(f"{folder} already holds keys; name another folder")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    umask = os.umask(0o077)
    try:
        for name in ("edge", "device"):
            create_certificates(folder, name)
    except OSError as error:
        for path in folder.glob("*.key*"):  # Half a set would be taken for a whole one.
            path.unlink()
        raise RunError(f"cannot write keys in {folder}: {error.strerror}") from error
    finally:
        os.umask(umask)


def _load_key(path: Path) -> tuple[bytes, bytes]:
    from zmq.auth import load_certificate

    if not path.is_file():
        raise InputError(f"{path} is missing; `adaptslam edge --make-keys DIR` writes the keys")
    try:
        public, secret = load_certificate(path)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is not a readable CURVE key file: {error}") from error
    wanted = [public, secret or b""] if path.suffix == ".key_secret" else [public]
    if any(len(key) != 40 for key in wanted):
        raise InputError(f"{path} is not a CURVE key file: a key must be 40 characters long")
    return public, secret or b""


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
                socket.curve_publickey, socket.curve_secretkey = _load_key(
                    keys / "device.key_secret"
                )
                socket.curve_serverkey = _load_key(keys / "edge.key")[0]
            socket.connect(f"tcp://{host}:{port}")
        except zmq.ZMQError as error:
            raise InputError(f"cannot connect to {address}: {error}") from error
        yield socket


@contextlib.contextmanager
def edge_socket(address: str, keys: Path | None) -> Iterator[zmq.Socket]:
    """A listening socket. With `keys` it admits only devices whose `.key` file is among them."""
    host, port = split_address(address)
    with contextlib.ExitStack() as stack:
        socket = stack.enter_context(_socket(zmq.ROUTER, host, LARGEST_READ_BYTES))
        try:
            if keys is not None:
                from zmq.auth.thread import ThreadAuthenticator

                socket.curve_publickey, socket.curve_secretkey = _load_key(keys / "edge.key_secret")
                socket.curve_server = True
                for path in keys.glob("*.key"):
                    _load_key(path)
                authenticator = ThreadAuthenticator(socket.context)
                authenticator.start()
                stack.callback(authenticator.stop)
                authenticator.configure_curve(location=str(keys))
            socket.bind(f"tcp://{host}:{port or '*'}")
        except zmq.ZMQError as error:
            raise InputError(f"cannot listen on {address}: {error}") from error
        yield socket


class Inbox:
    """Sleeps until a socket has a message, another thread calls `wake`, or time is up."""

    def __init__(self, socket: zmq.Socket | None) -> None:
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
        ready = dict(self._poller.poll(max(0, int(timeout_s * 1000) + 1)))
        if self._read_end in ready:
            os.read(self._read_end, 4096)
        if self._socket is None or self._socket not in ready:
            return
        for _ in range(256):
            try:
                yield self._socket.recv_multipart(zmq.NOBLOCK)
            except zmq.Again:
                return

    def close(self) -> None:
        """Release the pipe that `wake` uses."""
        os.close(self._read_end)
        os.close(self._write_end)
