"""What the edge knows of one device, besides its keyframes."""

from dataclasses import dataclass, field

from slam_core.sensors.imu import ImuLog
from slam_core.sensors.lens import Lens, lens_of
from slam_core.sensors.rig import Rig

# A device numbers its maps from zero. From here on are the numbers that the edge gives them.
_FIRST_NEW_NAME = 1 << 16


@dataclass
class Tally:
    """What has happened to a device's maps."""

    loops: list[list[float]] = field(default_factory=list)  # the times of each one's two ends
    loops_with_others: int = 0
    merges: int = 0
    merges_undone: int = 0
    localised_s: float | None = None


@dataclass(eq=False)
class Device:
    """`renames` says whether it takes a new number for a map that has changed its world."""

    index: int
    name: str
    rig: Rig
    session: int = 0
    renames: bool = False
    imu: ImuLog = field(default_factory=ImuLog)
    rows: dict[int, int] = field(default_factory=dict)  # of each of its keyframe ids
    landmarks: dict[int, int] = field(default_factory=dict)  # the row of each of its landmark ids
    new: list[int] = field(default_factory=list)  # keyframes not yet worked in
    again: list[int] = field(default_factory=list)  # keyframes whose place is to be sought again
    has_news: bool = False  # another's work has moved its keyframes
    next_name: int = _FIRST_NEW_NAME
    tally: Tally = field(default_factory=Tally)

    def __post_init__(self) -> None:
        self.lens: Lens = lens_of(self.rig.camera)

    def new_name(self) -> int:
        """A number that none of its maps has had."""
        self.next_name += 1
        return self.next_name - 1
