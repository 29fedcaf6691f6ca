"""Keyframes, landmarks and the observations between them, as flat arrays."""

import math
from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array, grown, kernel
from slam_core.geometry import move_poses, rotate
from slam_core.sensors.lens import DEPTH_WEIGHT, MEASUREMENT_SIZE

DESCRIPTOR_BYTES = 32
_NONE = -1
_USUAL_VIEWS = 16  # of a landmark; more only take a second pass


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
        rows = np.array(keyframes, dtype=np.int64, ndmin=1)
        begins, ends = self._starts[rows], self._starts[rows + 1]
        return _remaining(begins, ends, self.observed, self.located, located)

    def landmarks_of(self, keyframes: Array | int) -> Array:
        """The located landmarks that any of the keyframes sees, rising."""
        is_seen = np.zeros(self.landmark_count, dtype=bool)
        is_seen[self.observed.take(self.seen_by(keyframes))] = True
        return is_seen.nonzero()[0]

    def observations_of(self, landmarks: Array) -> tuple[Array, Array]:
        """The observations of landmarks, latest first, and where each landmark's begin."""
        seen, starts = self._walk(landmarks, _USUAL_VIEWS * len(landmarks))
        return self._walk(landmarks, int(starts[-1])) if starts[-1] > len(seen) else (seen, starts)

    def view_counts(self, landmarks: Array) -> Array:
        """How many keyframes see each landmark."""
        starts = self._walk(landmarks, 0)[1]
        return starts[1:] - starts[:-1]

    def _walk(self, landmarks: Array, room: int) -> tuple[Array, Array]:
        return _follow_lists(self._latest.take(landmarks), self._earlier, self.observed, room)

    def latest_descriptors(self, landmarks: Array) -> Array:
        return self.descriptors.take(self._latest.take(landmarks), axis=0)

    def covisible(self, keyframe: int) -> tuple[Array, Array]:
        """Keyframes that share landmarks with one and how many, the most shared first."""
        counts = self._views_by_keyframe(self.observed.take(self.seen_by(keyframe)))
        counts[keyframe] = 0
        others = counts.nonzero()[0]
        others = others[(-counts[others]).argsort(kind="stable")]
        return others, counts[others]

    def shared_with(self, keyframes: Array) -> Array:
        """For each row, how many of these keyframes' landmarks it sees."""
        return self._views_by_keyframe(self.landmarks_of(keyframes))

    def _views_by_keyframe(self, landmarks: Array) -> Array:
        counts = np.zeros(self.keyframe_count, dtype=np.int64)
        heads = self._latest.take(landmarks)
        _count_observers(heads, self._earlier, self.observed, self.observers, counts)
        return counts

    def in_observer(self, seen: Array) -> Array:
        """The landmark of each observation in the frame of its keyframe."""
        poses = self.poses.take(self.observers[seen], axis=0)
        offsets = self.positions.take(self.observed[seen], axis=0) - poses[:, :3, 3]
        return np.einsum("nji,nj->ni", poses[:, :3, :3], offsets)

    def distances(self, seen: Array) -> Array:
        """How far the landmark of each observation is from its keyframe."""
        return _distances(self.positions, self.observed[seen], self.poses, self.observers[seen])

    def scene_distance(self, keyframe: int) -> float:
        """The median distance of a keyframe's landmarks; one if it has none."""
        distances = np.sort(self.distances(self.seen_by(keyframe)))
        count = len(distances)
        return float(distances[count // 2] + distances[(count - 1) // 2]) / 2 if count else 1.0

    def remove_observations(self, seen: Array) -> None:
        """Remove observations. A landmark keeps its position if two are left, or a depth."""
        if not len(seen):
            return
        landmarks = self.observed[seen]
        landmarks = landmarks[landmarks >= 0]
        self.observed[seen] = _NONE
        left, starts = self.observations_of(landmarks)
        views = starts[1:] - starts[:-1]
        is_placed, single = views > 1, views == 1
        is_placed[single] = self.measurements[left[starts[:-1][single]], DEPTH_WEIGHT] > 0
        self.located[landmarks[~is_placed]] = False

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
        similarities = np.broadcast_to(similarities, (len(keyframes), 4, 4)).astype(
            float, order="C"
        )
        landmarks = self.landmarks_of(keyframes)
        leaders = np.full(self.keyframe_count, _NONE)
        leaders[keyframes] = np.arange(len(keyframes))
        latest = self._latest[landmarks]
        while (is_removed := self.observed[latest] < 0).any():
            latest[is_removed] = self._earlier[latest[is_removed]]
        _move_points(similarities, leaders[self.observers[latest]], landmarks, self.positions)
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
def _remaining(
    begins: Array, ends: Array, observed: Array, located: Array, only_located: bool
) -> Array:
    """The observations in these ranges that have not been removed."""
    most = 0
    for i in range(len(begins)):
        most += ends[i] - begins[i]
    out, count = np.empty(most, np.int64), 0
    for i in range(len(begins)):
        for seen in range(begins[i], ends[i]):
            out[count] = seen
            count += observed[seen] >= 0 and (located[observed[seen]] or not only_located)
    return out[:count]


@kernel
def _follow_lists(heads: Array, earlier: Array, observed: Array, room: int) -> tuple[Array, Array]:
    """The lists' observations, as far as there is room, and where each list's begin. Removed
    observations are unlinked on the way."""
    out, starts = np.empty(room, np.int64), np.empty(len(heads) + 1, np.int64)
    count = starts[0] = 0
    for i in range(len(heads)):
        seen = last = heads[i]
        while seen >= 0:
            if observed[seen] >= 0:
                if count < room:
                    out[count] = seen
                count, last = count + 1, seen
            elif seen != last:
                earlier[last] = earlier[seen]
            seen = earlier[seen]
        starts[i + 1] = count
    return out[: min(count, room)], starts


@kernel
def _count_observers(
    heads: Array, earlier: Array, observed: Array, observers: Array, counts: Array
) -> None:
    for i in range(len(heads)):
        seen = heads[i]
        while seen >= 0:
            counts[observers[seen]] += observed[seen] >= 0
            seen = earlier[seen]


@kernel
def _distances(positions: Array, landmarks: Array, poses: Array, keyframes: Array) -> Array:
    out = np.empty(len(landmarks))
    for i in range(len(out)):
        square = 0.0
        for axis in range(3):
            offset = positions[landmarks[i], axis] - poses[keyframes[i], axis, 3]
            square += offset * offset
        out[i] = math.sqrt(square)
    return out


@kernel
def _move_points(similarities: Array, leaders: Array, landmarks: Array, positions: Array) -> None:
    """Move each landmark by the similarity that its leader names, unless that is -1."""
    for i in range(len(landmarks)):
        row, by = landmarks[i], leaders[i]
        x, y, z = positions[row, 0], positions[row, 1], positions[row, 2]
        for axis in range(3 if by >= 0 else 0):
            turned = x * similarities[by, axis, 0] + y * similarities[by, axis, 1]
            turned += z * similarities[by, axis, 2]
            positions[row, axis] = turned + similarities[by, axis, 3]
