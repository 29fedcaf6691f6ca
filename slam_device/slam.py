"""The SLAM of one device. One thread may call `track` while another calls everything else."""

import threading
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import invert
from slam_core.logs import Store
from slam_core.map import MapView
from slam_core.protocol import payloads, submaps
from slam_core.selection import Graph, Selection, Selector
from slam_core.sensors.imu import ImuLog
from slam_core.sensors.lens import lens_of
from slam_core.sensors.rig import Rig
from slam_device.handover import LocalMap
from slam_device.mapping import exchange
from slam_device.mapping.eviction import Forgotten, keyframes_to_forget
from slam_device.mapping.imu_initialisation import try_to_initialise_imu
from slam_device.mapping.local_mapper import LocalMapper
from slam_device.submap_requests import SubmapRequester
from slam_device.tracking.tracker import State, Tracker
from slam_device.trajectory import CorrectedTrajectory, Trajectories, joined

_IMU_BATCH = 900  # samples a payload: about 29 kB
# Samples that were handed on are kept this long, for the IMU's start and for local adjustments.
_IMU_KEPT_S = 90.0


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


class DeviceSlam:
    """Tracking and local mapping. It is inertial if the rig has an IMU.

    Its map holds `most_keyframes` at most, if that is given.
    """

    def __init__(
        self,
        rig: Rig,
        *,
        selector: Selector,
        local_keyframes: int,
        fixed_keyframes: int,
        seed: int,
        most_keyframes: int | None = None,
    ) -> None:
        self.rig = rig
        lens, self._imu = lens_of(rig.camera), ImuLog()
        self._tracker = Tracker(rig, lens, self._imu, seed, self._relocalisation_map)
        self._mapper = LocalMapper(rig, lens, self._imu)
        self._selection = selector, local_keyframes, fixed_keyframes
        self._camera_from_scored = invert(rig.body_from_camera) if rig.imu else np.eye(4)
        self._trajectory = CorrectedTrajectory(
            self._tracker.log, self._mapper.pose_table, self._camera_from_scored
        )
        self._changing = threading.Lock()  # held while mapping changes the map
        self._bound, self._submap_requester = most_keyframes, SubmapRequester()
        self._forgotten: list[Forgotten] = []
        self._most_held = 0
        self._imu_taken_s = -np.inf  # the time of the last sample handed on
        self._imu_initialised_s: float | None = None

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
        self._submap_requester.note_frame(time_s, image, tracker.state == "lost")
        return Tracked(
            None if pose is None else pose @ self._camera_from_scored,
            tracker.state,
            tracker.inliers,
            tracker.keyframe_count - 1 if tracker.keyframe_count > known else None,
            tracker.world,
            tracker.gravity_aligned or self.rig.measures_depth,
            tracker.jump,
            tracker.motion if tracker.gravity_aligned else None,
        )

    def note_lateness(self, late_frames: float) -> None:
        """By how many frame periods the next frame is overdue. For the thread that tracks."""
        self._tracker.effort.note(late_frames)

    def _relocalisation_map(self, descriptors: Array) -> LocalMap | None:
        """A lost tracker's look into the whole map, unless that would mean waiting."""
        if not self._changing.acquire(blocking=False):
            return None
        try:
            return self._mapper.relocalisation_map(descriptors)
        finally:
            self._changing.release()

    def corners(self) -> Corners:
        """Those of the last frame. For the thread that tracks."""
        tracks = self._tracker.tracks
        return Corners(tracks.pixels, tracks.located, tracks.ids)

    def map_view(self) -> MapView:
        """What is held of the newest keyframe's map. For the thread that maps."""
        slam_map = self._mapper.slam_map
        view = slam_map.view(self._mapper.newest)
        return view._replace(keyframe_ids=slam_map.keyframe_ids[view.keyframe_ids])

    def insert_next(self) -> list[Inserted]:
        """Take the tracker's waiting keyframes into the map."""
        mapper, inserted = self._mapper, []
        with self._changing:
            for _ in range(len(self._tracker.keyframes)):
                new = self._tracker.keyframes.popleft()
                self._make_room()
                mapper.insert(new)
                self._most_held = max(self._most_held, len(mapper.slam_map.held))
                self._imu.needed_from_s = min(self._imu_taken_s, new.time_s - _IMU_KEPT_S)
                inserted.append(Inserted(new.keyframe_id, new.time_s))
            if (
                inserted
                and mapper.rig.imu
                and not mapper.gravity_aligned
                and try_to_initialise_imu(mapper)
            ):
                self._imu_initialised_s = self._imu_initialised_s or inserted[-1].time_s
        return inserted

    def _make_room(self) -> None:
        mapper, slam_map = self._mapper, self._mapper.slam_map
        if self._bound is None or slam_map.keyframe_count < self._bound:
            return
        rows = keyframes_to_forget(slam_map, mapper.pose_table, self._bound)
        for row, keyframe in zip(rows.tolist(), slam_map.keyframe_ids[rows].tolist(), strict=True):
            message = (
                None if mapper.pose_table.sent[keyframe] else exchange.whole_keyframe(mapper, row)
            )
            self._forgotten.append(Forgotten(keyframe, int(slam_map.map_ids[row]), message))
            self._submap_requester.is_due = self._submap_requester.may_lack = True
        mapper.forget(rows)

    def take_forgotten(self) -> list[Forgotten]:
        """The keyframes that have left the map since the last call. The graph still has them."""
        forgotten, self._forgotten = self._forgotten, []
        return forgotten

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
        """The held keyframes that may be uploaded or have been, rising, for each separate map."""
        slam_map, passing = self._mapper.slam_map, self._mapper.passing
        ids = {
            each: slam_map.keyframe_ids[slam_map.keyframes_of(each)]
            for each in slam_map.separate_maps()
        }
        return {
            map_id: each[each != (-1 if passing is None else passing)].tolist()
            for map_id, each in ids.items()
        }

    def map_of(self, keyframe_id: int) -> int:
        """The map that a keyframe is in now, held or not."""
        return int(self._mapper.pose_table.map_ids[keyframe_id])

    def is_culled(self, keyframe_id: int) -> bool:
        return (
            bool(self._mapper.pose_table.culled[keyframe_id]) or keyframe_id == self._mapper.passing
        )

    def keyframe_size(self, keyframe_id: int) -> int:
        """An upper bound, for a keyframe that is held or has just been culled."""
        ids = self._mapper.slam_map.keyframe_ids[: self._mapper.slam_map.keyframe_count]
        row = min(int(np.searchsorted(ids, keyframe_id)), len(ids) - 1)
        return exchange.keyframe_size(self._mapper, row)

    def keyframe_features(self, keyframe_id: int) -> payloads.KeyframeMessage:
        """A held keyframe, whole, with its best features first."""
        return exchange.whole_keyframe(self._mapper, self._mapper.row_of(keyframe_id))

    def keyframe_message(self, keyframe_id: int) -> payloads.KeyframeMessage:
        """The same, beside one that the edge has. It then counts as sent."""
        return exchange.anchored(self._mapper, self.keyframe_features(keyframe_id))

    def place_forgotten(self, message: payloads.KeyframeMessage) -> payloads.KeyframeMessage:
        """A forgotten keyframe's features, placed in today's world. It then counts as sent."""
        return exchange.place_forgotten(self._mapper, message)

    def take_imu(self) -> bytes | None:
        """The next samples that the edge has not been given."""
        samples = self._imu.samples
        first = bisect_right(samples[:, 0], self._imu_taken_s)
        if not len(samples := samples[first : first + _IMU_BATCH]):
            return None
        self._imu_taken_s = samples[-1, 0]
        return payloads.encode_imu(samples)

    def take_request(self) -> bytes | None:
        """What the edge must know to give the device the parts of the map that it lacks."""
        return self._submap_requester.take_request(self._mapper.slam_map, self._mapper.pose_table)

    def take_submap(self, payload: bytes) -> None:
        """Track and relocalise in landmarks from the edge."""
        submap = submaps.decode_submap(payload)
        with self._changing:
            self._mapper.remote_landmarks.take(submap)
            self._tracker.published = self._mapper.local_map()
        self._submap_requester.may_lack = True
        if submap.is_answer:
            self._submap_requester.awaits_answer = False

    def apply_correction(self, payload: bytes) -> list[int]:
        with self._changing:
            corrected = exchange.apply_correction(self._mapper, payload)
            if corrected:
                self._tracker.published = self._mapper.local_map()
        return corrected

    def forget_edge(self) -> None:
        """The edge started again. What is forgotten here is lost, unless the edge saved it."""
        pose_table = self._mapper.pose_table
        pose_table.sent[:] = pose_table.returned[:] = False
        self._imu_taken_s = -np.inf
        self._submap_requester.is_due, self._submap_requester.awaits_answer = (
            self._submap_requester.may_lack,
            False,
        )

    def put_frames_away(self, store: Store) -> None:
        """Move the log of old frames out of memory."""
        self._tracker.log.put_away(store)

    def trajectories(self) -> Trajectories:
        """The frames of the map that has the most, but for those of keyframes still waiting."""
        return joined(self.trajectory_parts())

    def trajectory_parts(self) -> Iterator[Trajectories]:
        """The same, some hundreds of frames at a time."""
        return self._trajectory.parts()

    def statistics(self) -> dict[str, Any]:
        mapper, slam_map, pose_table = self._mapper, self._mapper.slam_map, self._mapper.pose_table
        first_s, since_s = self._trajectory.first_time_s(), self._imu_initialised_s
        if (
            since_s is None
            or first_s is None
            or self._trajectory.largest_map() not in slam_map.gravity_aligned_maps
        ):
            initialised_s = None
        else:
            initialised_s = float(since_s - first_s)
        culled = int(pose_table.culled.sum())
        return {
            "maps": len(pose_table.separate_maps()),
            "relocalisations": self._tracker.relocalisations,
            "frames_before_map": self._tracker.frames_before_map,
            "culled_keyframes": culled + (mapper.passing is not None),
            "most_keyframes": self._most_held,
            "forgotten_keyframes": pose_table.count - culled - len(slam_map.held),
            "regions": mapper.remote_landmarks.submap_count,
            "borrowed_landmarks": mapper.remote_landmarks.matched,
            "rolling_shutter_ms": 1e3 * self._tracker.shutter.readout_s,
            "effort": self._tracker.effort.mean_share,
            "landmarks": int(slam_map.located.sum()),
            "imu_initialised_s": initialised_s,
        }
