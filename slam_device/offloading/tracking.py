"""A device that tracks, and keeps a local map, by itself."""

from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from slam_core.arrays import Array
from slam_core.work import count
from slam_device.device import Device
from slam_device.uplink.records import KeyframeRecord, Route

if TYPE_CHECKING:
    from slam_core.protocol.payloads import MapCorrection
    from slam_device.slam import DeviceSlam, Inserted, Tracked
    from slam_device.tracking.frame_log import Trajectories


class TrackingDevice(Device):
    """A device with its own SLAM. `stopwatch` times work for the records, and decides nothing."""

    slam: "DeviceSlam"

    def __init__(self, slam: "DeviceSlam", stopwatch: Callable[[], float]) -> None:
        super().__init__()
        self.slam = slam
        self._stopwatch = stopwatch
        self._narrowed_locally = 0
        self._being_mapped: list[KeyframeRecord] = []

    @property
    def narrowed_selections(self) -> int:
        return self._narrowed_locally

    def track(
        self, time_s: float, image: Array, imu: Array | None, second: Array | None
    ) -> "Tracked":
        return self.slam.track(time_s, image, imu, second)

    def map(self, now_s: float) -> bool:
        inserted = self.slam.insert_next()
        if not inserted:
            return False
        count("inserted_keyframe", len(inserted))
        for keyframe in inserted:
            self._note_keyframe(keyframe, now_s)
        self._being_mapped = [self.keyframes[each.keyframe_id] for each in inserted]
        started_s = self._stopwatch()
        selection = self.slam.optimise_local()
        record = self.keyframes[inserted[-1].keyframe_id]
        record.local_mapping_s = self._stopwatch() - started_s
        record.local_keyframes = len(selection.selected)
        record.fixed_keyframes = len(selection.fixed)
        self._narrowed_locally += bool(selection.narrowed)
        return True

    def end_step(self, now_s: float) -> None:
        super().end_step(now_s)
        while self._being_mapped:
            self._being_mapped.pop().mapped_s = now_s

    def trajectories(self) -> "Trajectories":
        return self.slam.trajectories()

    def statistics(self) -> dict[str, Any]:
        return self.slam.statistics()

    @abstractmethod
    def _note_keyframe(self, keyframe: "Inserted", now_s: float) -> None:
        """Put a keyframe that has entered the map into `keyframes`."""

    def _correct(
        self, correction: "MapCorrection", work_s: float, route: Route, now_s: float
    ) -> None:
        corrected = self.slam.apply_correction(correction)
        count("correction")
        self.corrections_applied += 1
        for keyframe_id in corrected:
            record = self.keyframes.get(keyframe_id)
            if record is not None and record.corrected_s is None:
                record.corrected_s = now_s
                record.edge_work_s, record.route = work_s, route.after_upload(record)
