"""`--offload keyframes`, the paper's split: the edge keeps the global map and closes loops."""

from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING

from slam_core.arrays import Array
from slam_core.protocol import submaps, wire
from slam_core.protocol.advice import decode_advice
from slam_core.protocol.calibration import decode_calibration
from slam_core.work import when_done
from slam_device.offloading.connected import ConnectedDevice
from slam_device.offloading.tracking import TrackingDevice
from slam_device.uplink.keyframes import KeyframeSender
from slam_device.uplink.policy import Conditions
from slam_device.uplink.records import Route

if TYPE_CHECKING:
    from slam_device.slam import DeviceSlam, Inserted, Tracked

_LOAD_S = 1.0  # a policy sees the CPU's load over this long


class KeyframeDevice(TrackingDevice, ConnectedDevice):
    """New keyframes wait in the uplink's backlog, and corrections move the local map."""

    uplink: KeyframeSender

    def __init__(
        self, slam: "DeviceSlam", uplink: KeyframeSender, stopwatch: Callable[[], float]
    ) -> None:
        super().__init__(slam, stopwatch)
        self.uplink = uplink
        self.keyframes = uplink.backlog.records
        self._busy: deque[tuple[float, float]] = deque()  # times, and `busy_s` then
        self._tracking = Conditions()
        uplink.of_device = self._conditions

    @property
    def narrowed_selections(self) -> int:
        in_uploads = getattr(self.uplink.backlog.policy, "narrowed_selections", 0)
        return super().narrowed_selections + in_uploads

    def track(
        self, time_s: float, image: Array, imu: Array | None, second: Array | None
    ) -> "Tracked":
        tracked = super().track(time_s, image, imu, second)
        seen = Conditions(tracking=tracked.state, inliers=tracked.inliers)
        when_done(lambda: setattr(self, "_tracking", seen))
        return tracked

    def _conditions(self, now_s: float) -> Conditions:
        busy = self._busy
        busy.append((now_s, self.busy_s()))
        while len(busy) > 2 and busy[1][0] <= now_s - _LOAD_S:
            busy.popleft()
        span_s, busy_s = now_s - busy[0][0], busy[-1][1] - busy[0][1]
        return self._tracking._replace(cpu_load=min(busy_s / span_s, 1.0) if span_s > 0 else 0.0)

    def send(self, now_s: float) -> list[bytes]:
        is_running = self.uplink.sequence_ended_s is None
        if is_running and (request := self.slam.export.requests.take_request()):
            self.uplink.post(wire.RecordKind.REGION_REQUEST, submaps.encode_request(request))
        return super().send(now_s)

    def _take_notice(self, topic: int, payload: bytes, now_s: float) -> None:
        if topic == wire.Topic.SUBMAP:
            self.slam.take_submap(submaps.decode_submap(payload))
        elif topic == wire.Topic.ADVICE:
            self.uplink.backlog.take_advice(decode_advice(payload))
        elif topic == wire.Topic.CALIBRATION:
            self.slam.take_calibration(decode_calibration(payload))
        else:
            super()._take_notice(topic, payload, now_s)

    def _note_keyframe(self, keyframe: "Inserted", now_s: float) -> None:
        self.uplink.backlog.add(keyframe, now_s)

    def _apply(self, correction: wire.Correction, route: Route, now_s: float) -> None:
        if correction.payload:
            decoded = self.uplink.backlog.packer.encoding.decode_correction(correction.payload)
            self._correct(decoded, correction.work_s, route, now_s)
            self.uplink.backlog.note_correction(decoded.keyframe_ids.tolist())
