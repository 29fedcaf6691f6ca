"""The messages between a device and the edge, and their encoding.

A device sends one stream of records (a hello, then IMU samples and keyframes, or else frames), cut
into chunks. The edge answers with acknowledgements, corrections and notices. A message is the
msgpack array `[version, kind, field, ...]`, with the fields in the order of its class.
"""

import enum
import functools
import math
import re
import struct
import typing
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import msgpack

from slam_core.errors import MessageError

VERSION = 1

# A chunk holds at most 32 kB, a keyframe is about 20 kB, and the correction after a large loop
# about 1 MB. Anything beyond these limits is refused before it is parsed.
MAX_UPLINK_MESSAGE_BYTES = 2**20
MAX_RECORD_BYTES = 2**24
MAX_DOWNLINK_MESSAGE_BYTES = 2**26
MAX_ARRIVALS = 1024

# Names become folder names on the edge.
DEVICE_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")

_ZEROMQ_HEADER_BYTES = 9
_FRAME_BYTES_PER_SEGMENT_BYTE = 1514 / 1448  # Ethernet, IP and TCP headers on a full segment
_RECORD_HEADER = struct.Struct("<BII")  # kind, payload bytes, padding bytes
RECORD_HEADER_BYTES = _RECORD_HEADER.size
_LARGEST_INTEGER = 2**63 - 1
_MOST_ABILITIES = 64


class OversizedError(MessageError):
    """A message or record is larger than its limit."""


class VersionError(MessageError):
    """A message is of another version of the protocol."""


class Chunk(NamedTuple):
    """Device to edge: a part of the stream. With no data it is a heartbeat or a probe."""

    session: int  # chosen by the device at its start
    epoch: int  # of the edge that the stream is meant for; 0 before any has answered
    serial: int  # counts chunks, repeated data included
    offset: int  # of `data` in the stream
    data: bytes
    padding: bytes
    last_of_burst: bool
    ended: bool  # the sequence is over and no data follows
    corrections: int  # how many have arrived, in order
    repeat_request: int  # raised to ask again for the corrections after those


class Acknowledgement(NamedTuple):
    """Edge to device: what has arrived, and when by the edge's clock."""

    epoch: int  # chosen by the edge at its start
    received: int  # bytes of the stream, with no gap
    serials: list[int]
    arrivals_s: list[float]
    sent_s: float
    corrections: int  # how many were sent before this message
    repeat_request: int  # the last one served


class Correction(NamedTuple):
    """Edge to device: the result of one optimisation, or a frame's pose. It may be empty."""

    epoch: int
    number: int  # from 0
    payload: bytes
    final: bool
    work_s: float


class Refusal(NamedTuple):
    """Edge to device: this session cannot be served."""

    reason: str


class Notice(NamedTuple):
    """Edge to device: anything else that must arrive. It is numbered among the corrections."""

    epoch: int
    number: int
    topic: int
    payload: bytes


class TimedCorrection(NamedTuple):
    """A correction for a device whose hello declared `TIMING`. Moments are on the edge's clock."""

    epoch: int
    number: int
    payload: bytes
    final: bool
    work_s: float
    allowed_s: float  # from when the edge's schedule allowed the work
    started_s: float
    sent_s: float


class LateAcknowledgement(NamedTuple):
    """For such a device too: an acknowledgement of chunks that a busy edge had left unread."""

    epoch: int
    received: int
    serials: list[int]
    arrivals_s: list[float]
    sent_s: float
    corrections: int
    repeat_request: int
    unread_since_s: float  # the earliest that the last of them may have reached the edge


TIMING = "timing"
Message = (
    Chunk | Acknowledgement | Correction | Refusal | Notice | TimedCorrection | LateAcknowledgement
)
_KINDS: tuple[type[Message], ...] = typing.get_args(Message)


class Topic(enum.IntEnum):
    """What the edge sends down. All but corrections go only to a device that declared them."""

    CORRECTION = 0
    SUBMAP = 1  # landmarks of a part of the map
    ADVICE = 2  # on what to upload
    CALIBRATION = 3  # refined; the edge refines none for a device that does not take it

    @property
    def ability(self) -> str:
        """The word by which a hello declares it."""
        return "region" if self is Topic.SUBMAP else self.name.lower()


class Hello(NamedTuple):
    """The first record of a stream."""

    name: str
    setup: bytes  # the device's rig, or its request to be tracked
    abilities: frozenset[str]  # an edge ignores those that it does not know


class RecordKind(enum.IntEnum):
    """What a record of the stream holds."""

    HELLO = 1
    IMU = 2
    KEYFRAME = 3
    TRACKING_HELLO = 4  # in place of HELLO: the device asks the edge to track
    FRAME = 5
    REGION_REQUEST = 6
    COMPACT_IMU = 7
    COMPACT_KEYFRAME = 8


def link_bits(message_bytes: int) -> int:
    """What a message takes of a link's capacity, with the headers of every layer below it."""
    return 8 * math.ceil((message_bytes + _ZEROMQ_HEADER_BYTES) * _FRAME_BYTES_PER_SEGMENT_BYTE)


def message_bytes_within(bits: float) -> int:
    """The size of the largest message that takes no more than `bits` of a link."""
    return math.floor(bits // 8 / _FRAME_BYTES_PER_SEGMENT_BYTE) - _ZEROMQ_HEADER_BYTES


def cause_of(error: MessageError) -> str:
    """The heading under which a refused message is counted."""
    if isinstance(error, OversizedError):
        return "oversized"
    return "wrong_version" if isinstance(error, VersionError) else "malformed"


def encode(message: Message) -> bytes:
    """The bytes of a message."""
    return msgpack.packb([VERSION, _KINDS.index(type(message)), *message])


def decode(data: bytes, limit_bytes: int) -> Message:
    """The message in `data`. Raises MessageError, and nothing else, if there is none."""
    if len(data) > limit_bytes:
        raise OversizedError(f"a message of {len(data)} bytes is over the limit of {limit_bytes}")
    try:
        items = msgpack.unpackb(data, max_array_len=MAX_ARRIVALS, max_map_len=0, max_ext_len=0)
    except (ValueError, msgpack.UnpackException) as error:
        raise MessageError(f"not a msgpack message: {error}") from error
    if type(items) is not list or not items or not _is_count(items[0]):
        raise MessageError("a message must be an array that starts with its version")
    if items[0] != VERSION:
        raise VersionError(f"protocol version {items[0]} met version {VERSION}")
    if len(items) < 2 or not _is_count(items[1]) or items[1] >= len(_KINDS):
        raise MessageError("unknown kind of message")
    kind, fields = _KINDS[items[1]], items[2:]
    checks = _field_checks(items[1])
    if len(fields) != len(checks):
        raise MessageError(f"{kind.__name__} has {len(fields)} fields, not {len(checks)}")
    for name, check, value in zip(kind._fields, checks, fields, strict=True):
        if not check(value):
            raise MessageError(f"{kind.__name__} has an invalid {name}")
    message = kind(*fields)
    if isinstance(message, Acknowledgement | LateAcknowledgement) and len(message.serials) != len(
        message.arrivals_s
    ):
        raise MessageError("Acknowledgement has not one arrival for each serial")
    return message


def _is_count(value: Any) -> bool:
    return type(value) is int and 0 <= value <= _LARGEST_INTEGER


def _check_for(annotation: Any) -> Callable[[Any], bool]:
    if annotation is int:
        return _is_count
    if annotation is float:
        return lambda value: type(value) is float and math.isfinite(value)
    if typing.get_origin(annotation) is list:
        check = _check_for(typing.get_args(annotation)[0])
        return lambda value: type(value) is list and all(map(check, value))
    return lambda value: type(value) is annotation


@functools.cache
def _field_checks(kind: int) -> list[Callable[[Any], bool]]:
    return [_check_for(annotation) for annotation in typing.get_type_hints(_KINDS[kind]).values()]


def encode_record(kind: RecordKind, payload: bytes, padded_bytes: int = 0) -> bytes:
    """A record of the stream, padded so that it is at least `padded_bytes` long."""
    padding = max(0, padded_bytes - RECORD_HEADER_BYTES - len(payload))
    _check_record_size(len(payload) + padding)
    return _RECORD_HEADER.pack(kind, len(payload), padding) + payload + bytes(padding)


def _check_record_size(size: int) -> None:
    if size > MAX_RECORD_BYTES:
        raise OversizedError(f"a record of {size} bytes is over the limit of {MAX_RECORD_BYTES}")


class RecordReader:
    """Puts the stream's records together again, however it was cut."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes) -> Iterator[tuple[RecordKind, bytes]]:
        """The records that `data` completes. After a MessageError the stream is of no more use."""
        self._buffer += data
        while len(self._buffer) >= RECORD_HEADER_BYTES:
            number, size, padding = _RECORD_HEADER.unpack_from(self._buffer)
            try:
                kind = RecordKind(number)
            except ValueError:
                raise MessageError(f"unknown kind of record {number}") from None
            _check_record_size(size + padding)
            end = RECORD_HEADER_BYTES + size
            if len(self._buffer) < end + padding:
                return
            payload = bytes(self._buffer[RECORD_HEADER_BYTES:end])
            del self._buffer[: end + padding]
            yield kind, payload


def encode_hello(name: str, setup: bytes, abilities: Collection[str] = ()) -> bytes:
    """The payload of a stream's first record."""
    return "+".join([name, *sorted(abilities)]).encode("ascii") + b"\0" + setup


def decode_hello(payload: bytes) -> Hello:
    words, separator, setup = payload.partition(b"\0")
    name, *abilities = words.decode("latin-1").split("+", _MOST_ABILITIES)
    if not separator or not DEVICE_NAME.fullmatch(name):
        raise MessageError("a hello must start with a name of letters, digits, - and _")
    return Hello(name, setup, frozenset(abilities))
