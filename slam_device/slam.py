"""The SLAM of one device. One thread may call `track` while another calls everything else."""

import threading
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import invert
from slam_core.map import MapView
from slam_core.protocol import payloads
from slam_core.selection import Graph, Selection, Selector
from slam_core.sensors.imu import ImuLog
from slam_core.sensors.lens import lens_of
from slam_core.sensors.rig import Rig
from slam_device.handover import LocalMap
from slam_device.mapping import exchange
from slam_device.mapping.inertial_start import try_to_turn_upright
from slam_device.mapping.local_mapper import LocalMapper
from slam_device.tracking.frame_log import Entry
from slam_device.tracking.tracker import State, Tracker

_IMU_BATCH = 900  # samples a payload: about 29 kB


@dataclass(frozen=True)
class Tracked:
    """`pose` is of the camera, or of the body with an IMU."""

    pose: Array | None
    state: State
    inliers: int
    keyframe_id: int | None
    world: int = 0  # changes whenever poses go into another world: new map, IMU start, merge
    in_metres: bool = False
    jump: float = 0.0  # how far a correction from the edge moved the pose, in the map's unit
    motion: Array | None = None  # the body's velocity in the world, and the IMU's biases


class Corners(NamedTuple):
    """The corners followed in a frame, and which of them have a landmark."""

    pixels: Array
    located: Array
    ids: Array


class Inserted(NamedTuple):
    keyframe_id: int
    time_s: float


class Trajectories(NamedTuple):
    """Times and poses: as tracked, and moved with their keyframes since."""

    live: tuple[Array, Array]
    final: tuple[Array, Array]


class DeviceSlam:
    """Tracking and local mapping. It is inertial if the rig has an IMU."""

    def __init__(
        self, rig: Rig, *, selector: Selector, local_keyframes: int, fixed_keyframes: int, seed: int
    ) -> None:
        lens, self._imu = lens_of(rig.camera), ImuLog()
        self._tracker = Tracker(rig, lens, self._imu, seed, self._recall)
        self._mapper = LocalMapper(rig, lens, self._imu)
        self._selection = selector, local_keyframes, fixed_keyframes
        self._camera_from_scored = invert(rig.body_from_camera) if rig.imu else np.eye(4)
        self._changing = threading.Lock()  # held while mapping changes the map
        self._imu_taken = 0
        self._upright_since_s: float | None = None

    def track(
        self, time_s: float, image: Array, imu: Array | None, second: Array | None = None
    ) -> Tracked:
        """Take a grey image, and the IMU samples since the previous one.

        `second` is the right camera's grey image, or depth along the first camera's axis in
        metres (float32, zero for a hole), or None if this frame has none.
        """
        if imu is not None:
            self._imu.extend(imu)
        tracker, known = self._tracker, self._tracker.keyframe_count
        pose = tracker.track(time_s, image, second)
        return Tracked(
            None if pose is None else pose @ self._camera_from_scored,
            tracker.state,
            tracker.inliers,
            tracker.keyframe_count - 1 if tracker.keyframe_count > known else None,
            tracker.world,
            tracker.upright or self._mapper.rig.measures_depth,
            tracker.jump,
            tracker.motion if tracker.upright else None,
        )

    def _recall(self, descriptors: Array) -> LocalMap | None:
        """A lost tracker's look into the whole map, unless that would mean waiting."""
        if not self._changing.acquire(blocking=False):
            return None
        try:
            return self._mapper.recall(descriptors)
        finally:
            self._changing.release()

    def corners(self) -> Corners:
        """Those of the last frame. For the thread that tracks."""
        tracks = self._tracker.tracks
        return Corners(tracks.pixels, tracks.located, tracks.ids)

    def map_view(self) -> MapView:
        """The map of the newest keyframe. For the thread that maps."""
        return self._mapper.world.view(self._mapper.newest)

    def insert_next(self) -> list[Inserted]:
        """Take the tracker's waiting keyframes into the map."""
        mapper, inserted = self._mapper, []
        with self._changing:
            for _ in range(len(self._tracker.keyframes)):
                new = self._tracker.keyframes.popleft()
                mapper.insert(new)
                inserted.append(Inserted(new.keyframe_id, new.time_s))
            if inserted and mapper.rig.imu and not mapper.upright and try_to_turn_upright(mapper):
                self._upright_since_s = self._upright_since_s or inserted[-1].time_s
        return inserted

    def optimise_local(self) -> Selection:
        """Select the local and fixed keyframes, optimise them, and tell the tracker."""
        with self._changing:
            chosen = self._mapper.adjust_locally(*self._selection)
            self._tracker.published = self._mapper.local_map()
        return chosen

    @property
    def graph(self) -> Graph:
        return self._mapper.graph

    def keyframes_by_map(self) -> dict[int, list[int]]:
        """The keyframes that may be uploaded or have been, rising, for each separate map."""
        world, passing = self._mapper.world, self._mapper.passing
        rows = {map_id: world.keyframes_of(map_id) for map_id in world.separate_maps()}
        return {
            map_id: each[each != (-1 if passing is None else passing)].tolist()
            for map_id, each in rows.items()
        }

    def keyframe_size(self, keyframe_id: int, detail: float = 1.0) -> int:
        return exchange.keyframe_size(self._mapper, keyframe_id, detail)

    def encode_keyframe(self, keyframe_id: int, detail: float = 1.0) -> bytes:
        return exchange.encode_keyframe(self._mapper, keyframe_id, detail)

    def take_imu(self) -> bytes | None:
        """The next samples that the edge has not been given."""
        samples = self._imu.samples[self._imu_taken : self._imu_taken + _IMU_BATCH]
        self._imu_taken += len(samples)
        return payloads.encode_imu(samples) if len(samples) else None

    def apply_correction(self, payload: bytes) -> list[int]:
        with self._changing:
            corrected = exchange.apply_correction(self._mapper, payload)
            if corrected:
                self._tracker.published = self._mapper.local_map()
        return corrected

    def forget_edge(self) -> None:
        """The edge started again with nothing."""
        mapper = self._mapper
        mapper.sent[:] = mapper.returned[:] = mapper.landmarks_sent[:] = False
        self._imu_taken = 0

    def trajectories(self) -> Trajectories:
        """The frames of the map that has the most, but for those of keyframes still waiting."""
        world, entries = self._mapper.world, self._mapped_entries()
        keyframes = np.array([entry.keyframe_id for entry in entries], dtype=np.int64)
        kept = world.map_ids[keyframes] == self._largest_map(entries)
        times_s = np.array([entry.time_s for entry in entries])[kept]
        live = np.array([entry.live for entry in entries]).reshape(-1, 4, 4)[kept]
        relative = np.array([entry.relative for entry in entries]).reshape(-1, 4, 4)[kept]
        relative[:, :3, 3] *= self._mapper.stretches[keyframes[kept], None]
        final = world.poses[keyframes[kept]] @ relative
        scored = self._camera_from_scored
        return Trajectories((times_s, live @ scored), (times_s, final @ scored))

    def _mapped_entries(self) -> list[Entry]:
        count = self._mapper.world.keyframe_count
        return [entry for entry in self._tracker.log.entries[:] if entry.keyframe_id < count]

    def _largest_map(self, entries: list[Entry]) -> int:
        keyframes = np.array([entry.keyframe_id for entry in entries], dtype=np.int64)
        return int(np.bincount(self._mapper.world.map_ids[keyframes], minlength=1).argmax())

    def statistics(self) -> dict[str, Any]:
        world, entries = self._mapper.world, self._mapped_entries()
        upright = self._largest_map(entries) in world.upright_maps
        since_s = self._upright_since_s if upright and entries else None
        return {
            "maps": len(world.separate_maps()),
            "relocalisations": self._tracker.relocalisations,
            "frames_before_map": self._tracker.frames_before_map,
            "culled_keyframes": world.keyframe_count
            - sum(map(len, self.keyframes_by_map().values())),
            "rolling_shutter_ms": 1e3 * self._tracker.shutter.readout_s,
            "landmarks": int(world.located.sum()),
            "imu_initialised_s": None if since_s is None else float(since_s - entries[0].time_s),
        }
