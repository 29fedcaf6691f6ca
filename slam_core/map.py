"""Keyframes, landmarks and the observations between them, as flat arrays."""

from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array, grown, kernel
from slam_core.geometry import move_poses, rotate, transform
from slam_core.sensors.depth import has_depth
from slam_core.sensors.lens import MEASUREMENT_SIZE

DESCRIPTOR_BYTES = 32
_NONE = -1


class MapView(NamedTuple):
    """A copy of one map: its keyframes' ids and camera poses, and its landmarks' positions."""

    keyframe_ids: Array
    poses: Array
    landmarks: Array


class Map:
    """Keyframes and landmarks are rows. Several separate maps share the arrays (`map_ids`).

    Arrays are longer than what they hold: index them by rows, never use them whole.
    """

    # The arrays that grow and shrink with each kind of row. A subclass may add its own.
    _OF_KEYFRAMES: tuple[str, ...] = ("times_s", "poses", "motions", "map_ids", "resident")
    _OF_OBSERVATIONS: tuple[str, ...] = ("observed", "observers", "measurements", "descriptors")
    _OF_LANDMARKS: tuple[str, ...] = ("positions", "located")

    def __init__(self) -> None:
        self.keyframe_count = 0
        self.times_s = np.zeros(0)
        self.poses = np.zeros((0, 4, 4))  # world_from_camera
        self.motions = np.zeros((0, 9))  # velocity, gyroscope bias, accelerometer bias
        self.map_ids = np.zeros(0, dtype=np.int64)
        self.resident = np.zeros(0, dtype=bool)  # false once it is culled or evicted
        self._starts = np.zeros(1, dtype=np.int64)
        self.gravity_aligned_maps: set[int] = set()  # in metres, with gravity along -z

        self.landmark_count = 0
        self.positions = np.zeros((0, 3))
        self.located = np.zeros(0, dtype=bool)  # whether the position is known
        self._latest = np.zeros(0, dtype=np.int32)  # head of the landmark's list of observations

        self.observed = np.zeros(0, dtype=np.int32)  # the landmark, or -1 once removed
        self.observers = np.zeros(0, dtype=np.int32)
        self.measurements = np.zeros((0, MEASUREMENT_SIZE), dtype=np.float32)
        self.descriptors = np.zeros((0, DESCRIPTOR_BYTES), dtype=np.uint8)
        self._earlier = np.zeros(0, dtype=np.int32)  # the next in the landmark's list

    def add_keyframe(
        self, time_s: float, pose: Array, map_id: int, landmarks: Array, measurements: Array
    ) -> int:
        """Add a keyframe that sees each of `landmarks` once; return its row."""
        row, begin = self.keyframe_count, int(self._starts[self.keyframe_count])
        end = begin + len(landmarks)
        self.landmark_count = max(self.landmark_count, int(landmarks.max(initial=-1)) + 1)
        self._reserve(row + 1, end)
        self.times_s[row], self.poses[row], self.map_ids[row] = time_s, pose, map_id
        self.resident[row], self._starts[row + 1] = True, end
        self.observed[begin:end], self.observers[begin:end] = landmarks, row
        self.measurements[begin:end] = measurements
        self._earlier[begin:end] = self._latest[landmarks]
        self._latest[landmarks] = np.arange(begin, end)
        self.keyframe_count += 1
        return row

    def _reserve(self, keyframes: int, observations: int) -> None:
        for name in (*self._OF_KEYFRAMES, "_starts"):
            setattr(self, name, grown(getattr(self, name), keyframes + 1))
        for name in (*self._OF_OBSERVATIONS, "_earlier"):
            setattr(self, name, grown(getattr(self, name), observations))
        for name in self._OF_LANDMARKS:
            setattr(self, name, grown(getattr(self, name), self.landmark_count))
        self._latest = grown(self._latest, self.landmark_count, _NONE)

    def compact(self) -> None:
        """Free the removed observations, those of keyframes that are no longer resident, and the
        landmarks that are then unseen. Keyframes keep their rows; the rest keep their order."""
        seen = self.seen_by(self.resident_keyframes(), located=False)
        is_seen = np.bincount(self.observed[seen], minlength=self.landmark_count) > 0
        observed = (np.cumsum(is_seen) - 1)[self.observed[seen]]
        for columns, rows, count in (
            (self._OF_OBSERVATIONS, seen, self.observation_count),
            (self._OF_LANDMARKS, np.flatnonzero(is_seen), self.landmark_count),
        ):
            for column in (getattr(self, name) for name in columns):
                column[: len(rows)], column[len(rows) : count] = column[rows], 0
        self.landmark_count = int(is_seen.sum())
        self.observed[: len(seen)] = observed
        keyframes = np.arange(self.keyframe_count + 1)
        self._starts[keyframes] = np.searchsorted(self.observers[: len(seen)], keyframes)
        self.relink()

    def relink(self) -> None:
        """Make each landmark's list of observations anew, from `observed`."""
        seen = np.flatnonzero(self.observed[: self.observation_count] >= 0)
        self._latest[:] = -1
        self._link(seen[np.argsort(self.observed[seen], kind="stable")])
        self.located &= self._latest >= 0

    def _link(self, seen: Array) -> None:
        """Make the lists of these observations, which are grouped by landmark and then rising."""
        landmarks = self.observed[seen]
        self._earlier[seen] = np.where(np.diff(landmarks, prepend=-1) == 0, np.roll(seen, 1), -1)
        last = np.diff(landmarks, append=-1) != 0
        self._latest[landmarks[last]] = seen[last]

    @property
    def observation_count(self) -> int:
        return int(self._starts[self.keyframe_count])

    def resident_keyframes(self) -> Array:
        """The keyframes whose observations the map holds, rising."""
        return np.flatnonzero(self.resident[: self.keyframe_count])

    def keyframes_of(self, map_id: int, resident_only: bool = True) -> Array:
        """The keyframes of one map, in time order."""
        wanted = self.map_ids[: self.keyframe_count] == map_id
        if resident_only:
            wanted &= self.resident[: self.keyframe_count]
        return self.in_time_order(np.flatnonzero(wanted))

    def in_time_order(self, keyframes: Array) -> Array:
        return keyframes[np.argsort(self.times_s[keyframes], kind="stable")]

    def separate_maps(self) -> list[int]:
        return list(np.unique(self.map_ids[: self.keyframe_count]).tolist())

    def view(self, keyframe: int) -> MapView:
        """The map that a keyframe is in, with rows for ids; empty for the keyframe -1."""
        map_id = int(self.map_ids[keyframe]) if keyframe >= 0 else _NONE
        rows = self.keyframes_of(map_id)
        return MapView(rows, self.poses[rows], self.positions[self.landmarks_of(rows)])

    def observation_range(self, keyframe: int) -> slice:
        """Every observation that a keyframe came with, removed ones included."""
        return slice(self._starts[keyframe], self._starts[keyframe + 1])

    def seen_by(self, keyframes: Array | int, located: bool = True) -> Array:
        """The observations of keyframes; unless told otherwise, those of located landmarks."""
        rows = np.atleast_1d(keyframes)
        begins = self._starts[rows]
        counts = self._starts[rows + 1] - begins
        seen = np.arange(counts.sum()) + np.repeat(begins - np.cumsum(counts) + counts, counts)
        landmarks = self.observed[seen]
        return seen[(landmarks >= 0) & self.located[landmarks] if located else landmarks >= 0]

    def landmarks_of(self, keyframes: Array | int) -> Array:
        """The located landmarks that any of the keyframes sees, rising."""
        landmarks = np.sort(self.observed[self.seen_by(keyframes)]).astype(np.int64)
        return landmarks[np.diff(landmarks, prepend=-1) > 0]

    def observations_of(self, landmarks: Array) -> tuple[Array, Array]:
        """The observations of landmarks, latest first, and where each landmark's begin."""
        heads = self._latest[landmarks]
        starts = np.zeros(len(landmarks) + 1, dtype=np.int64)
        _walk(heads, self._earlier, self.observed, starts, np.empty(0, dtype=np.int64))
        seen = np.empty(starts[-1], dtype=np.int64)
        _walk(heads, self._earlier, self.observed, starts, seen)
        return seen, starts

    def latest_descriptors(self, landmarks: Array) -> Array:
        return self.descriptors[self._latest[landmarks]]

    def covisible(self, keyframe: int) -> tuple[Array, Array]:
        """Keyframes that share landmarks with one and how many, the most shared first."""
        seen, _ = self.observations_of(self.observed[self.seen_by(keyframe)])
        counts = np.bincount(self.observers[seen], minlength=keyframe + 1)
        counts[keyframe] = 0
        others = np.flatnonzero(counts)
        others = others[np.argsort(-counts[others], kind="stable")]
        return others, counts[others]

    def shared_with(self, keyframes: Array) -> Array:
        """For each row, how many of these keyframes' landmarks it sees."""
        seen, _ = self.observations_of(self.landmarks_of(keyframes))
        return np.bincount(self.observers[seen], minlength=self.keyframe_count)

    def in_observer(self, seen: Array) -> Array:
        """The landmark of each observation in the frame of its keyframe."""
        poses = self.poses[self.observers[seen]]
        offsets = self.positions[self.observed[seen]] - poses[:, :3, 3]
        return np.einsum("nji,nj->ni", poses[:, :3, :3], offsets)

    def distances(self, seen: Array) -> Array:
        """How far the landmark of each observation is from its keyframe."""
        offsets = self.positions[self.observed[seen]] - self.poses[self.observers[seen], :3, 3]
        return np.sqrt(np.einsum("ni,ni->n", offsets, offsets))

    def scene_distance(self, keyframe: int) -> float:
        """The median distance of a keyframe's landmarks; one if it has none."""
        distances = self.distances(self.seen_by(keyframe))
        return float(np.median(distances)) if len(distances) else 1.0

    def remove_observations(self, seen: Array) -> None:
        """Remove observations. A landmark keeps its position if two are left, or a depth."""
        landmarks = self.observed[seen]
        landmarks = landmarks[landmarks >= 0]
        self.observed[seen] = _NONE
        left, starts = self.observations_of(landmarks)
        evidence = np.concatenate([[0], np.cumsum(1 + has_depth(self.measurements[left]))])
        self.located[landmarks[np.diff(evidence[starts]) < 2]] = False

    def remove_keyframe(self, keyframe: int) -> None:
        """Cull a keyframe. Its pose stays, for the frames that refer to it."""
        self.resident[keyframe] = False
        self.remove_observations(self.seen_by(keyframe, located=False))

    def fuse(self, duplicate: int, kept: int) -> None:
        """Give the observations of one landmark to another that is the same point."""
        seen, starts = self.observations_of(np.array([duplicate, kept]))
        moving, staying = seen[: starts[1]], seen[starts[1] :]
        twice = (self.observers[moving, None] == self.observers[staying]).any(axis=1)
        self.observed[moving] = np.where(twice, _NONE, kept)
        chain = np.sort(np.concatenate([moving[~twice], staying]))
        self._latest[duplicate], self.located[duplicate] = _NONE, False
        if len(chain):
            self._earlier[chain] = np.concatenate([[_NONE], chain[:-1]])
            self._latest[kept] = chain[-1]

    def move(self, keyframes: Array, similarities: Array) -> Array:
        """Move keyframes, each by its similarity; return the landmarks that went along.

        A landmark goes with its latest observer.
        """
        similarities = np.broadcast_to(similarities, (len(keyframes), 4, 4))
        landmarks = self.landmarks_of(keyframes)
        seen, starts = self.observations_of(landmarks)
        place = np.full(self.keyframe_count, _NONE)
        place[keyframes] = np.arange(len(keyframes))
        leaders = place[self.observers[seen[starts[:-1]]]]
        going, leaders = landmarks[leaders >= 0], leaders[leaders >= 0]
        self.positions[going] = transform(similarities[leaders], self.positions[going])
        self.poses[keyframes] = move_poses(similarities, self.poses[keyframes])
        self.motions[keyframes, :3] = rotate(similarities[:, :3, :3], self.motions[keyframes, :3])
        return landmarks

    def align_with_gravity(self, map_id: int, similarity: Array, bias: Array) -> None:
        """Move a whole map at IMU initialisation, and estimate its velocities from its poses."""
        keyframes = self.keyframes_of(map_id, resident_only=False)
        self.move(keyframes, similarity)
        self.motions[keyframes, 3:] = bias
        times_s = self.times_s[keyframes] - self.times_s[keyframes[0]]
        if len(keyframes) > 1 and np.diff(times_s).min() > 0:
            self.motions[keyframes, :3] = np.gradient(self.poses[keyframes, :3, 3], times_s, axis=0)
        self.gravity_aligned_maps.add(map_id)


@kernel
def _walk(heads: Array, earlier: Array, observed: Array, starts: Array, out: Array) -> None:
    """Follow each list, filling `starts`, and `out` if it has room. Removed observations are
    unlinked on the way."""
    count = 0
    for i in range(len(heads)):
        seen = last = heads[i]
        while seen >= 0:
            if observed[seen] >= 0:
                if count < len(out):
                    out[count] = seen
                count, last = count + 1, seen
            elif seen != last:
                earlier[last] = earlier[seen]
            seen = earlier[seen]
        starts[i + 1] = count
