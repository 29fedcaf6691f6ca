"""What the edge tells a device about the keyframes that it should send next."""

from collections.abc import Sequence
from typing import NamedTuple

from slam_core.protocol.layout import Layout, pack, unpack


class Advice(NamedTuple):
    """Ids of the device's keyframes that the edge has."""

    known: Sequence[int] = ()  # new ones in a place that a common map had before, from anyone
    novel: Sequence[int] = ()  # the other new ones
    wanted: Sequence[int] = ()  # the ends of a loop that their neighbours might confirm
    revisited: Sequence[int] = ()  # always empty; earlier devices expect the field


_ADVICE: Layout = {name: ("<u4", (name,)) for name in Advice._fields}


def encode_advice(advice: Advice) -> bytes:
    return pack(_ADVICE, advice._asdict())


def decode_advice(payload: bytes) -> Advice:
    return Advice(*(ids.tolist() for ids in unpack("advice", _ADVICE, payload).values()))
