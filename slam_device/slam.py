"""The SLAM of one device. One thread may call `track` while another calls everything else."""

import threading
from dataclasses import dataclass
from typing import Any, NamedTuple

from slam_core.arrays import Array
from slam_core.map import MapView
from slam_core.protocol.payloads import MapCorrection, keyframe_bytes
from slam_core.protocol.submaps import Submap
from slam_core.selection import Selection, Selector
from slam_core.sensors.imu import ImuLog
from slam_core.sensors.lens import lens_of
from slam_core.sensors.refinement import NAMES, Refinement
from slam_core.sensors.rig import Rig
from slam_device.handover import LocalMap
from slam_device.mapping.corrections import apply_correction
from slam_device.mapping.export import MapExport
from slam_device.mapping.imu_initialisation import try_to_initialise_imu
from slam_device.mapping.local_mapper import LocalMapper
from slam_device.tracking.frame_log import KeyframePoses, Trajectories
from slam_device.tracking.tracker import State, Tracker

# Samples that the edge has are kept this long, for IMU initialisation and local adjustments.
_IMU_KEPT_S = 90.0
# Others are kept this long, since a camera may stand still, or the edge be away, for hours.
_IMU_BACKLOG_S = 600.0


@dataclass(frozen=True)
class Tracked:
    """The tracker's result for a frame. `pose` is of the camera, or of the body with an IMU."""

    pose: Array | None
    state: State
    inliers: int
    keyframe_id: int | None
    world: int = 0  # counts changes of the world frame: new map, IMU initialisation, merge
    in_metres: bool = False
    jump: float = 0.0  # how far a correction from the edge moved the pose, in the map's unit
    motion: Array | None = None  # the body's velocity in the world, and the IMU's biases


class Corners(NamedTuple):
    """The corners followed in a frame, and which of them have a landmark."""

    pixels: Array
    located: Array
    ids: Array


class Inserted(NamedTuple):
    """A keyframe that has entered the map."""

    keyframe_id: int
    time_s: float
    plain_bytes: int  # an upper bound of its size in the plain encoding


class DeviceSlam:
    """Tracking and local mapping. It is inertial if the rig has an IMU.

    At most `most_keyframes` are resident, if that is given. Uploads come from `export`.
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
        self.imu_kept_s = _IMU_KEPT_S
        self._imu = ImuLog()
        self._tracker = Tracker(rig, lens_of(rig.camera), self._imu, seed, self._relocalisation_map)
        self._mapper = LocalMapper(rig, lens_of(rig.camera), self._imu)
        self.export = MapExport(self._mapper)
        self._selection = selector, local_keyframes, fixed_keyframes
        self._refinement = self._announced = Refinement(rig)
        self.frame_log = self._tracker.log
        self._map_lock = threading.Lock()
        self._bound = most_keyframes
        self._most_resident = 0
        self._imu_initialised_s: float | None = None

    def track(
        self, time_s: float, image: Array, imu: Array | None, second: Array | None = None
    ) -> Tracked:
        """Take a grey image, and the IMU samples since the previous one.

        `second` is the right camera's grey image, or depth along the first camera's axis in
        metres (float32, zero for a hole), or None if this frame has none.
        """
        if imu is not None:
            self._imu.needed_from_s = max(self._imu.needed_from_s, time_s - _IMU_BACKLOG_S)
            self._imu.extend(imu)
        tracker, known = self._tracker, self._tracker.keyframe_count
        pose = tracker.track(time_s, image, second)
        self.export.requests.note_frame(time_s, image, tracker.state == "lost")
        return Tracked(
            None if pose is None else pose @ self.frame_log.camera_from_scored,
            tracker.state,
            tracker.inliers,
            tracker.keyframe_count - 1 if tracker.keyframe_count > known else None,
            tracker.world,
            tracker.gravity_aligned or self.rig.measures_depth,
            tracker.jump,
            tracker.motion if tracker.gravity_aligned else None,
        )

    def note_lateness(self, late_frames: float) -> None:
        """By how many frame periods the next frame is overdue. For the tracking thread."""
        self._tracker.budget.update(late_frames)

    def _relocalisation_map(self, descriptors: Array) -> LocalMap | None:
        """Search the whole active map for a lost tracker, unless mapping has it locked."""
        if not self._map_lock.acquire(blocking=False):
            return None
        try:
            return self._mapper.relocalisation_map(descriptors)
        finally:
            self._map_lock.release()

    def corners(self) -> Corners:
        """The corners of the last frame. For the tracking thread."""
        tracks = self._tracker.tracks
        return Corners(tracks.pixels, tracks.located, tracks.ids)

    def map_view(self) -> MapView:
        """The resident part of the active map. For the mapping thread."""
        return self._mapper.slam_map.view(self._mapper.slam_map.newest)

    def insert_next(self) -> list[Inserted]:
        """Take the tracker's waiting keyframes into the map."""
        mapper, inserted = self._mapper, []
        with self._map_lock:
            for _ in range(len(self._tracker.keyframes)):
                new = self._tracker.keyframes.popleft()
                self._make_room()
                mapper.insert(new)
                resident = len(mapper.slam_map.resident_keyframes())
                self._most_resident = max(self._most_resident, resident)
                self._imu.needed_from_s = min(self.export.imu_taken_s, new.time_s - self.imu_kept_s)
                size = keyframe_bytes(len(new.landmarks), self.rig.measures_depth)
                inserted.append(Inserted(new.keyframe_id, new.time_s, size))
            awaits_imu = inserted and self.rig.imu and not mapper.gravity_aligned
            if awaits_imu and try_to_initialise_imu(mapper):
                self._imu_initialised_s = self._imu_initialised_s or inserted[-1].time_s
        return inserted

    def _make_room(self) -> None:
        slam_map = self._mapper.slam_map
        if self._bound is not None and slam_map.stored_keyframes >= self._bound:
            keyframes = slam_map.keyframes_to_evict(self._bound)
            self.export.before_eviction(keyframes)
            self._mapper.evict(keyframes)

    def optimise_local(self) -> Selection:
        """Select the local and fixed keyframes, optimise them, and tell the tracker."""
        with self._map_lock:
            chosen = self._mapper.adjust_locally(*self._selection)
            self._tracker.published = self._mapper.local_map()
        return chosen

    def is_culled(self, keyframe_id: int) -> bool:
        """Whether a keyframe was found redundant, and so is never uploaded."""
        mapper = self._mapper
        return bool(mapper.slam_map.culled[keyframe_id]) or keyframe_id == mapper.redundant

    def take_submap(self, submap: Submap) -> None:
        """Track and relocalise in landmarks from the edge. Raises MessageError if they are bad."""
        with self._map_lock:
            self._mapper.remote_landmarks.take(submap)
            self._tracker.published = self._mapper.local_map()
        self.export.requests.note_submap(submap)

    def take_calibration(self, terms: Array) -> None:
        """Use a refined calibration from the next correction on, whose poses fit it."""
        self._announced = Refinement(self.rig, terms)

    @property
    def calibration_terms(self) -> Array:
        """Of the refinement in use."""
        return self._refinement.terms

    def apply_correction(self, correction: MapCorrection, replaces_all: bool = False) -> list[int]:
        """Move the map as the edge asks; return the keyframes corrected. Raises MessageError.

        One that `replaces_all` comes from another global map than the earlier ones did.
        """
        with self._map_lock:
            if replaces_all:
                self._mapper.slam_map.returned[:] = self._mapper.slam_map.remote[:] = False
            corrected = apply_correction(self._mapper, correction, self._announced.rig)
            if corrected:
                self._refinement = self._announced
                self._tracker.published = self._mapper.local_map()
        return corrected

    def keyframe_poses(self) -> KeyframePoses:
        """Every inserted keyframe's present pose. The arrays are views, for the mapping thread."""
        slam_map = self._mapper.slam_map
        columns = slam_map.poses, slam_map.scale_changes, slam_map.map_ids
        poses, scales, map_ids = (each[: slam_map.keyframe_count] for each in columns)
        return KeyframePoses(poses, scales, map_ids, self._mapper.rig.camera_from_scored)

    def trajectories(self) -> Trajectories:
        """The live and the final poses of the frames in the largest map."""
        return self.frame_log.trajectories(self.keyframe_poses())

    def statistics(self) -> dict[str, Any]:
        mapper, slam_map = self._mapper, self._mapper.slam_map
        first_s, since_s = self.frame_log.first_time_s, self._imu_initialised_s
        largest = self.frame_log.largest_map(self.keyframe_poses())
        initialised_s = None
        if since_s is not None and first_s is not None and largest in slam_map.gravity_aligned_maps:
            initialised_s = float(since_s - first_s)
        terms = self._refinement.terms.tolist()
        culled, resident = int(slam_map.culled.sum()), len(slam_map.resident_keyframes())
        return {
            "maps": len(slam_map.separate_maps()),
            "relocalisations": self._tracker.relocalisations,
            "frames_before_map": self._tracker.frames_before_map,
            "culled_keyframes": culled + (mapper.redundant is not None),
            "most_keyframes": self._most_resident,
            "forgotten_keyframes": slam_map.keyframe_count - culled - resident,
            "regions": mapper.remote_landmarks.submap_count,
            "borrowed_landmarks": mapper.remote_landmarks.matched,
            "rolling_shutter_ms": 1e3 * self._tracker.shutter.readout_s,
            "effort": self._tracker.budget.mean_share,
            "landmarks": int(slam_map.located.sum()),
            "imu_initialised_s": initialised_s,
            **{f"refined_{name}": term for name, term in zip(NAMES, terms, strict=True) if term},
        }
