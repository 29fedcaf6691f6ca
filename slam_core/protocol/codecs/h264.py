"""A camera's images as one H.264 stream with no delay, through PyAV and its x264."""

from fractions import Fraction
from types import ModuleType
from typing import Any

import numpy as np

from slam_core.arrays import Array
from slam_core.errors import MessageError, SlamError
from slam_core.work import count

# The encoder is told of one nominal frame rate, so that its bit rate stands for bytes a frame.
_RATE_HZ = 20
_MOST_BITS_A_PIXEL = 1.0  # beyond this the stream gains little but the sensor's noise
_LEAST_BYTES = 200
_FIRST_IMAGE_BYTES = 3000  # extra room for the headers, and for the intra frame
# x264 follows a target only below the ceiling that it was opened with, and loosely when far below.
# A new encoder costs an intra frame, so it is opened only after so many frames out of its range.
_HEADROOM = 2.0
_WIDEST_RANGE = 8.0
_PATIENCE_FRAMES = 10
_PADDING_PX = 128  # the decoder's own rows are longer than the image's


def pyav() -> ModuleType:
    """PyAV. Raises SlamError if it, or its H.264 encoder, is not installed."""
    try:
        import av
    except ImportError:
        raise SlamError(
            'the codec h264 needs PyAV: `pip install av`, or `pip install ".[h264]"` in a clone'
        ) from None
    if "libx264" not in av.codecs_available:
        raise SlamError("the codec h264 needs a PyAV with x264, as its wheels have")
    return av


class H264Encoder:
    """One intra frame, and then only predicted frames, as the transport loses none."""

    def __init__(self) -> None:
        self.is_at_best = True
        self._av = pyav()
        self._context: Any = None
        self._ceiling_bytes = 0.0
        self._frames = self._frames_out_of_range = 0

    def encode(self, image: Array, target_bytes: float) -> bytes:
        most_bytes = max(image.size * _MOST_BITS_A_PIXEL / 8, _LEAST_BYTES)
        target_bytes = min(max(target_bytes, _LEAST_BYTES), most_bytes)
        in_range = target_bytes <= self._ceiling_bytes <= _WIDEST_RANGE * target_bytes
        self._frames_out_of_range = 0 if in_range else self._frames_out_of_range + 1
        is_far_above = target_bytes > _HEADROOM * self._ceiling_bytes
        if is_far_above or self._frames_out_of_range >= _PATIENCE_FRAMES:
            self._open(image, min(_HEADROOM * target_bytes, most_bytes))
        target_bytes = min(target_bytes, self._ceiling_bytes)
        self.is_at_best = target_bytes == most_bytes
        self._context.bit_rate = _bit_rate(target_bytes)
        frame = self._av.VideoFrame.from_ndarray(np.ascontiguousarray(image), format="gray")
        count("h264_encoded_pixel", image.size)
        frame.pts = self._frames
        self._frames += 1
        return b"".join(map(bytes, self._context.encode(frame)))

    def _open(self, image: Array, ceiling_bytes: float) -> None:
        self._ceiling_bytes, self._frames_out_of_range = ceiling_bytes, 0
        self._context = context = self._av.CodecContext.create("libx264", "w")
        context.height, context.width = image.shape
        context.pix_fmt, context.thread_count = "gray", 1
        context.framerate, context.time_base = Fraction(_RATE_HZ), Fraction(1, _RATE_HZ)
        context.bit_rate = _bit_rate(ceiling_bytes)
        context.options = {
            "preset": "superfast",
            "tune": "zerolatency,psnr",  # no psychovisual tuning, which does not help a tracker
            "maxrate": str(context.bit_rate),
            "bufsize": str(round(8 * (ceiling_bytes + _FIRST_IMAGE_BYTES))),
            "x264-params": "keyint=infinite:scenecut=0",
        }
        context.open()


def _bit_rate(bytes_a_frame: float) -> int:
    return 1000 * round(8 * bytes_a_frame * _RATE_HZ / 1000)  # x264 counts in kbit/s


class H264Decoder:
    def __init__(self, width: int, height: int) -> None:
        self._av = pyav()
        self._size = width, height
        self._context = self._av.CodecContext.create("h264", "r")
        self._context.thread_count = 1
        most_pixels = (width + _PADDING_PX) * (height + _PADDING_PX)
        self._context.options = {"max_pixels": str(most_pixels), "flags": "+low_delay"}

    def decode(self, data: bytes) -> Array:
        try:  # An empty packet would tell the decoder that the stream has ended.
            frames = self._context.decode(self._av.Packet(data)) if data else []
        except (self._av.FFmpegError, ValueError) as error:
            raise MessageError(f"frame: its H.264 is damaged ({error})") from error
        if len(frames) != 1 or (frames[0].width, frames[0].height) != self._size:
            raise MessageError("frame: its H.264 is not one image of the camera's size")
        if frames[0].format.name not in ("gray", "yuv420p", "yuvj420p"):
            raise MessageError("frame: its H.264 is not of 8-bit grey")
        (width, height), plane = self._size, frames[0].planes[0]
        count("h264_decoded_pixel", width * height)
        rows = np.frombuffer(plane, np.uint8, height * plane.line_size).reshape(height, -1)
        return rows[:, :width].copy()
