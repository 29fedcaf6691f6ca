"""The edge's maps, of any number of devices, in one set of arrays."""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from slam_core.arrays import Array
from slam_core.map import Map
from slam_core.sensors.imu import ImuLog
from slam_core.sensors.lens import Lens, lens_of, rays_of
from slam_core.sensors.refinement import Refinement, remeasure
from slam_core.sensors.rig import Rig

# A device numbers its maps from zero. From here on are the numbers that the edge gives them.
_FIRST_NEW_MAP_ID = 1 << 16

_FOUNDER_BIT = 32


@dataclass
class MapCounters:
    """What has happened to a device's maps. The fields' names are stored keys."""

    loops: list[list[float]] = field(default_factory=list)  # the times of each one's two ends
    loops_with_others: int = 0
    merges: int = 0
    merges_undone: int = 0
    localised_s: float | None = None


@dataclass(eq=False)
class Device:
    """What the edge knows of one device, besides its keyframes.

    `renames` says whether it accepts a new id for a map whose world frame has changed, and
    `refines` whether it wants its calibration refined. `rig` is as it gave it; its measurements in
    the map are those of `refinement.rig`.
    """

    index: int
    name: str
    rig: Rig
    session: int = 0
    renames: bool = False
    refines: bool = False
    imu: ImuLog = field(default_factory=ImuLog)
    rows: dict[int, int] = field(default_factory=dict)  # of each of its keyframe ids
    landmarks: dict[int, int] = field(default_factory=dict)  # the row of each of its landmark ids
    pending: list[int] = field(default_factory=list)  # keyframes not yet processed
    recheck: list[int] = field(default_factory=list)  # keyframes due for place recognition again
    has_news: bool = False  # another's work has moved its keyframes
    next_map_id: int = _FIRST_NEW_MAP_ID
    counters: MapCounters = field(default_factory=MapCounters)

    def __post_init__(self) -> None:
        self.refinement = Refinement(self.rig)
        self.lens: Lens = lens_of(self.rig.camera)

    def refine(self, refinement: Refinement) -> None:
        self.refinement = refinement
        self.lens = lens_of(refinement.rig.camera)

    def new_map_id(self) -> int:
        """An id that none of the device's maps has had."""
        self.next_map_id += 1
        return self.next_map_id - 1


class Observability(IntEnum):
    """What a map's frame has of the real world. Each level includes those before it."""

    UP_TO_SCALE = 0
    METRIC = 1
    GRAVITY_ALIGNED = 2


def map_id_of(founder: Device, device_map_id: int) -> int:
    """The global id of the map that is in the frame of the founder's map of this id."""
    return founder.index << _FOUNDER_BIT | device_map_id


class GlobalMap(Map):
    """A map whose rows are linked to the devices' ids.

    Every observation remembers the landmark that it came with, so fusions can be undone. Keyframes
    of a map loaded with `--map` are frozen: they and their landmarks never move.
    """

    _OF_KEYFRAMES = (
        *Map._OF_KEYFRAMES,
        "owners",
        "keyframe_ids",
        "device_map_ids",
        "frozen",
        "changed",
    )
    _OF_OBSERVATIONS = (*Map._OF_OBSERVATIONS, "described", "unfused")
    _OF_LANDMARKS = (*Map._OF_LANDMARKS, "landmark_ids", "first_observers")

    def __init__(self) -> None:
        super().__init__()
        self.devices: list[Device] = []
        self.metric_maps: set[int] = set()  # those that a measured depth put in metres
        self.frozen_maps: set[int] = set()  # those that have frozen keyframes
        self.loop_edges: list[tuple[int, int]] = []  # keyframes that show one place
        self.fused_into: dict[int, int] = {}
        self.saved: dict[str, Array] = {}  # arrays of the saved map that only saving needs again
        self.restarts = 0
        self.restored_landmarks = 0  # how many there were at the last restart

        self.owners = np.zeros(0, dtype=np.int32)  # the index of a keyframe's device
        self.keyframe_ids = np.zeros(0, dtype=np.int64)  # on that device
        self.device_map_ids = np.zeros(0, dtype=np.int64)  # that device's id for its map
        self.frozen = np.zeros(0, dtype=bool)  # it is of a saved map, and never moves
        self.changed = np.zeros(0, dtype=bool)  # since its device was last told

        self.described = np.zeros(0, dtype=bool)  # whether an observation has a descriptor
        self.unfused = np.zeros(0, dtype=np.int32)  # its landmark, before any fusion

        self.landmark_ids = np.zeros(0, dtype=np.int64)  # on the device that reported it
        self.first_observers = np.zeros(0, dtype=np.int32)  # the keyframe that it first came with

    def new_landmarks(self, ids: Array) -> Array:
        """Rows for landmarks that come with the next keyframe."""
        rows = self.landmark_count + np.arange(len(ids))
        self.landmark_count += len(ids)
        self._reserve(self.keyframe_count, self.observation_count)
        self.landmark_ids[rows], self.first_observers[rows] = ids, self.keyframe_count
        return rows

    def register(self, row: int, device: Device, keyframe_id: int, device_map_id: int) -> Array:
        """Record the device and the ids of the keyframe just added; return its observations."""
        span = self.observation_range(row)
        self.owners[row] = device.index
        self.keyframe_ids[row] = keyframe_id
        self.device_map_ids[row] = device_map_id
        device.rows[keyframe_id] = row
        return np.arange(span.start, span.stop)

    def in_time_order(self, keyframes: Array) -> Array:
        """Sorted device by device, since each has its own clock. Frozen ones keep their order."""
        times_s = np.where(self.frozen[keyframes], keyframes, self.times_s[keyframes])
        return keyframes[np.lexsort((times_s, self.owners[keyframes]))]

    def device_at(self, keyframe: int) -> Device:
        return self.devices[self.owners[keyframe]]

    def lens_at(self, keyframe: int) -> Lens:
        return self.device_at(keyframe).lens

    def pixels(self, keyframe: int, seen: Array) -> Array:
        """Where observations of one keyframe are in its image."""
        return self.lens_at(keyframe).camera.project(rays_of(self.measurements[seen]))

    def recalibrate(self, device: Device, refinement: Refinement) -> None:
        """Give a device another calibration, and all its observations the measurements of that."""
        own = self.owners[self.observers[: self.observation_count]] == device.index
        seen, before = np.flatnonzero(own), device.refinement.rig
        self.measurements[seen] = remeasure(self.measurements[seen], before, refinement.rig)
        device.refine(refinement)

    def own_keyframes(self, device: Device, map_id: int | None = None) -> Array:
        """A device's keyframes in time order: all, or those in one map."""
        wanted = self.owners[: self.keyframe_count] == device.index
        if map_id is not None:
            wanted &= self.map_ids[: self.keyframe_count] == map_id
        return self.in_time_order(np.flatnonzero(wanted))

    def maps_of(self, device: Device) -> list[int]:
        return list(np.unique(self.map_ids[self.own_keyframes(device)]).tolist())

    def members(self, map_id: int) -> list[Device]:
        """The devices that have keyframes in a map."""
        owners = self.owners[np.flatnonzero(self.map_ids[: self.keyframe_count] == map_id)]
        return [self.devices[index] for index in np.unique(owners).tolist()]

    def founder(self, map_id: int) -> Device:
        """The device in whose world frame a map is."""
        return self.devices[map_id >> _FOUNDER_BIT]

    def origin_keyframe(self, map_id: int) -> int:
        """The keyframe that fixes a map's gauge."""
        return int(self.own_keyframes(self.founder(map_id), map_id)[0])

    def label(self, map_id: int) -> str:
        """The name of a map's world frame in the results."""
        return f"{self.founder(map_id).name}/{map_id % (1 << _FOUNDER_BIT)}"

    def observability(self, map_id: int) -> Observability:
        if map_id in self.gravity_aligned_maps:
            return Observability.GRAVITY_ALIGNED
        return Observability.METRIC if map_id in self.metric_maps else Observability.UP_TO_SCALE

    def own_observability(self, keyframe: int) -> Observability:
        """What a keyframe's own sensor observes. A single camera drifts in scale in any map."""
        rig = self.device_at(keyframe).rig
        observability = self.observability(int(self.map_ids[keyframe]))
        if self.frozen[keyframe] or (
            rig.imu is not None and observability == Observability.GRAVITY_ALIGNED
        ):
            return observability
        return Observability.METRIC if rig.measures_depth else Observability.UP_TO_SCALE

    def is_gravity_aligned(self, keyframe: int) -> bool:
        """Whether its own device knows its map to be gravity-aligned."""
        return self.own_observability(keyframe) == Observability.GRAVITY_ALIGNED

    def is_frozen_landmark(self, landmarks: Array | int) -> Array:
        """Which landmarks belong to a frozen keyframe."""
        return self.frozen[self.first_observers[landmarks]]

    def described_in(self, keyframes: Array | int, located: bool = True) -> Array:
        """The observations of keyframes that have a descriptor."""
        seen = self.seen_by(keyframes, located)
        return seen[self.described[seen]]

    def move(self, keyframes: Array, similarities: Array) -> Array:
        """Move keyframes and their landmarks, except for frozen landmarks."""
        seen = self.landmarks_of(keyframes if self.frozen_maps else keyframes[:0])
        frozen = seen[self.is_frozen_landmark(seen)]
        before = self.positions[frozen]
        landmarks = super().move(keyframes, similarities)
        self.positions[frozen] = before
        return landmarks

    def survivor(self, landmark: int) -> int:
        """The landmark that stands for this one after all fusions."""
        while landmark in self.fused_into:
            landmark = self.fused_into[landmark]
        return landmark

    def survivors(self, landmarks: Array) -> Array:
        rows = landmarks.tolist()
        while not self.fused_into.keys().isdisjoint(rows):
            rows = list(map(self.fused_into.get, rows, rows))
        return np.array(rows, dtype=np.int64)

    def fuse_all(self, pairs: Array) -> None:
        """Fuse pairs of landmarks. The second of each is kept, unless only the first is frozen."""
        gone = []
        for pair in pairs.tolist():
            duplicate, kept = sorted(map(self.survivor, pair), key=self.is_frozen_landmark)
            if duplicate != kept and not self.is_frozen_landmark(duplicate):
                self.fused_into[duplicate] = kept
                gone.append(duplicate)
        duplicates = np.array(gone, dtype=np.int64)
        survivors = self.survivors(duplicates)
        landmarks = np.concatenate([np.unique(survivors), duplicates])
        seen, starts = self.observations_of(landmarks)
        fused = np.repeat(np.concatenate([np.unique(survivors), survivors]), np.diff(starts))
        # A keyframe that saw both keeps one observation.
        once = np.unique(fused * self.keyframe_count + self.observers[seen], return_index=True)[1]
        self.observed[seen] = -1
        self.observed[seen[once]] = fused[once]
        self._latest[landmarks], self.located[duplicates] = -1, False
        self._link(seen[once])

    def unfuse(self, keyframes: Array) -> None:
        """Undo the loop edges and fusions between keyframes that are no longer in one map.

        Their observations go back to the landmarks that they came with, rejected ones too.
        """
        maps = self.map_ids
        self.loop_edges = [
            (one, other) for one, other in self.loop_edges if maps[one] == maps[other]
        ]
        links = np.array(list(self.fused_into.items()), dtype=np.int64).reshape(-1, 2)
        link_maps = maps[self.first_observers[links]]
        freed = links[link_maps[:, 0] != link_maps[:, 1], 0]
        were = self.survivors(freed)
        self.positions[freed], self.located[freed] = self.positions[were], self.located[were]
        for landmark in freed.tolist():
            del self.fused_into[landmark]
        is_split = np.zeros(self.landmark_count, dtype=bool)
        is_split[freed] = is_split[were] = True
        for row in keyframes.tolist():
            landmarks = self.survivors(self.unfused[self.observation_range(row)])
            due = np.zeros(len(landmarks), dtype=bool)
            due[np.unique(landmarks, return_index=True)[1]] = True
            back = is_split[landmarks]
            self.observed[self.observation_range(row)][back] = np.where(due, landmarks, -1)[back]
        self.relink()

    def restore(self, arrays: dict[str, Array], counts: Array, landmarks: int) -> None:
        """Take over arrays by their names; `counts` are each keyframe's observations."""
        self.keyframe_count = len(counts)
        self.landmark_count = landmarks
        for name, values in arrays.items():
            setattr(self, name, values.astype(getattr(self, name).dtype, order="C"))
        self._starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
        self.observers = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        self.resident = np.ones(len(counts), dtype=bool)
        self._reserve(len(counts), len(self.observers))
        self.relink()
