"""The edge's maps, of any number of devices, in one set of arrays."""

from enum import IntEnum

import numpy as np

from slam_core.arrays import Array
from slam_core.map import Map
from slam_core.sensors.lens import Lens, rays_of
from slam_edge.mapping.devices import Device

_FOUNDER_BIT = 32


class Grade(IntEnum):
    """How much of the real world a map's world has. Each grade includes those before it."""

    SHAPE = 0
    METRES = 1
    GRAVITY_ALIGNED = 2


def map_id_of(founder: Device, name: int) -> int:
    """The id of the map that is in the world of one device's map, which it calls `name`."""
    return founder.index << _FOUNDER_BIT | name


class GlobalMap(Map):
    """A map whose rows are tied to the devices' ids.

    Every observation remembers the landmark that it came with, so fusions can be taken back.
    """

    _OF_KEYFRAMES = (*Map._OF_KEYFRAMES, "owners", "keyframe_ids", "names", "held", "changed")
    _OF_OBSERVATIONS = (*Map._OF_OBSERVATIONS, "described", "origins")
    _OF_LANDMARKS = (*Map._OF_LANDMARKS, "landmark_ids", "homes")

    def __init__(self) -> None:
        super().__init__()
        self.devices: list[Device] = []
        self.metric_maps: set[int] = set()  # those that a measured depth put in metres
        self.held_maps: set[int] = set()  # those that hold saved keyframes
        self.ties: list[tuple[int, int]] = []  # keyframes found to show the same place
        self.fused_into: dict[int, int] = {}
        self.saved: dict[str, Array] = {}  # arrays of the saved map that only saving needs again
        self.restarts = 0
        self.restored_landmarks = 0  # how many there were at the last restart

        self.owners = np.zeros(0, dtype=np.int32)  # the index of a keyframe's device
        self.keyframe_ids = np.zeros(0, dtype=np.int64)  # on that device
        self.names = np.zeros(0, dtype=np.int64)  # what that device is to call its map
        self.held = np.zeros(0, dtype=bool)  # it is of a saved map, and never moves
        self.changed = np.zeros(0, dtype=bool)  # since its device was last told

        self.described = np.zeros(0, dtype=bool)  # whether an observation has a descriptor
        self.origins = np.zeros(0, dtype=np.int32)  # its landmark, before any fusion

        self.landmark_ids = np.zeros(0, dtype=np.int64)  # on the device that reported it
        self.homes = np.zeros(0, dtype=np.int32)  # the keyframe that it first came with

    def new_landmarks(self, ids: Array) -> Array:
        """Rows for landmarks that come with the next keyframe."""
        rows = self.landmark_count + np.arange(len(ids))
        self.landmark_count += len(ids)
        self._reserve(self.keyframe_count, self.observation_count)
        self.landmark_ids[rows], self.homes[rows] = ids, self.keyframe_count
        return rows

    def register(self, row: int, device: Device, keyframe_id: int, name: int) -> Array:
        """Say whose the keyframe is that was just added; return its observations."""
        slots = self.slots(row)
        self.owners[row], self.keyframe_ids[row], self.names[row] = device.index, keyframe_id, name
        device.rows[keyframe_id] = row
        return np.arange(slots.start, slots.stop)

    def in_time_order(self, keyframes: Array) -> Array:
        """Device by device, since each has its own clock. Saved ones are in that order already."""
        times_s = np.where(self.held[keyframes], keyframes, self.times_s[keyframes])
        return keyframes[np.lexsort((times_s, self.owners[keyframes]))]

    def device_at(self, keyframe: int) -> Device:
        return self.devices[self.owners[keyframe]]

    def lens_at(self, keyframe: int) -> Lens:
        return self.device_at(keyframe).lens

    def pixels(self, keyframe: int, seen: Array) -> Array:
        """Where observations of one keyframe are in its image."""
        return self.lens_at(keyframe).camera.project(rays_of(self.measurements[seen]))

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
        """The device whose world a map is in."""
        return self.devices[map_id >> _FOUNDER_BIT]

    def root(self, map_id: int) -> int:
        """The keyframe that keeps a map's world in place."""
        return int(self.own_keyframes(self.founder(map_id), map_id)[0])

    def label(self, map_id: int) -> str:
        """The name of a map's world, for people."""
        return f"{self.founder(map_id).name}/{map_id % (1 << _FOUNDER_BIT)}"

    def grade(self, map_id: int) -> Grade:
        if map_id in self.gravity_aligned_maps:
            return Grade.GRAVITY_ALIGNED
        return Grade.METRES if map_id in self.metric_maps else Grade.SHAPE

    def own_grade(self, keyframe: int) -> Grade:
        """What a keyframe's own sensor tells. A single camera drifts in scale in any map."""
        rig, grade = self.device_at(keyframe).rig, self.grade(int(self.map_ids[keyframe]))
        if self.held[keyframe] or (rig.imu is not None and grade == Grade.GRAVITY_ALIGNED):
            return grade
        return Grade.METRES if rig.measures_depth else Grade.SHAPE

    def is_gravity_aligned(self, keyframe: int) -> bool:
        """Whether its own device knows its map to be gravity-aligned."""
        return self.own_grade(keyframe) == Grade.GRAVITY_ALIGNED

    def is_pinned(self, landmarks: Array | int) -> Array:
        """Which landmarks are of a saved map."""
        return self.held[self.homes[landmarks]]

    def described_in(self, keyframes: Array | int, located: bool = True) -> Array:
        """The observations of keyframes that have a descriptor."""
        seen = self.seen_by(keyframes, located)
        return seen[self.described[seen]]

    def move(self, keyframes: Array, similarities: Array) -> Array:
        """As a map does, but saved landmarks stay."""
        seen = self.landmarks_of(keyframes if self.held_maps else keyframes[:0])
        pinned = seen[self.is_pinned(seen)]
        before = self.positions[pinned]
        landmarks = super().move(keyframes, similarities)
        self.positions[pinned] = before
        return landmarks

    def survivor(self, landmark: int) -> int:
        """The landmark that stands for this one after all fusions."""
        while landmark in self.fused_into:
            landmark = self.fused_into[landmark]
        return landmark

    def survivors(self, landmarks: Array) -> Array:
        return np.array([self.survivor(each) for each in landmarks.tolist()], dtype=np.int64)

    def fuse_all(self, pairs: Array) -> None:
        """Fuse each duplicate with the landmark beside it, which is kept. So is any saved one."""
        gone = []
        for pair in pairs.tolist():
            duplicate, kept = sorted(map(self.survivor, pair), key=self.is_pinned)
            if duplicate != kept and not self.is_pinned(duplicate):
                self.fused_into[duplicate] = kept
                gone.append(duplicate)
        duplicates = np.array(gone, dtype=np.int64)
        heirs = self.survivors(duplicates)
        landmarks = np.concatenate([np.unique(heirs), duplicates])
        seen, starts = self.sightings(landmarks)
        fused = np.repeat(np.concatenate([np.unique(heirs), heirs]), np.diff(starts))
        # A keyframe that saw both keeps one observation.
        once = np.unique(fused * self.keyframe_count + self.observers[seen], return_index=True)[1]
        self.observed[seen] = -1
        self.observed[seen[once]] = fused[once]
        self._latest[landmarks], self.located[duplicates] = -1, False
        self._link(seen[once])

    def untie(self, keyframes: Array) -> None:
        """Take back the ties and fusions between keyframes that are no longer in one map.

        Their observations go back to the landmarks that they came with, rejected ones too.
        """
        maps = self.map_ids
        self.ties = [(one, other) for one, other in self.ties if maps[one] == maps[other]]
        links = np.array(list(self.fused_into.items()), dtype=np.int64).reshape(-1, 2)
        freed = links[maps[self.homes[links[:, 0]]] != maps[self.homes[links[:, 1]]], 0]
        were = self.survivors(freed)
        self.positions[freed], self.located[freed] = self.positions[were], self.located[were]
        for landmark in freed.tolist():
            del self.fused_into[landmark]
        parted = np.zeros(self.landmark_count, dtype=bool)
        parted[freed] = parted[were] = True
        for row in keyframes.tolist():
            landmarks, observed = self.survivors(self.origins[self.slots(row)]), self.observed
            due = np.zeros(len(landmarks), dtype=bool)
            due[np.unique(landmarks, return_index=True)[1]] = True
            back = parted[landmarks]
            observed[self.slots(row)][back] = np.where(due, landmarks, -1)[back]
        self.relink()

    def restore(self, arrays: dict[str, Array], counts: Array, landmarks: int) -> None:
        """Take over arrays by their names; `counts` are each keyframe's observations."""
        self.keyframe_count, self.landmark_count = len(counts), landmarks
        for name, values in arrays.items():
            setattr(self, name, values.astype(getattr(self, name).dtype, order="C"))
        self._starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
        self.observers = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        self.resident = np.ones(len(counts), dtype=bool)
        self._reserve(len(counts), len(self.observers))
        self.relink()
