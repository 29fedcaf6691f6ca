"""The images in `Image` and `CompressedImage` messages, and a topic as a source of images."""

import io
import re
import struct
import threading
from bisect import bisect_left
from collections.abc import Iterator
from collections.abc import Sequence as List
from itertools import islice
from typing import Any

import cv2
import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.sequences.bags.bag import Bag, Entry
from testbed.sequences.images import MAX_PIXELS, Images, Size, declared_size, decode_bytes

# For each pixel layout: its channels, and OpenCV's conversion to grey. OpenCV names a Bayer
# pattern after its second row.
_LAYOUTS = {
    "mono": (1, None),
    "rgb": (3, cv2.COLOR_RGB2GRAY),
    "bgr": (3, cv2.COLOR_BGR2GRAY),
    "rgba": (4, cv2.COLOR_RGBA2GRAY),
    "bgra": (4, cv2.COLOR_BGRA2GRAY),
    "bayer_rggb": (1, cv2.COLOR_BayerBG2GRAY),
    "bayer_bggr": (1, cv2.COLOR_BayerRG2GRAY),
    "bayer_gbrg": (1, cv2.COLOR_BayerGR2GRAY),
    "bayer_grbg": (1, cv2.COLOR_BayerGB2GRAY),
    "uyvy": (2, cv2.COLOR_YUV2GRAY_UYVY),
    "yuyv": (2, cv2.COLOR_YUV2GRAY_YUY2),
}
_SYNONYMS = {
    "8uc1": "mono8",
    "8uc3": "bgr8",
    "8uc4": "bgra8",
    "16uc1": "mono16",
    "32fc1": "mono32",
    "64fc1": "mono64",
    "yuv422": "uyvy",
    "yuv422_yuy2": "yuyv",
    "nv12": "mono8",  # the first plane of these two is the brightness
    "nv21": "mono8",
}
_TYPES = {"": "u1", "8": "u1", "16": "u2", "32": "f4", "64": "f8"}
_DEPTH_HEADER = struct.Struct("<iff")  # compressedDepth: a format, and two terms of quantisation
_SKIPPED_AT_MOST = 8  # to go further ahead, seeking is quicker than reading on


def encoding_of(message: Any) -> str:
    """The encoding of the image before any compression, in lower case."""
    text = message.encoding if hasattr(message, "encoding") else message.format
    return str(text).partition(";")[0].strip().lower()


def check_decodable(message: Any, source: str) -> None:
    """Refuse a kind of image that `decode_message` does not know."""
    if hasattr(message, "encoding"):
        if _layout(message) is None:
            raise InputError(
                f"{source}: its images' encoding is {message.encoding[:40]!r}; supported are mono, "
                "rgb, bgr, rgba, bgra and Bayer of 8 or 16 bits, yuv422, nv12, nv21, "
                "16UC1 and 32FC1"
            )
    elif re.search(r"rvl|h\.?26[45]|hevc|theora|zstd", message.format, re.IGNORECASE):
        raise InputError(
            f"{source}: its images are compressed as {message.format[:40]!r}; supported are JPEG "
            "and PNG. Republish them with image_transport"
        )


def decode_message(message: Any, grey: bool) -> Array | None:
    """A message's image, or None if it is damaged."""
    raw = hasattr(message, "encoding")
    image = _decode_raw(message) if raw else _decode_compressed(message, grey)
    conversion = _LAYOUTS[layout[0]][1] if (layout := _layout(message)) else None
    if image is None or not grey or conversion is None or not (raw or "bayer" in message.format):
        return image
    try:
        return cv2.cvtColor(image, conversion)
    except cv2.error:
        return None


class TopicImages(Images):
    """A topic's images. Only where each lies in the bag is kept in memory."""

    def __init__(self, bag: Bag, topic: str, positions: List[int], order: Array) -> None:
        """`positions` are of all the topic's messages; `order` says which are images 0, 1, ..."""
        self._bag, self._topic, self._positions, self._order = bag, topic, positions, order
        self._lock = threading.Lock()
        self._cursor: Iterator[Entry] | None = None
        self._next = 0

    def __len__(self) -> int:
        return len(self._order)

    def name(self, index: int) -> str:
        return f"{self._bag.path}, {self._topic}, image {index + 1}"

    def decode(self, index: int, grey: bool) -> Array | None:
        message = self._message(index)
        return None if message is None else decode_message(message, grey)

    def size(self, index: int) -> Size | None:
        if (message := self._message(index)) is None:
            return None
        if hasattr(message, "encoding"):
            whole = _decode_raw(message) is not None
            huge = message.width * message.height > MAX_PIXELS
            return (message.width, message.height) if whole or huge else None
        start = _DEPTH_HEADER.size if "compressedDepth" in message.format else 0
        return declared_size(io.BytesIO(message.data[start:].tobytes()))

    def _message(self, index: int) -> Any:
        """An image's message, or None if it is damaged."""
        wanted = int(self._order[index])
        with self._lock:
            if self._cursor is None or not 0 <= wanted - self._next <= _SKIPPED_AT_MOST:
                start = self._positions[wanted]
                self._cursor = self._bag.entries([self._topic], start)
                self._next = bisect_left(self._positions, start)
            try:
                message = self._bag.message(next(islice(self._cursor, wanted - self._next, None)))
            except (InputError, StopIteration):
                self._cursor = None
                return None
            self._next = wanted + 1
        return message


def _layout(message: Any) -> tuple[str, str] | None:
    """A key of `_LAYOUTS`, and the type of a channel."""
    encoding = encoding_of(message)
    found = re.fullmatch(r"([a-z_]+)(\d*)", _SYNONYMS.get(encoding, encoding))
    if not found or found[1] not in _LAYOUTS or found[2] not in _TYPES:
        return None
    return found[1], _TYPES[found[2]]


def _decode_raw(message: Any) -> Array | None:
    if (layout := _layout(message)) is None or message.width * message.height > MAX_PIXELS:
        return None
    channels, height, width = _LAYOUTS[layout[0]][0], message.height, message.width
    kind = np.dtype((">" if message.is_bigendian else "<") + layout[1])
    row_bytes = width * channels * kind.itemsize
    step = max(message.step, row_bytes)  # some writers leave it at 0, or count pixels
    if not 0 < height * row_bytes <= height * step <= len(message.data):
        return None
    rows = message.data[: height * step].reshape(height, step)[:, :row_bytes]
    image = rows.copy().view(kind).astype(layout[1], copy=False)
    return image.reshape(height, width, channels) if channels > 1 else image


def _decode_compressed(message: Any, grey: bool) -> Array | None:
    if "compressedDepth" not in message.format:
        return decode_bytes(message.data, grey)
    stored = decode_bytes(message.data[_DEPTH_HEADER.size :], grey)
    if stored is None or encoding_of(message) != "32fc1":
        return stored
    _, gain, offset = _DEPTH_HEADER.unpack_from(message.data)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(stored > 0, gain / (stored.astype(np.float32) - offset), np.float32(0))
