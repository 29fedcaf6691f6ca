"""`--offload none`: the whole SLAM on one machine, with the edge's part as a job of its own."""

from collections.abc import Callable
from itertools import chain
from typing import TYPE_CHECKING, Protocol

from slam_core.jobs import Job
from slam_core.protocol import payloads, submaps
from slam_core.protocol.calibration import decode_calibration
from slam_core.protocol.wire import RecordKind, Topic
from slam_core.work import when_done
from slam_device.offloading.tracking import TrackingDevice
from slam_device.uplink.records import KeyframeRecord, Route

if TYPE_CHECKING:
    from slam_device.slam import DeviceSlam, Inserted


# A payload, whether it is final, its work, its topic and its moments.
Result = tuple[bytes, bool, float, Topic, tuple[float, float]]


class GlobalMapping(Job, Protocol):
    """The job that an edge runs for each device."""

    ended: bool
    interval_s: float  # the least time between two optimisations

    def put(self, kind: RecordKind, payload: bytes) -> None:
        """Queue a record."""

    def take_results(self) -> list[Result]:
        """What is ready."""


class LoneDevice(TrackingDevice):
    """Every keyframe goes to the global map, through queues, so that neither map waits.

    The queues hold plain records, so the maps get the very numbers that a link would give them.
    """

    def __init__(
        self, slam: "DeviceSlam", global_mapping: GlobalMapping, stopwatch: Callable[[], float]
    ) -> None:
        super().__init__(slam, stopwatch)
        self.jobs = [global_mapping]
        self._global_mapping = global_mapping

    def map(self, now_s: float) -> bool:
        results = self._global_mapping.take_results()
        for payload, final, work_s, topic, (allowed_s, started_s) in results:
            if topic == Topic.SUBMAP:
                self.slam.take_submap(submaps.decode_submap(payload))
                continue
            if topic == Topic.CALIBRATION:
                self.slam.take_calibration(decode_calibration(payload))
                continue
            if payload:
                route = Route(edge_allowed_s=allowed_s, edge_started_s=started_s)
                self._correct(payloads.decode_correction(payload), work_s, route, now_s)
            self.has_final_correction = final
        if has_mapped := super().map(now_s):
            self._hand_over()
        if request := self.slam.export.requests.take_request():
            self._global_mapping.put(RecordKind.REGION_REQUEST, submaps.encode_request(request))
        return has_mapped or bool(results)

    def end_sequence(self, now_s: float) -> None:
        when_done(lambda: setattr(self._global_mapping, "ended", True))

    def is_finished(self, now_s: float) -> bool:
        return self.has_final_correction

    def _note_keyframe(self, keyframe: "Inserted", now_s: float) -> None:
        record = KeyframeRecord(keyframe.time_s, now_s, keyframe.plain_bytes)
        self.keyframes[keyframe.keyframe_id] = record

    def _hand_over(self) -> None:
        export = self.slam.export
        while (samples := export.take_imu()) is not None:
            self._global_mapping.put(RecordKind.IMU, payloads.encode_imu(samples))
        for keyframe_id, features in export.take_evicted():
            if features is not None:
                self._put_keyframe(features)
            export.graph.remove(keyframe_id)
        for keyframe_id in sorted(chain(*export.keyframes_by_map().values())):
            if not export.is_sent(keyframe_id):
                self._put_keyframe(export.features(keyframe_id))

    def _put_keyframe(self, features: payloads.KeyframeMessage) -> None:
        payload = payloads.encode_keyframe(self.slam.export.anchored(features))
        self._global_mapping.put(RecordKind.KEYFRAME, payload)
        self.slam.export.mark_sent(features.keyframe_id)
