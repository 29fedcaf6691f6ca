"""`--offload frames`, a thin client: images and IMU samples go up, and poses come back."""

from array import array
from collections import defaultdict
from typing import Any

import numpy as np

from slam_core.arrays import Array
from slam_core.errors import MessageError
from slam_core.protocol import frames, wire
from slam_device.offloading.connected import ConnectedDevice
from slam_device.slam import Tracked
from slam_device.tracking.frame_log import Trajectories
from slam_device.uplink.frames import Capture, FrameSender
from slam_device.uplink.records import FrameUpload, Route


class ThinDevice(ConnectedDevice):
    """A device with no map. Its final trajectory is the edge's, which comes last of all."""

    uplink: FrameSender

    def __init__(self, uplink: FrameSender) -> None:
        super().__init__()
        self.uplink = uplink
        self._poses = array("d")  # of every answer: its time, and then the 16 numbers of its pose
        self._mapped_times_s: dict[int, array] = defaultdict(lambda: array("d"))  # by world
        self._ending: frames.Ending | None = None
        self._epoch = self._first_world = self._next_world = 0

    def track(
        self, time_s: float, image: Array, imu: Array | None, second: Array | None
    ) -> FrameUpload:
        upload = FrameUpload(time_s)
        self.uplink.captures.append(Capture(upload, image, second, imu))
        return upload

    def trajectories(self) -> Trajectories:
        """The edge's final trajectory or, without it, the poses of the largest world frame."""
        times_s = np.array(max(self._mapped_times_s.values(), key=len, default=()))
        if self._ending is None or len(self._ending.times_s) < len(times_s):
            return Trajectories(self._live(times_s), self._live(times_s))
        final = self._ending.times_s, self._ending.poses
        return Trajectories(self._live(self._ending.times_s), final)

    def statistics(self) -> dict[str, Any] | None:
        return None if self._ending is None else self._ending.statistics

    def _live(self, times_s: Array) -> tuple[Array, Array]:
        rows = np.array(self._poses).reshape(-1, 17)
        rows = rows[np.isin(rows[:, 0], times_s)]
        return rows[:, 0], rows[:, 1:].reshape(-1, 4, 4)

    def _apply(self, correction: wire.Correction, route: Route, now_s: float) -> None:
        if correction.final:
            self._ending = frames.decode_ending(correction.payload)
            return
        number, fields = frames.decode_answer(correction.payload)
        unanswered = self.uplink.unanswered
        if number not in unanswered:
            raise MessageError("pose: no frame of that number awaits one")
        for skipped in [each for each in unanswered if each < number]:
            unanswered.pop(skipped).is_settled = True
        upload = unanswered.pop(number)
        fields["world"] = self._own_world(fields["world"])
        upload.tracked = tracked = Tracked(**fields)
        upload.answered_s, upload.route = now_s, route.after_upload(upload)
        upload.edge_work_s = correction.work_s
        upload.is_settled = True
        if tracked.pose is not None:
            self._poses.extend([upload.time_s, *tracked.pose.flat])
            if tracked.inliers:
                self._mapped_times_s[tracked.world].append(upload.time_s)

    def _own_world(self, edges_world: int) -> int:
        """Renumber the edge's world frames, since a restarted edge counts new ones from 0 again."""
        if self._epoch != self.uplink.epoch:
            self._epoch = self.uplink.epoch
            self._first_world = self._next_world
        world = self._first_world + edges_world
        self._next_world = max(self._next_world, world + 1)
        return world
