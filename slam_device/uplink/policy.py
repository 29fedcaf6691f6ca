"""The public interface of uplink policies: what one sees in a window, and what it may answer."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from slam_core.arrays import Array

if TYPE_CHECKING:
    from slam_core.protocol.advice import Advice
    from slam_core.protocol.payloads import KeyframeMessage
    from slam_core.selection import Graph
    from slam_core.sensors.camera import Camera
    from slam_device.uplink.backlog import Backlog


@dataclass(frozen=True)
class Send:
    """Upload a waiting keyframe, thinned to the share `detail` of its whole size.

    The `landmarks` go with their descriptors in any case. With `queue`, it is taken even if the
    window is full, and leaves in the next ones, ahead of all later choices. With `plain`, it
    is not made compact, whatever the run's encoding.
    """

    id: int
    detail: float = 1.0
    landmarks: Collection[int] = ()
    queue: bool = False
    plain: bool = False


@dataclass(frozen=True)
class Drop:
    """Give up a waiting keyframe, which then stays on the device alone."""

    id: int


@dataclass(frozen=True)
class Sleep:
    """Leave the radio idle in this window: no IMU samples, probes or heartbeats go either."""


Action = Send | Drop | Sleep


class Policy:
    """Decides what one device uploads. It is called from one thread, and may keep state.

    While it holds keyframes back from a link with room, the uplink sends probes, so that
    `rate_bps` stays fresh. `probes = False` turns those off.
    """

    probes = True

    def decide(self, state: "WindowState") -> Iterable[Action]:
        """Called in every window. The actions are carried out in order, as they are yielded."""
        raise NotImplementedError("it does not define decide(self, state)")

    def keep(self, graph: "Graph", keyframes: list[int], count: int) -> Collection[int]:
        """Which `count` of these waiting keyframes to keep when their store is full.

        Places that are left over go to every other keyframe.
        """
        return ()


class Conditions(NamedTuple):
    """What the device has measured by the start of a window."""

    rate_bps: float = 0.0
    rtt_s: float = 0.0
    stalled_s: float = 0.0
    edge_restarts: int = 0
    cpu_load: float = 0.0
    tracking: str = "initialising"
    inliers: int = 0
    ended: bool = False


class Keyframe:
    """A read-only view of one of the device's keyframes."""

    __slots__ = ("_backlog", "_id")

    def __init__(self, backlog: "Backlog", keyframe_id: int) -> None:
        self._backlog, self._id = backlog, keyframe_id

    def __repr__(self) -> str:
        return f"Keyframe({self._id})"

    @property
    def id(self) -> int:
        return self._id

    @property
    def time_s(self) -> float:
        """When it entered the map, on the clock of `now_s`."""
        return self._backlog.records[self._id].inserted_s

    @property
    def stamp_s(self) -> float:
        """Its frame's time, on the camera's clock."""
        return self._backlog.records[self._id].time_s

    @property
    def bytes(self) -> int:
        """Its expected size in full detail or, once it is sent, the size that it had."""
        return self._backlog.records[self._id].bytes

    @property
    def plain_bytes(self) -> int:
        """The most that it takes in the plain encoding."""
        return self._backlog.records[self._id].plain_bytes

    @property
    def map(self) -> int:
        """The number of its map. A device that is lost for long begins a new one."""
        return self._backlog.export.map_of(self._id)

    @property
    def pose(self) -> Array:
        """The 4x4 world-from-camera matrix that the device now believes."""
        return self._backlog.export.pose_of(self._id)

    def features(self) -> "KeyframeMessage":
        """Of a waiting keyframe: its `landmarks`, `descriptors` and `distances`, the best first."""
        return self._backlog.candidates.features(self._id)


class WindowState:
    """What a policy sees. The budgets, `waiting` and `sent` follow each action that it yields."""

    def __init__(
        self,
        backlog: "Backlog",
        conditions: Conditions,
        *,
        now_s: float,
        window_bytes: int,
        imu_bytes: int,
        new: list[int],
        advice: list["Advice"],
    ) -> None:
        self._backlog = backlog
        self.now_s = now_s
        self.window_bytes = window_bytes
        self.imu_bytes = imu_bytes
        self.rate_bps = conditions.rate_bps
        self.rtt_s = conditions.rtt_s
        self.stalled_s = conditions.stalled_s
        self.edge_restarts = conditions.edge_restarts
        self.cpu_load = conditions.cpu_load
        self.tracking = conditions.tracking
        self.inliers = conditions.inliers
        self.ended = conditions.ended
        self.new = [Keyframe(backlog, each) for each in new]
        self.advice = advice
        self.graph: Graph = backlog.export.graph
        self.camera: Camera = backlog.export.rig.camera
        self.encoding = backlog.packer.name
        self.random: np.random.Generator = backlog.random

    @property
    def budget_bytes(self) -> int:
        """What is left of D for keyframes."""
        return self._backlog.left_bytes

    @property
    def budget_keyframes(self) -> int:
        """How many more keyframes `upload_fraction` lets go."""
        return self._backlog.allowance

    @property
    def waiting(self) -> list[Keyframe]:
        """The keyframes that may be sent, oldest first."""
        return [Keyframe(self._backlog, each) for each in self._backlog.candidates.unsent()]

    @property
    def sent(self) -> list[Keyframe]:
        """The sent keyframes that are still in the graph, oldest first."""
        return [Keyframe(self._backlog, each) for each in sorted(self._backlog.candidates.sent())]

    def keyframe(self, keyframe_id: int) -> Keyframe:
        """Any keyframe that the device has made."""
        if keyframe_id not in self._backlog.records:
            raise KeyError(f"there is no keyframe {keyframe_id!r}")
        return Keyframe(self._backlog, keyframe_id)
