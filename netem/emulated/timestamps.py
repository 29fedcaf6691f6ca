"""Sockets that tell when the kernel received each packet, however late it is read."""

import socket
import struct
import time

_SO_RCVBUFFORCE, _SO_TIMESTAMPNS = 33, 35  # Linux's; Python's socket module lacks them
_TIMESPEC = struct.Struct("@ll")
_ANCILLARY_BYTES = socket.CMSG_SPACE(_TIMESPEC.size)
# An upper bound, not an allocation: a second of packets at some Gbit/s.
_BUFFER_BYTES = 512 << 20
_MAX_PACKET_BYTES = 2048


def enable(receiver: socket.socket) -> socket.socket:
    """Turn time stamps on, and give the socket room without touching any sysctl."""
    receiver.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    receiver.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)
    return receiver


def receive(receiver: socket.socket) -> tuple[bytes, float]:
    """The next packet, and its arrival on the monotonic clock."""
    packet, ancillary, _, _ = receiver.recvmsg(_MAX_PACKET_BYTES, _ANCILLARY_BYTES)
    seconds, nanoseconds = _TIMESPEC.unpack(ancillary[0][2])
    age_s = max(time.time() - seconds - nanoseconds * 1e-9, 0.0)  # stamps are wall-clock time
    return packet, time.monotonic() - age_s
