"""The interface of image sources, image files, and reading an image's size from its header."""

import io
import os
import re
import struct
from abc import ABC, abstractmethod
from functools import cached_property
from pathlib import Path
from typing import BinaryIO

import cv2
import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from testbed.errors import InputError

IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".pgm", ".ppm", ".bmp", ".tif", ".tiff", ".webp"}
DEPTH_SUFFIXES = IMAGE_SUFFIXES | {".npy", ".pfm"}
GREY = cv2.IMREAD_GRAYSCALE | cv2.IMREAD_ANYDEPTH | cv2.IMREAD_IGNORE_ORIENTATION
MAX_PIXELS = 1 << 26  # twice those of 8K video
_SAMPLED_FRAMES = 7  # decoded ahead, to learn the size and the depth of the images
_SENSOR_BITS = (8, 10, 12, 14, 16)
_PNG_START = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"
_NETPBM_HEADER = re.compile(rb"P[1-6fF]" + rb"(?:\s|#[^\r\n]*+)++(\d{1,10})\b" * 2)  # and PFM's
_HEADER_BYTES = 4096
_TIFF_SIZE_TAGS = (256, 257), (322, 323)  # of the image and of a tile, which is decoded whole
_EXIF_ORIENTATION = 274
_EXIF_ROTATIONS_DEG = {3: 180, 6: 90, 8: 270}

Size = tuple[int, int]  # width and height


class Images(ABC):
    """Numbered images, grey or colour, of 8 or 16 bits."""

    rotation_deg = 0  # by which `read` rotates them clockwise

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def decode(self, index: int, grey: bool) -> Array | None:
        """An image as it is stored, but for its colour if `grey`. None if it is unreadable."""

    @abstractmethod
    def name(self, index: int) -> str:
        """How messages refer to an image."""

    @abstractmethod
    def size(self, index: int) -> Size | None:
        """The size that an image's header declares, without decoding it. None if it has none."""

    def tags_deg(self) -> set[int]:
        """The clockwise rotations that rotation tags ask a viewer for; 0 stands for no tag."""
        return {0}

    def read(self, index: int) -> Array | None:
        """An image as 8-bit grey, or None if it is unreadable."""
        image = self.decode(index, grey=True)
        if image is None or image.dtype not in (np.uint8, np.uint16):
            return None
        if image.dtype == np.uint16:
            image = cv2.convertScaleAbs(image, alpha=255 / self._white)
        return self.rotated(image)

    def read_sized(self, index: int, camera: Camera) -> Array | None:
        """An image as 8-bit grey, or None if it is unreadable or not of the camera's size."""
        image = self.read(index)
        return image if image is not None and image.shape == (camera.height, camera.width) else None

    def rotated(self, image: Array) -> Array:
        """A stored image, rotated by `rotation_deg`."""
        return np.rot90(image, -self.rotation_deg // 90).copy() if self.rotation_deg else image

    def sizes(self) -> dict[str, Size]:
        """The stored size by the name of an image, for as many as are quick to look at."""
        return {self.name(i): size for i in self.sample() if (size := self.size(i))}

    def sample(self) -> range:
        """The indices of a few evenly spread images."""
        return range(0, len(self), max(len(self) // _SAMPLED_FRAMES, 1))

    @cached_property
    def _white(self) -> int:
        """The largest value of the sensor: many put 10 or 12 bits into 16-bit files."""
        images = (self.decode(index, grey=True) for index in self.sample())
        brightest = max((int(x.max()) for x in images if x is not None), default=65535)
        return next((2**bits - 1 for bits in _SENSOR_BITS if brightest < 2**bits), 65535)


class ImageFiles(Images):
    """Images that are stored one to a file."""

    def __init__(self, paths: list[Path]) -> None:
        self.paths = paths

    def __len__(self) -> int:
        return len(self.paths)

    def name(self, index: int) -> str:
        return str(self.paths[index])

    def decode(self, index: int, grey: bool) -> Array | None:
        path = self.paths[index]
        try:
            if path.suffix.lower() == ".npy":
                stored = np.lib.format.open_memmap(path, mode="r")
                return np.array(stored.squeeze(), ndmin=2) if stored.size <= MAX_PIXELS else None
            return decode_bytes(np.fromfile(path, np.uint8), grey)
        except (OSError, ValueError, EOFError):
            return None

    def size(self, index: int) -> Size | None:
        path = self.paths[index]
        try:
            if path.suffix.lower() == ".npy":
                shape = np.lib.format.open_memmap(path, mode="r").squeeze().shape
                height, width, *_ = (1,) * (2 - len(shape)) + shape
                return width, height
            with open(path, "rb") as file:
                return declared_size(file)
        except (OSError, ValueError, EOFError):
            return None

    def sizes(self) -> dict[str, Size]:
        pngs = (index for index, path in enumerate(self.paths) if path.suffix.lower() == ".png")
        return {self.name(i): size for i in pngs if (size := self.size(i))} or super().sizes()

    def tags_deg(self) -> set[int]:
        paths = (self.paths[index] for index in self.sample())
        return {
            _exif_rotation_deg(path) for path in paths if path.suffix.lower() in (".jpg", ".jpeg")
        }


def decode_bytes(data: Array, grey: bool) -> Array | None:
    """The image in the bytes of an image file, or None if it is damaged or over the limit."""
    size = declared_size(io.BytesIO(data.tobytes()))
    if size is None or size[0] * size[1] > MAX_PIXELS:
        return None
    try:
        return cv2.imdecode(data, GREY if grey else cv2.IMREAD_UNCHANGED)
    except cv2.error:
        return None


def check_pixel_limit(name: str, width: int, height: int) -> None:
    """Refuse an image size over the limit."""
    if width * height > MAX_PIXELS:
        raise InputError(f"{name}: {width}x{height} is over the limit of {MAX_PIXELS:,} pixels")


def declared_size(file: BinaryIO) -> Size | None:
    """The size in an image file's header, which OpenCV would allocate before reading a pixel."""
    start = file.read(_HEADER_BYTES)
    try:
        if start.startswith(_PNG_START):
            return struct.unpack_from(">II", start, len(_PNG_START))
        if netpbm := _NETPBM_HEADER.match(start):
            return int(netpbm[1]), int(netpbm[2])
        return _size_by_pillow(file, start)
    except Exception:  # Pillow's parsers raise anything from SyntaxError to KeyError
        return None


def _size_by_pillow(file: BinaryIO, start: bytes) -> Size | None:
    """Not by `Image.open`, which hides the size of huge images and refuses 64-bit TIFF."""
    from PIL import Image, TiffImagePlugin

    if start[:4] in TiffImagePlugin.PREFIXES:
        tags = TiffImagePlugin.ImageFileDirectory_v2(start[: 16 if start[2] == 43 else 8])
        file.seek(tags.next)
        tags.load(file)
        sizes = [(int(tags[x]), int(tags[y])) for x, y in _TIFF_SIZE_TAGS if x in tags]
        return next((size for size in sizes if size[0] * size[1] > MAX_PIXELS), sizes[0])
    for load_plugins in (Image.preinit, Image.init):  # the common formats first
        load_plugins()
        for open_format, accepts in list(Image.OPEN.values()):
            if accepts and accepts(start[:16]) is True:
                file.seek(0)
                return open_format(file, "").size
    return None


def files_in(folder: Path, suffixes: set[str]) -> list[Path]:
    """The visible files of some kinds, in the order of the numbers in their names."""

    def order(path: Path) -> list[str | float]:
        parts = re.split(r"(\d+(?:\.\d+)?)", path.stem, flags=re.ASCII)
        return [float(part) if index % 2 else part for index, part in enumerate(parts)]

    paths = folder.iterdir() if folder.is_dir() else ()
    wanted = (p for p in paths if p.suffix.lower() in suffixes and not p.name.startswith("."))
    return sorted(wanted, key=order)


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


def _exif_rotation_deg(path: Path) -> int:
    from PIL.JpegImagePlugin import JpegImageFile

    try:
        with JpegImageFile(path) as image:
            return _EXIF_ROTATIONS_DEG.get(image.getexif().get(_EXIF_ORIENTATION, 1), 0)
    except (OSError, SyntaxError):  # the second says that it is no JPEG file
        return 0
