"""Decodes plain grey PNG files, as most datasets have, in about half of libpng's time.

Decoding would otherwise take as long as half of the tracking. libdeflate does most of the work.
"""

import struct
from collections.abc import Iterator

import deflate
import numpy as np

from slam_core.arrays import Array, kernel

_START = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"
_FIRST_CHUNK = 8
HEADER_BYTES = len(_START) + 8  # up to the width and the height
# Chunks that change nothing of a grey image.
_HARMLESS = {b"IHDR", b"IEND", b"pHYs", b"tEXt", b"iTXt", b"zTXt", b"tIME", b"bKGD", b"vpAg"}
_NONE, _SUB, _UP, _AVERAGE, _PAETH = range(5)


def size_of(start: bytes) -> tuple[int, int] | None:
    """The width and the height, from a file's first `HEADER_BYTES`. None if it is no PNG."""
    if start[:-8] != _START:
        return None
    width, height = struct.unpack(">II", start[-8:])
    return width, height


def decode_plain(data: Array, max_pixels: int) -> Array | None:
    """The image of a sound, grey file of 8 or 16 bits that is not interlaced; else None."""
    view = np.ascontiguousarray(data).data
    width, height = size_of(bytes(view[:HEADER_BYTES])) or (0, 0)
    pixel_bytes = {b"\x08\0\0\0\0": 1, b"\x10\0\0\0\0": 2}.get(bytes(view[HEADER_BYTES:][:5]))
    if pixel_bytes is None or not 0 < width * height <= max_pixels:
        return None
    size = height * (1 + width * pixel_bytes)
    try:
        lines = deflate.zlib_decompress(b"".join(_image_data(view)), size)
    except (ValueError, struct.error, deflate.DeflateError):
        return None
    if len(lines) != size:
        return None
    rows = np.zeros((height + 1, width * pixel_bytes), dtype=np.uint8)
    if not _unfilter(np.frombuffer(lines, np.uint8).reshape(height, -1), pixel_bytes, rows):
        return None
    return rows[1:] if pixel_bytes == 1 else rows[1:].view(">u2").astype(np.uint16)


def warm_up() -> None:
    _unfilter(np.zeros((1, 2), dtype=np.uint8), 1, np.zeros((2, 1), dtype=np.uint8))


def _image_data(view: memoryview) -> Iterator[memoryview]:
    start, kind = _FIRST_CHUNK, b""
    while kind != b"IEND":
        length, kind = struct.unpack_from(">I4s", view, start)
        end = start + 8 + length
        if (deflate.crc32(view[start + 4 : end]),) != struct.unpack_from(">I", view, end):
            raise ValueError("a damaged chunk")
        if kind == b"IDAT":
            yield view[start + 8 : end]
        elif kind not in _HARMLESS:
            raise ValueError("a chunk that may change the image")
        start = end + 4


@kernel
def _unfilter(lines: Array, step: int, rows: Array) -> bool:
    """Add to each byte what its line's filter predicts from the pixels left of and above it.

    The image goes into `rows` from the second on. Each of a pixel's `step` bytes has its own pass.
    """
    for y in range(len(lines)):
        kind, line, above, row = lines[y, 0], lines[y, 1:], rows[y], rows[y + 1]
        if kind > _PAETH:
            return False
        for first in range(step):
            left = corner = 0
            for place in range(first, len(row), step):
                x = np.uint64(place)
                if kind != _SUB:
                    up = int(np.int64(above[x]))
                    left, corner = _predicted(kind, left, up, corner), up
                row[x] = left = (left + int(np.int64(line[x]))) & 255
    return True


@kernel
def _predicted(kind: int, left: int, up: int, corner: int) -> int:
    if kind != _PAETH:
        return 0 if kind == _NONE else up if kind == _UP else (left + up) >> 1
    from_left, from_up = abs(up - corner), abs(left - corner)
    nearer = left if from_left <= from_up else up
    return nearer if min(from_left, from_up) <= abs(left + up - 2 * corner) else corner
