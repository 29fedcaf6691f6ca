"""How a burst is cut into chunks, and how much data that leaves room for in a budget."""

import math

from slam_core.protocol import wire

_CHUNKS_A_BURST = 16
# In a window of 0.25 s, chunks then come 0.4 ms apart or more. An edge takes half of that to read
# one, so closer chunks would time the edge and not the link.
_MOST_CHUNKS_A_BUDGET = 625
_SEGMENT_BYTES = 1448  # chunks are whole TCP segments, so that each has its own arrival time
_MOST_SEGMENTS_A_CHUNK = 22
_FIELD_BYTES = 72  # the most that a chunk's fields take besides its data
_FRAMING_BYTES = _FIELD_BYTES + 9  # with ZeroMQ's header
HEARTBEAT_BITS = wire.link_bits(_FIELD_BYTES)
PACKET_BITS = 1514 * 8


def chunk_bytes_for(data_bytes: int, budget_bits: int) -> int:
    """The size of a burst's chunks: enough of them to time, if the budget covers their headers."""
    least_segments = math.ceil(budget_bits / 8 / _SEGMENT_BYTES / _MOST_CHUNKS_A_BUDGET)
    chunk_bytes = _chunk_bytes(min(budget_bits, 8 * data_bytes), least_segments)
    if _bits_at_most(data_bytes, chunk_bytes) > budget_bits:
        return _chunk_bytes(budget_bits)
    return chunk_bytes


def _chunk_bytes(burst_bits: float, least_segments: int = 1) -> int:
    """The data in each chunk of a burst of that size."""
    segments = round(burst_bits / 8 / _SEGMENT_BYTES / _CHUNKS_A_BURST)
    return (
        min(max(segments, least_segments, 1), _MOST_SEGMENTS_A_CHUNK) * _SEGMENT_BYTES
        - _FRAMING_BYTES
    )


def _bits_at_most(data_bytes: int, chunk_bytes: int) -> int:
    whole, rest = divmod(data_bytes, chunk_bytes)
    rest_bits = wire.link_bits(rest + _FIELD_BYTES) if rest else 0
    return whole * wire.link_bits(chunk_bytes + _FIELD_BYTES) + rest_bits


def data_bytes_within(bits: float) -> int:
    """The most data that a burst of `bits` can carry."""
    chunk_bytes = _chunk_bytes(bits)
    whole, rest_bits = divmod(int(bits), wire.link_bits(chunk_bytes + _FIELD_BYTES))
    return whole * chunk_bytes + max(0, wire.message_bytes_within(rest_bits) - _FIELD_BYTES)
