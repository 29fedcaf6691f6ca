"""Compresses a frame's images to the size that the link has room for, and restores them."""

from collections.abc import Callable
from typing import Protocol

from slam_core.arrays import Array
from slam_core.errors import MessageError
from slam_core.protocol.codecs.h264 import H264Decoder, H264Encoder
from slam_core.protocol.codecs.stills import DepthDecoder, DepthEncoder, JpegDecoder, JpegEncoder
from slam_core.sensors.camera import Camera
from slam_core.sensors.rig import Rig


class Encoder(Protocol):
    """Compresses one camera's images. All its output must reach the decoder, in order."""

    is_at_best: bool  # whether more room would have left the last image as it was

    def encode(self, image: Array, target_bytes: float) -> bytes:
        """About `target_bytes`: fewer at the best quality, and more at the worst."""


class Decoder(Protocol):
    def decode(self, data: bytes) -> Array:
        """An image of the camera's size. Raises MessageError, and nothing else."""


_Codec = tuple[Callable[[], Encoder], Callable[[int, int], Decoder]]
CODECS: dict[str, _Codec] = {"jpeg": (JpegEncoder, JpegDecoder), "h264": (H264Encoder, H264Decoder)}


def _streams(rig: Rig, codec: str) -> list[tuple[_Codec, Camera]]:
    streams = [(CODECS[codec], rig.camera)]
    if rig.right is not None:
        streams.append((CODECS[codec], rig.right.camera))
    elif rig.depth:
        streams.append(((DepthEncoder, DepthDecoder), rig.camera))
    return streams


class FrameEncoder:
    """The first camera's images, and the right camera's or the depth images."""

    def __init__(self, rig: Rig, codec: str) -> None:
        self.is_at_best = True
        self._encoders = [make() for (make, _), _ in _streams(rig, codec)]

    def encode(
        self, image: Array, second: Array | None, target_bytes: float
    ) -> tuple[bytes, bytes]:
        """The first image may take half, and the second the rest. A missing one is empty."""
        encoders = self._encoders[: 1 if second is None else 2]
        first, rest = encoders[0].encode(image, target_bytes / len(encoders)), b""
        if second is not None:
            rest = encoders[1].encode(second, max(target_bytes - len(first), target_bytes / 4))
        self.is_at_best = all(each.is_at_best for each in encoders)
        return first, rest


class FrameDecoder:
    """Restores what a `FrameEncoder` of the same rig and codec gave."""

    def __init__(self, rig: Rig, codec: str) -> None:
        self._decoders = [
            make(camera.width, camera.height) for (_, make), camera in _streams(rig, codec)
        ]

    def decode(self, first: bytes, second: bytes) -> tuple[Array, Array | None]:
        if second and len(self._decoders) < 2:
            raise MessageError("frame: it has a second image, but the device named one camera")
        image = self._decoders[0].decode(first)
        return image, self._decoders[1].decode(second) if second else None
