"""`--offload keyframes`, the paper's split: the edge keeps the global map and closes loops."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from slam_core.protocol import submaps, wire
from slam_core.protocol.advice import decode_advice
from slam_device.offloading.connected import ConnectedDevice
from slam_device.offloading.tracking import TrackingDevice
from slam_device.uplink.keyframes import KeyframeSender
from slam_device.uplink.records import Route

if TYPE_CHECKING:
    from slam_device.slam import DeviceSlam, Inserted


class KeyframeDevice(TrackingDevice, ConnectedDevice):
    """New keyframes wait in the uplink's backlog, and corrections move the local map."""

    uplink: KeyframeSender

    def __init__(
        self, slam: "DeviceSlam", uplink: KeyframeSender, stopwatch: Callable[[], float]
    ) -> None:
        super().__init__(slam, stopwatch)
        self.uplink = uplink
        self.keyframes = uplink.backlog.records

    @property
    def narrowed_selections(self) -> int:
        return super().narrowed_selections + self.uplink.backlog.narrowed_selections

    def send(self, now_s: float) -> list[bytes]:
        is_running = self.uplink.sequence_ended_s is None
        if is_running and (request := self.slam.export.requests.take_request()):
            self.uplink.post(wire.RecordKind.REGION_REQUEST, submaps.encode_request(request))
        return super().send(now_s)

    def _take_notice(self, topic: int, payload: bytes, now_s: float) -> None:
        if topic == wire.Topic.SUBMAP:
            self.slam.take_submap(submaps.decode_submap(payload))
        elif topic == wire.Topic.ADVICE:
            self.uplink.backlog.guidance.take(decode_advice(payload))
        else:
            super()._take_notice(topic, payload, now_s)

    def _note_keyframe(self, keyframe: "Inserted", now_s: float) -> None:
        self.uplink.backlog.add(keyframe, now_s)

    def _apply(self, correction: wire.Correction, route: Route, now_s: float) -> None:
        if correction.payload:
            decoded = self.uplink.backlog.packer.encoding.decode_correction(correction.payload)
            self._correct(decoded, correction.work_s, route, now_s)
            self.uplink.backlog.note_correction(decoded.keyframe_ids.tolist())
