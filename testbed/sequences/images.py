"""Frames from image files, as 8-bit grey."""

import os
import struct
from functools import cached_property
from pathlib import Path
from typing import Protocol

import cv2
import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError

IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".pgm", ".ppm", ".bmp", ".tif", ".tiff", ".webp"}
_PNG_START = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"
_SAMPLED_FRAMES = 7  # decoded ahead, to learn the size and the depth of the images
_SENSOR_BITS = (8, 10, 12, 14, 16)


class Images(Protocol):
    """A source of frames."""

    def read(self, index: int) -> Array | None:
        """A frame as 8-bit grey, or None if it is unreadable."""

    def sizes(self) -> dict[str, tuple[int, int]]:
        """Width and height by the name of a frame, for as many frames as are quick to look at."""


class ImageFiles:
    """One file a frame, grey or colour, of 8 or 16 bits."""

    def __init__(self, paths: list[Path]) -> None:
        self.paths = paths

    def read(self, index: int) -> Array | None:
        image = _decode(self.paths[index])
        if image is not None and image.dtype == np.uint16:
            return cv2.convertScaleAbs(image, alpha=255 / self._white)
        return image

    def sizes(self) -> dict[str, tuple[int, int]]:
        sizes = {str(path): size for path in self.paths if (size := _png_size(path))}
        for path in self._sample if not sizes else ():
            if (image := _decode(path)) is not None:
                sizes[str(path)] = (image.shape[1], image.shape[0])
        return sizes

    @property
    def _sample(self) -> list[Path]:
        return self.paths[:: max(len(self.paths) // _SAMPLED_FRAMES, 1)]

    @cached_property
    def _white(self) -> int:
        """The largest value of the sensor: many put 10 or 12 bits into 16-bit files."""
        images = [image for image in map(_decode, self._sample) if image is not None]
        brightest = max((int(image.max()) for image in images), default=65535)
        return next(2**bits - 1 for bits in _SENSOR_BITS if brightest < 2**bits)


def listed_frames(
    listing: Path, times_s: Array, paths: list[Path]
) -> tuple[Array, ImageFiles, list[str]]:
    """The frames from the first to the last whose file exists, and a warning if some do not."""
    present = np.flatnonzero([os.path.exists(path) for path in paths])
    if not len(present):
        example = f", such as {paths[0]}" if paths else ""
        raise InputError(f"{listing}: none of the images that it lists is there{example}")
    first, end = int(present[0]), int(present[-1]) + 1
    warnings = []
    if end - first < len(paths):
        warnings.append(
            f"{listing} lists {len(paths):,} frames, but only those from number {first + 1:,} "
            f"to {end:,} are there and are used"
        )
    if missing := end - first - len(present):
        warnings.append(
            f"{listing}: {missing:,} of the images within the sequence are missing "
            "and count as unreadable"
        )
    return times_s[first:end], ImageFiles(paths[first:end]), warnings


def _decode(path: Path) -> Array | None:
    try:
        data = np.fromfile(path, np.uint8)
        image = cv2.imdecode(data, cv2.IMREAD_GRAYSCALE | cv2.IMREAD_ANYDEPTH)
    except (OSError, cv2.error):
        return None
    return image if image is not None and image.dtype in (np.uint8, np.uint16) else None


def _png_size(path: Path) -> tuple[int, int] | None:
    try:
        with open(path, "rb", buffering=0) as file:
            start = file.read(len(_PNG_START) + 8)
    except OSError:
        return None
    if start[:-8] != _PNG_START:
        return None
    width, height = struct.unpack(">II", start[-8:])
    return width, height
