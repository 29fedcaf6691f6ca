"""ScanNet's `.sens`: a header, then each frame's pose, times, colour image and depth."""

import io
import struct
import zlib
from pathlib import Path

import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import RightCamera
from testbed.errors import InputError
from testbed.sequences.calibration import Calibration, read_calibration
from testbed.sequences.images import (
    Images,
    Size,
    check_pixel_limit,
    declared_size,
    decode_bytes,
    files_in,
)
from testbed.sequences.layouts.datasets import tracked_poses
from testbed.sequences.recording import Recording, Request, Stream
from testbed.sequences.unknown import what_it_is

_START = struct.Struct("<IQ")  # the version, and the length of the sensor's name
# Four matrices, two codecs, two sizes, the depth's units a metre, and the number of frames.
_HEADER = struct.Struct("<64f2i4IfQ")
_FRAME = struct.Struct("<16f4Q")  # the pose, two times in microseconds, and two lengths
_VERSION, _PNG_OR_JPEG, _ZLIB = 4, (1, 2), 1
_RATE_HZ = 30.0


class _Stored(Images):
    """Colour images or, given their size, depth images, each at an offset in the file."""

    def __init__(
        self, path: Path, places: list[tuple[int, int]], depth: Size | None = None
    ) -> None:
        self._path, self._places, self._depth = path, places, depth

    def __len__(self) -> int:
        return len(self._places)

    def name(self, index: int) -> str:
        return f"{self._path}, frame {index}"

    def size(self, index: int) -> Size | None:
        return self._depth or declared_size(io.BytesIO(self._bytes(index).tobytes()))

    def decode(self, index: int, grey: bool) -> Array | None:
        if self._depth is None:
            return decode_bytes(self._bytes(index), grey)
        width, height = self._depth
        try:
            data = zlib.decompressobj().decompress(self._bytes(index).data, 2 * width * height)
            return np.frombuffer(data, "<u2").reshape(height, width)
        except (zlib.error, ValueError):
            return None

    def _bytes(self, index: int) -> Array:
        offset, length = self._places[index]
        return np.fromfile(self._path, np.uint8, length, offset=offset)


def matches(path: Path) -> bool:
    """Whether a path is a `.sens` file, or a scan's folder with one."""
    return path.suffix.lower() == ".sens" if path.is_file() else len(files_in(path, {".sens"})) == 1


def read(path: Path, request: Request) -> Recording:
    """The scan, with the poses of ScanNet's reconstruction as its ground truth."""
    path = path if path.is_file() else files_in(path, {".sens"})[0]
    header, frames, offsets = _read_records(path)
    (colour, _, depth, _), sizes = np.reshape(header[:64], (4, 4, 4)), header[66:70]
    check_pixel_limit(str(path), sizes[2], sizes[3])
    cameras = [
        Camera(*size, *matrix[[0, 1, 0, 1], [0, 1, 2, 2]].tolist())
        for matrix, size in ((colour, sizes[:2]), (depth, sizes[2:]))
    ]
    calibration = Calibration(
        str(path), cameras[0], depth=RightCamera(cameras[1], np.eye(4)), format="ScanNet"
    )
    times_s = np.array([frame[16] for frame in frames]) / 1e6
    source = str(path)
    if len(frames) < 2 or np.diff(times_s).min() <= 0:  # most scans have zeros
        times_s, source = (
            np.arange(len(frames)) / _RATE_HZ,
            f"{path}, at {_RATE_HZ:g} frames a second",
        )
    pairs = list(zip(offsets, frames, strict=True))
    images = _Stored(path, [(at, frame[18]) for at, frame in pairs])
    depths = _Stored(path, [(at + frame[18], frame[19]) for at, frame in pairs], sizes[2:])
    poses = np.reshape([frame[:16] for frame in frames], (-1, 4, 4))
    cut = f"{path}: is cut short, and {len(frames):,} of its {header[-1]:,} frames are there"
    return Recording(
        "scannet",
        path.stem,
        path.parent,
        Stream(source, times_s, images, []),
        read_calibration(request.calibration) if request.calibration else calibration,
        Stream(f"{path}, depth", times_s, depths, []) if request.uses.depth else None,
        header[70],
        truth_source=path,
        read_truth=lambda hints: tracked_poses(str(path), times_s, poses),
        warnings=[cut] if len(frames) < header[-1] else [],
    )


def _read_records(path: Path) -> tuple[tuple, list[tuple], list[int]]:
    """The header, the whole frames' headers, and the offsets of their images."""
    size, offsets = path.stat().st_size, []
    frames: list[tuple] = []
    with path.open("rb") as file:
        version, name_length = _START.unpack(file.read(_START.size).ljust(_START.size))
        if version == _VERSION and _START.size + name_length + _HEADER.size <= size:
            file.seek(name_length, io.SEEK_CUR)
            header = _HEADER.unpack(file.read(_HEADER.size))
            while len(frames) < header[-1] and file.tell() + _FRAME.size <= size:
                frame = _FRAME.unpack(file.read(_FRAME.size))
                if file.tell() + sum(frame[18:]) > size:
                    break
                frames.append(frame)
                offsets.append(file.tell())
                file.seek(sum(frame[18:]), io.SEEK_CUR)
    if not frames:
        what = what_it_is(path) or "is cut short or of another version than 4; download it again"
        raise InputError(f"{path}: cannot be read as a ScanNet scan: it {what}")
    if header[64] not in _PNG_OR_JPEG or header[65] != _ZLIB:
        raise InputError(
            f"{path}: its images are not stored as JPEG or PNG and zlib, as ScanNet's are; "
            "export them with ScanNet's SensReader"
        )
    return header, frames, offsets
