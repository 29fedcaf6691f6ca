"""Intra-frame codecs: JPEG for a camera's images, and 16-bit PNG of log depth."""

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from slam_core.arrays import Array
from slam_core.errors import MessageError
from slam_core.work import count


class _Preset(NamedTuple):
    scale: float  # of the image's sides
    quality: int
    relative_size: float  # only the ratios between presets matter


# Quality falls first. Below 20, a smaller image is nearer the original than a blockier one.
_JPEG_PRESETS = (
    _Preset(1, 90, 73),
    _Preset(1, 80, 51),
    _Preset(1, 65, 38),
    _Preset(1, 45, 29),
    _Preset(1, 30, 23),
    _Preset(1, 20, 18),
    _Preset(0.75, 30, 15),
    _Preset(0.75, 20, 12),
    _Preset(0.5, 30, 8.8),
    _Preset(0.5, 15, 5.9),
)
# The quality of depth is its step, in thousandths of the distance.
_DEPTH_PRESETS = (
    _Preset(1, 1, 100),
    _Preset(1, 4, 70),
    _Preset(0.5, 2, 32),
    _Preset(0.5, 8, 20),
    _Preset(0.25, 4, 9),
    _Preset(0.25, 16, 6),
    _Preset(0.125, 16, 2),
)
_NEAREST_M, _FARTHEST_M = 0.01, 10_000.0
_PNG_START = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"
_JPEG_TABLES, _JPEG_BASELINE = (0xC4, 0xDB, 0xE0), 0xC0  # markers


class _RateControlledEncoder:
    """Takes the best preset that should fit, judging by the size of the last image."""

    presets: Sequence[_Preset]

    def __init__(self) -> None:
        self.is_at_best = True
        self._bytes_a_unit: float | None = None

    def encode(self, image: Array, target_bytes: float) -> bytes:
        if self._bytes_a_unit is None:
            worst = self.presets[-1]
            self._bytes_a_unit = len(self._encode(image, worst)) / worst.relative_size
        room = target_bytes / self._bytes_a_unit
        fitting = (each for each in self.presets if each.relative_size <= room)
        preset = next(fitting, self.presets[-1])
        data = self._encode(image, preset)
        self._bytes_a_unit = len(data) / preset.relative_size
        self.is_at_best = preset is self.presets[0]
        return data

    def _encode(self, image: Array, preset: _Preset) -> bytes:
        raise NotImplementedError


class JpegEncoder(_RateControlledEncoder):
    presets = _JPEG_PRESETS

    def _encode(self, image: Array, preset: _Preset) -> bytes:
        options = [cv2.IMWRITE_JPEG_QUALITY, preset.quality, cv2.IMWRITE_JPEG_OPTIMIZE, 1]
        scaled = _downscaled(image, preset, cv2.INTER_AREA)
        data = cv2.imencode(".jpg", scaled, options)[1].tobytes()
        count("jpeg_encoded_pixel", image.size)
        count("jpeg_encoded_byte", len(data))
        return data


class DepthEncoder(_RateControlledEncoder):
    """Downscales by nearest neighbour, since averaging would invent points at depth edges."""

    presets = _DEPTH_PRESETS

    def _encode(self, image: Array, preset: _Preset) -> bytes:
        depth_m = _downscaled(image, preset, cv2.INTER_NEAREST_EXACT)
        count("depth_encoded_pixel", depth_m.size)
        known = (depth_m >= _NEAREST_M) & (depth_m <= _FARTHEST_M)
        steps = np.log(np.where(known, depth_m, _NEAREST_M) / _NEAREST_M) * (1000 / preset.quality)
        levels = ((steps + 1.5) * known).astype(np.uint16)
        return bytes([preset.quality]) + cv2.imencode(".png", levels)[1].tobytes()


def _downscaled(image: Array, preset: _Preset, interpolation: int) -> Array:
    if preset.scale == 1:
        return image
    height, width = (math.ceil(side * preset.scale) for side in image.shape)
    return cv2.resize(image, (width, height), interpolation=interpolation)


class _StillDecoder:
    def __init__(self, width: int, height: int) -> None:
        self._size = width, height

    def _decode(
        self, data: bytes, size: tuple[int, int], kind: type[np.generic], interpolation: int
    ) -> Array:
        """`size` is from the header, and is checked before any memory is set aside for it."""
        if not all(0 < side <= most for side, most in zip(size, self._size, strict=True)):
            raise MessageError("frame: an image is empty, or larger than its camera's")
        try:
            image = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED)
        except cv2.error:
            image = None
        if image is None or image.shape != size[::-1] or image.dtype != kind:
            raise MessageError("frame: an image is damaged, or not of one channel")
        if size == self._size:
            return image
        return cv2.resize(image, self._size, interpolation=interpolation)


class JpegDecoder(_StillDecoder):
    def decode(self, data: bytes) -> Array:
        count("jpeg_decoded_pixel", math.prod(self._size))
        count("jpeg_decoded_byte", len(data))
        return self._decode(data, _jpeg_size(data), np.uint8, cv2.INTER_CUBIC)


class DepthDecoder(_StillDecoder):
    def decode(self, data: bytes) -> Array:
        png = data[1:]
        if not png.startswith(_PNG_START) or len(png) < len(_PNG_START) + 8 or not data[0]:
            raise MessageError("frame: its depth is not a step and a PNG image")
        size = struct.unpack_from(">II", png, len(_PNG_START))
        levels = self._decode(png, size, np.uint16, cv2.INTER_NEAREST_EXACT)
        count("depth_decoded_pixel", levels.size)
        exponents = (levels.astype(np.float32) - 1) * (data[0] / 1000)
        exponents = np.minimum(exponents, math.log(_FARTHEST_M / _NEAREST_M))
        return _NEAREST_M * np.exp(exponents) * (levels > 0)


def _jpeg_size(data: bytes) -> tuple[int, int]:
    """The width and height of a baseline JPEG image that starts with nothing but its tables."""
    at = 2
    while data.startswith(b"\xff\xd8") and at + 9 <= len(data):
        lead, marker, length, _, height, width = struct.unpack_from(">BBHBHH", data, at)
        if lead == 0xFF and marker == _JPEG_BASELINE:
            return width, height
        if lead != 0xFF or marker not in _JPEG_TABLES or length < 2:
            break
        at += 2 + length
    raise MessageError("frame: an image is not a baseline JPEG")
