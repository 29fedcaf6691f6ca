"""`--offload none`: the whole SLAM on one machine, with the edge's part as a job of its own."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

from slam_core.jobs import Job
from slam_core.protocol.payloads import encode_keyframe
from slam_core.protocol.wire import RecordKind, Topic
from slam_device.offloading.tracking import TrackingDevice
from slam_device.uplink.records import KeyframeRecord

if TYPE_CHECKING:
    from slam_device.slam import DeviceSlam


class GlobalMapping(Job, Protocol):
    """The job that an edge runs for each device."""

    ended: bool

    def put(self, kind: RecordKind, payload: bytes) -> None:
        """Queue a record."""

    def take_results(self) -> list[tuple[bytes, bool, float, Topic]]:
        """What is ready: each one's payload, whether it is final, its work and its topic."""


class LoneDevice(TrackingDevice):
    """Every keyframe goes to the global map, through queues, so that neither map waits."""

    def __init__(
        self, slam: "DeviceSlam", global_mapping: GlobalMapping, stopwatch: Callable[[], float]
    ) -> None:
        super().__init__(slam, stopwatch)
        self.jobs = [global_mapping]
        self._global_mapping = global_mapping
        self._handed_over: set[int] = set()

    def map(self, now_s: float) -> bool:
        results = self._global_mapping.take_results()
        for payload, final, work_s, topic in results:
            if topic == Topic.SUBMAP:
                self.slam.take_submap(payload)
                continue
            if payload:
                self._correct(payload, work_s, now_s)
            self.has_final_correction = final
        if has_mapped := super().map(now_s):
            self._hand_over()
        if request := self.slam.take_request():
            self._global_mapping.put(RecordKind.REGION_REQUEST, request)
        return has_mapped or bool(results)

    def end_sequence(self, now_s: float) -> None:
        self._global_mapping.ended = True

    def is_finished(self, now_s: float) -> bool:
        return self.has_final_correction

    def _note_keyframe(self, keyframe_id: int, time_s: float, now_s: float) -> None:
        size = self.slam.keyframe_size(keyframe_id)
        self.keyframes[keyframe_id] = KeyframeRecord(time_s, now_s, size)

    def _hand_over(self) -> None:
        while samples := self.slam.take_imu():
            self._global_mapping.put(RecordKind.IMU, samples)
        for keyframe_id, _, message in self.slam.take_forgotten():
            if message is not None:
                payload = encode_keyframe(self.slam.place_forgotten(message))
                self._global_mapping.put(RecordKind.KEYFRAME, payload)
            self._handed_over.discard(keyframe_id)
            self.slam.graph.remove(keyframe_id)
        kept = set().union(*self.slam.keyframes_by_map().values())
        for keyframe_id in sorted(kept - self._handed_over):
            payload = encode_keyframe(self.slam.keyframe_message(keyframe_id))
            self._global_mapping.put(RecordKind.KEYFRAME, payload)
            self._handed_over.add(keyframe_id)
