"""The quick decoder gives OpenCV's pixels, and leaves to OpenCV whatever it is not sure of."""

import struct
import zlib

import cv2
import numpy as np
import pytest

from testbed.sequences.frames import png
from testbed.sequences.frames.images import MAX_PIXELS, decode_bytes

WIDTH, HEIGHT = 7, 10


def chunk(kind, data=b""):
    return struct.pack(">I4s", len(data), kind) + data + struct.pack(">I", zlib.crc32(kind + data))


def png_file(filters, bits=8, extra=b"", height=HEIGHT):
    """Any bytes make an image, under any filter."""
    lines = np.random.default_rng(0).integers(256, size=(HEIGHT, 1 + WIDTH * bits // 8))
    lines[:, 0] = np.resize(filters, HEIGHT)
    data = zlib.compress(lines.astype(np.uint8).tobytes())
    header = chunk(b"IHDR", struct.pack(">IIB4x", WIDTH, height, bits))
    parts = [header, extra, chunk(b"IDAT", data[:9]), chunk(b"IDAT", data[9:]), chunk(b"IEND")]
    return np.frombuffer(b"\x89PNG\r\n\x1a\n" + b"".join(parts), np.uint8)


@pytest.mark.parametrize("bits", [8, 16])
@pytest.mark.parametrize("filters", [[0], [1], [2], [3], [4], [4, 0, 3, 1, 2]])
def test_every_filter_gives_opencvs_pixels(filters, bits):
    data = png_file(filters, bits, chunk(b"tEXt", b"Title\0a frame"))
    ours, theirs = png.decode_plain(data, MAX_PIXELS), cv2.imdecode(data, cv2.IMREAD_UNCHANGED)
    assert ours.dtype == theirs.dtype and np.array_equal(ours, theirs)


def test_a_file_that_is_cut_short_or_has_any_byte_changed_is_declined():
    data = png_file([4])
    for place in range(len(data)):
        changed = data.copy()
        changed[place] ^= 0x10
        assert png.decode_plain(changed, MAX_PIXELS) is None
        assert png.decode_plain(data[:place], MAX_PIXELS) is None


@pytest.mark.parametrize(
    "data", [png_file([5]), png_file([0], height=HEIGHT - 1), png_file([0], height=HEIGHT + 1)]
)
def test_an_unknown_filter_or_a_wrong_size_is_declined(data):
    assert png.decode_plain(data, MAX_PIXELS) is None


def test_an_image_over_the_limit_is_not_unpacked():
    assert png.decode_plain(png_file([0]), WIDTH * HEIGHT - 1) is None


def test_colour_and_chunks_that_may_change_the_image_are_left_to_opencv():
    colour = cv2.imencode(".png", np.full((HEIGHT, WIDTH, 3), 9, np.uint8))[1]
    for data in (colour, png_file([0], extra=chunk(b"gAMA", struct.pack(">I", 45455)))):
        assert png.decode_plain(data, MAX_PIXELS) is None
        assert decode_bytes(data, grey=True).shape == (HEIGHT, WIDTH)
