"""The edge's end of a compact stream: plain records in, and compact corrections out."""

from slam_core.protocol import payloads
from slam_core.protocol.compact import corrections, imu
from slam_core.protocol.compact.keyframes import KeyframeDecoder
from slam_core.protocol.wire import RecordKind
from slam_core.sensors.rig import Rig
from slam_core.work import count


class Transcoder:
    """Serves one stream, so that the edge's SLAM knows only plain payloads."""

    kinds = (RecordKind.COMPACT_KEYFRAME, RecordKind.COMPACT_IMU)

    def __init__(self, rig: Rig) -> None:
        self._keyframes = KeyframeDecoder(rig)

    def expand(self, kind: RecordKind, payload: bytes) -> tuple[RecordKind, bytes]:
        """The plain form of any record."""
        if kind == RecordKind.COMPACT_KEYFRAME:
            count("compact_decoding")
            return RecordKind.KEYFRAME, payloads.encode_keyframe(self._keyframes.decode(payload))
        if kind == RecordKind.COMPACT_IMU:
            return RecordKind.IMU, payloads.encode_imu(imu.decode_imu(payload))
        return kind, payload

    def shrink(self, correction: bytes) -> bytes:
        return corrections.encode_correction(payloads.decode_correction(correction))
