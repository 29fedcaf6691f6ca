"""What became of each frame."""

from dataclasses import dataclass

from slam_core.arrays import Array
from slam_device.uplink.records import Route

DROPPED = "dropped"
UNREADABLE = "unreadable"
SKIPPED = "skipped"  # with --offload frames: the link or the edge had no time for it


@dataclass(slots=True)
class FrameRecord:
    """One frame. `time_s` is on the dataset's clock, and the other moments on the run's."""

    frame: int
    time_s: float
    state: str
    inliers: int | None = None
    keyframe_id: int | None = None
    captured_s: float = 0.0  # when it was due, or came from a live source
    read_s: float | None = None
    waiting_s: float | None = None  # in the camera's queue
    computing_s: float | None = None  # the CPU time within `tracking_s`, if the device tracked
    tracking_s: float | None = None
    latency_s: float | None = None
    posed_s: float | None = None  # when the device had the tracker's answer

    pose: Array | None = None
    world: int | None = None
    in_metres: bool | None = None
    jump: float | None = None

    # One frame period after it was due: the newest frame with a pose, and that pose carried here.
    shown_frame: int | None = None
    shown_pose: Array | None = None
    pose_age_s: float | None = None

    sent_bytes: int | None = None
    arrived_edge_clock_s: float | None = None
    route: Route | None = None
