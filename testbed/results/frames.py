"""What became of each frame."""

from dataclasses import dataclass

DROPPED = "dropped"
UNREADABLE = "unreadable"


@dataclass(slots=True)
class FrameRecord:
    """One frame. `time_s` is on the dataset's clock, and `tracked_s` on the run's."""

    time_s: float
    state: str
    inliers: int | None = None
    keyframe_id: int | None = None
    read_s: float | None = None
    tracking_s: float | None = None
    latency_s: float | None = None
    tracked_s: float | None = None
