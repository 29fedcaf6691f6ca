"""What a runner drives, whichever way the work is offloaded. It does no I/O and reads no clock."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from slam_core.arrays import Array
from slam_core.jobs import Job
from slam_device.uplink.records import FrameUpload, KeyframeRecord

if TYPE_CHECKING:
    from slam_device.slam import DeviceSlam, Tracked
    from slam_device.tracking.frame_log import Trajectories
    from slam_device.uplink.sender import Sender


class Device(ABC):
    """One thread may call `track` while another calls the rest. Times are on the run's clock."""

    slam: "DeviceSlam | None" = None  # None if the edge tracks
    uplink: "Sender | None" = None  # None if nothing is offloaded
    jobs: Sequence[Job] = ()  # what must not hold up local mapping

    def __init__(self) -> None:
        self.keyframes: dict[int, KeyframeRecord] = {}
        # Its CPU time so far, divided by the cores that it may use. A runner sets it.
        self.busy_s: Callable[[], float] = lambda: 0.0
        self.corrections_applied = 0
        self.has_final_correction = False
        self.refused_messages: Counter[str] = Counter()
        self.refusal: str | None = None  # why the edge will not serve this device

    @property
    def narrowed_selections(self) -> int:
        """How many selections left candidates out of their search."""
        return 0

    @property
    def next_send_s(self) -> float:
        """When `send` is next due, if no frame or message comes first."""
        return math.inf if self.uplink is None else self.uplink.next_window_s

    @abstractmethod
    def track(
        self, time_s: float, image: Array, imu: Array | None, second: Array | None
    ) -> "Tracked | FrameUpload":
        """The frame's pose, or the record in which the edge's answer will appear."""

    def map(self, now_s: float) -> bool:
        """Do one step of mapping; False if there was none to do."""
        return False

    def end_step(self, now_s: float) -> None:
        """Call when the work of `map` or `send` is done. It only notes the time in the records."""
        if self.uplink is not None:
            self.uplink.end_step(now_s)

    def receive(self, data: bytes, now_s: float, unread_since_s: float | None = None) -> None:
        """Take in a message from the edge. A bad one is counted and changes nothing.

        `unread_since_s` is the earliest that it may have arrived, if this thread was busy then.
        """
        self.refused_messages["malformed"] += 1

    def send(self, now_s: float) -> list[bytes]:
        """The messages to send now."""
        return []

    @abstractmethod
    def end_sequence(self, now_s: float) -> None:
        """Call once the last frame has been tracked and `map` has nothing left to do."""

    @abstractmethod
    def is_finished(self, now_s: float) -> bool:
        """Whether the last correction has come, or is no longer worth waiting for."""

    @abstractmethod
    def trajectories(self) -> "Trajectories":
        """The live and the final poses so far."""

    @abstractmethod
    def statistics(self) -> dict[str, Any] | None:
        """Those of the tracker and its map, if they are known."""
