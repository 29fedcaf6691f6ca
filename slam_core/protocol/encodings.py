"""The two values of `--encoding`, which turn the SLAM's messages into bytes and back.

The compact encoding rounds to the plain one's precision too, so both pass the same checks.
"""

from slam_core.arrays import Array
from slam_core.protocol import payloads, submaps
from slam_core.protocol.compact import stateless
from slam_core.protocol.compact.keyframes import KeyframeDecoder
from slam_core.protocol.payloads import KeyframeMessage, MapCorrection
from slam_core.protocol.wire import RecordKind
from slam_core.sensors.rig import Rig
from slam_core.work import count

Record = tuple[RecordKind, bytes]
Upload = KeyframeMessage | submaps.Request | Array  # an array holds IMU samples


class PlainEncoding:
    """Every message stands alone. Decoders raise MessageError on bad bytes."""

    extra_kinds: tuple[RecordKind, ...] = ()  # of record, besides the plain ones

    def decode_record(self, kind: RecordKind, payload: bytes) -> Upload:
        if kind == RecordKind.IMU:
            return payloads.decode_imu(payload)
        if kind == RecordKind.REGION_REQUEST:
            return submaps.decode_request(payload)
        return payloads.decode_keyframe(payload)

    def encode_imu(self, samples: Array) -> Record:
        return RecordKind.IMU, payloads.encode_imu(samples)

    def encode_correction(self, correction: MapCorrection) -> bytes:
        return payloads.encode_correction(correction)

    def decode_correction(self, payload: bytes) -> MapCorrection:
        return payloads.decode_correction(payload)


class CompactEncoding(PlainEncoding):
    """Serves one stream, since a compact keyframe builds on earlier ones."""

    extra_kinds = (RecordKind.COMPACT_KEYFRAME, RecordKind.COMPACT_IMU)

    def __init__(self, rig: Rig) -> None:
        self._keyframes = KeyframeDecoder(rig)

    def decode_record(self, kind: RecordKind, payload: bytes) -> Upload:
        if kind == RecordKind.COMPACT_KEYFRAME:
            count("compact_decoding")
            payload = payloads.encode_keyframe(self._keyframes.decode(payload))
            return payloads.decode_keyframe(payload)
        if kind == RecordKind.COMPACT_IMU:
            return payloads.quantise_imu(stateless.decode_imu(payload))
        return super().decode_record(kind, payload)

    def encode_imu(self, samples: Array) -> Record:
        samples = payloads.quantise_imu(samples)
        if not stateless.can_encode_imu(samples):
            return super().encode_imu(samples)
        return RecordKind.COMPACT_IMU, stateless.encode_imu(samples)

    def encode_correction(self, correction: MapCorrection) -> bytes:
        return stateless.encode_correction(payloads.quantise_correction(correction))

    def decode_correction(self, payload: bytes) -> MapCorrection:
        return payloads.quantise_correction(stateless.decode_correction(payload))
