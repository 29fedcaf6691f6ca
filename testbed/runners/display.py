"""What a user of the device sees: for each frame, the pose on hand one frame period later."""

from collections import deque
from collections.abc import Callable

import numpy as np

from slam_core.arrays import Array
from slam_device.offloading.extrapolation import Fix, extrapolate_pose
from testbed.results.frames import FrameRecord


class Display:
    """Works after the event, from the times at which poses came, so it never delays one.

    `imu` gives the samples so far, as a contiguous array.
    """

    def __init__(self, period_s: float, imu: Callable[[], Array | None]) -> None:
        self.period_s = period_s
        self._imu = imu
        self._coming: deque[tuple[int, float, Fix]] = deque()
        self._earlier: Fix | None = None
        self._newest: tuple[int, Fix] | None = None

    def deadline_s(self, record: FrameRecord) -> float:
        """When the frame is shown, on the run's clock."""
        return record.captured_s + self.period_s

    def note(self, frame: int, posed_s: float, fix: Fix) -> None:
        """Take a frame's pose. Poses come in the order of their frames."""
        self._coming.append((frame, posed_s, fix))

    def show(self, record: FrameRecord) -> None:
        """Fill in what was shown. Call for each frame in turn, once its deadline has passed."""
        coming, deadline_s = self._coming, self.deadline_s(record)
        while coming and coming[0][0] <= record.frame and coming[0][1] <= deadline_s:
            frame, _, fix = coming.popleft()
            self._earlier = self._newest[1] if self._newest else None
            self._newest = frame, fix
        if self._newest is None:
            return
        record.shown_frame, newest = self._newest
        record.pose_age_s = record.time_s - newest.time_s + self.period_s
        imu = self._imu()
        if imu is not None and newest.time_s < record.time_s:
            imu = imu[: np.searchsorted(imu[:, 0], record.time_s, side="right")]
        record.shown_pose = extrapolate_pose(self._earlier, newest, record.time_s, imu)
