"""Local mapping: inserts keyframes, triangulates, fuses, culls and runs local bundle adjustment."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import move_poses, rotate, rotation_angle, scale_of, similarity_between
from slam_core.optimise.factors import InertialFactors
from slam_core.optimise.map_bundle import BundleAdjustment
from slam_core.protocol.payloads import pixel_step_px
from slam_core.selection import Graph, Selection, Selector
from slam_core.sensors.depth import with_depths
from slam_core.sensors.imu import ImuLog
from slam_core.sensors.lens import Lens, lens_of
from slam_core.sensors.refinement import remeasure
from slam_core.sensors.rig import Rig
from slam_device.handover import LocalMap, NewKeyframe, gauge_change
from slam_device.mapping.device_map import DeviceMap
from slam_device.mapping.new_landmarks import guess_landmarks, locate_new_landmarks
from slam_device.mapping.relocalisation import keyframes_in_view, relocalisation_keyframes
from slam_device.mapping.remote_landmarks import RemoteLandmarks
from slam_device.tracking.features import describe, shapes_of

IMU_EDGE_WEIGHT = 500.0
_LOCAL_ITERATIONS = 3
_MAX_CANDIDATES = 200  # the newest keyframes not yet returned; older ones left the local map
_REWEIGHED = 3  # new landmarks change the covisibility weights of about this many keyframes

# Culling keeps one keyframe this often: the IMU's factors and the corrections need a chain.
_MAX_GAP_S = 1.5
_MIN_LANDMARKS = 150  # with fewer, tracking needs the new ones that the keyframe brings
_MIN_SHARED_SHARE = 0.5
# How near another keyframe must be, as (distance over the scene's distance, radians). Keyframes
# of the same pass lay down the baseline for new landmarks, so they must be much nearer.
_SAME_PASS = (0.01, 0.03)
_EARLIER_PASS = (0.08, 0.25)
_PASS_S = 3.0


class LocalMapper:
    """Keeps the device's map, and the covisibility graph that selectors read."""

    def __init__(self, rig: Rig, lens: Lens, imu: ImuLog) -> None:
        self.rig = rig
        self.imu = imu
        self.slam_map = DeviceMap(lens)
        self.graph = Graph()
        self.remote_landmarks = RemoteLandmarks(self.slam_map)
        # The newest keyframe, if it adds nothing. It carries the local map until the next one
        # comes and it is culled, and is never uploaded.
        self.redundant: int | None = None
        self._loops: dict[int, list[int]] = defaultdict(list)
        self._culled_after: dict[int, list[int]] = defaultdict(list)  # by their predecessor
        self._previous: dict[int, int] = {}  # each keyframe's predecessor in its map
        self._map_number = -1
        self._gauge = self._edge_gauge = np.eye(4)
        self._slack = 1.0  # of the newest keyframe
        self._rejected: Array = np.zeros(0, dtype=np.int64)

    @property
    def map_id(self) -> int:
        """The active map, which is that of the newest keyframe."""
        return int(self.slam_map.map_ids[self.slam_map.newest])

    @property
    def gravity_aligned(self) -> bool:
        """Whether the IMU is initialised in the active map."""
        return self.map_id in self.slam_map.gravity_aligned_maps

    def insert(self, new: NewKeyframe) -> None:
        slam_map, keyframe = self.slam_map, new.keyframe_id
        if new.map_number == self._map_number:
            map_id = self.map_id
            self._previous[keyframe] = keyframe - 1
        else:
            map_id = self._map_number = new.map_number
            self._gauge = self._edge_gauge = np.eye(4)
        change = gauge_change(new.gauge, self._gauge)
        self._add(new, map_id, change)
        for duplicate, kept in slam_map.landmark_rows(new.duplicates).tolist():
            if duplicate >= 0 and kept >= 0:
                slam_map.fuse(duplicate, kept)
        if len(new.moved):
            moved = slam_map.landmark_rows(new.moved)
            slam_map.remove_observations(slam_map.observations_of(moved[moved >= 0])[0])
        self.graph.set_time(keyframe, new.time_s)
        self.remote_landmarks.match_keyframe(keyframe)
        rejected = locate_new_landmarks(
            slam_map, keyframe, slam_map.lens.focal_px, new.threshold_scale
        )
        guesses = new.inverse_distances / scale_of(change)
        guess_landmarks(slam_map, keyframe, guesses, rejected, new.threshold_scale)
        self._rejected = slam_map.landmark_ids[rejected]
        self._slack = new.threshold_scale
        self._cull_before(keyframe)
        for _ in range(_REWEIGHED):
            self._reweigh(keyframe)
            if keyframe not in self._previous:
                break
            keyframe = self._previous[keyframe]

    def _add(self, new: NewKeyframe, map_id: int, change: Array) -> None:
        slam_map, keyframe = self.slam_map, new.keyframe_id
        shapes = shapes_of(new.image, new.pixels)
        rig = new.rig or self.rig  # the tracker may not yet have had a refined one
        measurements = lens_of(rig.camera).measure(new.global_shutter_pixels, shapes)
        measurements = remeasure(with_depths(rig, measurements, new.inverse_depths), rig, self.rig)
        pose = move_poses(change, new.pose)
        fresh = slam_map.add(new.time_s, pose, map_id, new.landmarks, measurements) | new.fresh
        slam_map.scale_changes[keyframe] = scale_of(change)
        if keyframe in self._previous and not new.motion.any():  # made before IMU initialisation
            slam_map.motions[keyframe] = slam_map.motions[keyframe - 1]
        else:
            slam_map.motions[keyframe, :3] = rotate(change[:3, :3], new.motion[:3])
            slam_map.motions[keyframe, 3:] = new.motion[3:]
        seen = slam_map.observation_range(keyframe)
        slam_map.descriptors[seen] = describe(new.image, new.pixels)
        slam_map.shapes[seen] = shapes
        slam_map.pixel_steps[seen] = np.rint(
            new.global_shutter_pixels / pixel_step_px(self.rig.camera)
        )
        landmarks = slam_map.observed[seen][fresh]
        slam_map.record_templates(keyframe, new.image, landmarks, new.pixels[fresh])

    def _reweigh(self, keyframe: int) -> None:
        """Update a keyframe's edges in the graph. Those to evicted keyframes stay as they were."""
        slam_map = self.slam_map
        others, counts = slam_map.covisible(keyframe)
        weights = {each: 0.0 for each in self.graph.neighbours(keyframe) if slam_map.resident[each]}
        weights.update(zip(others.tolist(), counts.astype(float).tolist(), strict=True))
        if self.rig.imu is not None:
            later = range(keyframe + 1, slam_map.keyframe_count)
            following = [other for other in later if self._previous.get(other) == keyframe]
            for other in [*following, self._previous.get(keyframe)]:
                if other is not None:
                    weights[other] = weights.get(other, 0.0) + IMU_EDGE_WEIGHT
        self.graph.set_weights(keyframe, list(weights), list(weights.values()))

    def _cull_before(self, keyframe: int) -> None:
        """Cull a new keyframe's predecessor if that was redundant, and judge the new one."""
        if self.redundant is not None and self._previous.get(keyframe) == self.redundant:
            self.slam_map.remove_keyframe(self.redundant)
            self.slam_map.culled[self.redundant] = True
            self.graph.remove(self.redundant)
            self._previous[keyframe] = self._previous.pop(self.redundant)
            self._culled_after[self._previous[keyframe]].append(self.redundant)
        previous = self._previous.get(keyframe)
        is_redundant = previous is not None and _is_redundant(self.slam_map, keyframe, previous)
        self.redundant = keyframe if is_redundant else None

    def note_loops(self, pairs: Array) -> None:
        """Remember the pairs of resident keyframes that the edge found to show one place."""
        for one, other in pairs[self.slam_map.resident[pairs].all(axis=1)].tolist():
            self._loops[one].append(other)
            self._loops[other].append(one)

    def evict(self, keyframes: Array) -> None:
        """Evict keyframes from the map. They stay in the graph, for the uplink to remove."""
        self.slam_map.evict(keyframes)
        resident = set(self.slam_map.resident_keyframes().tolist())
        self._previous = {
            one: other for one, other in self._previous.items() if {one, other} <= resident
        }
        for lists in (self._loops, self._culled_after):
            for keyframe in lists.keys() - resident:
                del lists[keyframe]

    def adjust_locally(self, selector: Selector, budget: int, fixed_budget: int) -> Selection:
        """Choose the local and fixed keyframes around the newest, and optimise exactly those."""
        slam_map, current = self.slam_map, self.slam_map.newest
        earlier = slam_map.keyframes_of(self.map_id)[:-1]
        returned = slam_map.returned[earlier]
        candidates = earlier[~returned][-_MAX_CANDIDATES:].tolist()
        chosen = selector.select_local(
            self.graph, current, candidates, earlier[returned].tolist(), budget, fixed_budget
        )
        free, fixed = sorted([*chosen.selected, current]), list(chosen.fixed)
        if not fixed and len(free) > 1:  # the oldest fixes the gauge
            fixed.append(free.pop(0))
        adjustment = BundleAdjustment(
            slam_map, np.array(free), np.array(fixed, dtype=np.int64), self.gravity_aligned
        )
        adjustment.bundle.free_points &= ~slam_map.remote[adjustment.landmarks]
        factors = []
        if self.gravity_aligned:
            factors = [
                InertialFactors(adjustment.bundle, adjustment.times_s, self.imu.samples, self.rig)
            ]
        with self.moving(free):
            adjustment.run(_LOCAL_ITERATIONS, factors, tolerance=0.01)
        adjustment.remove_outliers(self._slack)
        return chosen

    @contextmanager
    def moving(self, adjusted: Iterable[int] = ()) -> Iterator[None]:
        """Wrap any change of poses in this. It updates the gauge, and moves the culled keyframes
        that follow the `adjusted` ones along with them."""
        slam_map, newest = self.slam_map, self.slam_map.newest
        leaders = [each for each in adjusted if each in self._culled_after]
        before = slam_map.poses[[newest, *leaders]]
        scale_before = slam_map.scale_changes[newest]
        yield
        scale = slam_map.scale_changes[newest] / scale_before
        self._gauge = similarity_between(before[0], slam_map.poses[newest], scale) @ self._gauge
        for leader, pose in zip(leaders, before[1:], strict=True):
            change = similarity_between(pose, slam_map.poses[leader])
            culled = self._culled_after[leader]
            slam_map.poses[culled] = move_poses(change, slam_map.poses[culled])

    def correct(self, keyframes: Array, similarities: Array) -> None:
        """Move keyframes as the edge asks."""
        before = self._gauge
        with self.moving():
            self.slam_map.stale[self.slam_map.move(keyframes, similarities)] = True
        self._edge_gauge = gauge_change(before, self._gauge) @ self._edge_gauge

    def relocalisation_map(self, descriptors: Array) -> LocalMap | None:
        """The local map of the place in the active map that the descriptors most resemble."""
        keyframes = relocalisation_keyframes(self.slam_map, self.map_id, descriptors)
        return self.local_map(keyframes) if len(keyframes) else None

    def local_map(self, keyframes: Array | None = None) -> LocalMap:
        """The tracker's view of these keyframes; by default, of those around the newest."""
        slam_map, newest = self.slam_map, self.slam_map.newest
        if keyframes is None:
            keyframes = keyframes_in_view(slam_map, self.graph, self._loops)
        slam_map.last_used[keyframes] = newest
        landmarks = slam_map.landmarks_of(keyframes)
        slam_map.refit(landmarks)
        landmarks = landmarks[slam_map.landmark_ids[landmarks].argsort(kind="stable")]
        return LocalMap(
            map_number=self._map_number,
            map_id=self.map_id,
            gauge=self._gauge,
            edge_gauge=self._edge_gauge,
            keyframe_id=newest,
            time_s=float(slam_map.times_s[newest]),
            pose=slam_map.poses[newest].copy(),
            scale_change=float(slam_map.scale_changes[newest]),
            motion=slam_map.motions[newest].copy() if self.gravity_aligned else None,
            landmark_count=slam_map.next_landmark_id,
            landmarks=slam_map.landmark_ids[landmarks],
            positions=slam_map.positions.take(landmarks, axis=0),
            templates=slam_map.templates.take(landmarks, axis=0),
            template_axes=slam_map.template_axes(landmarks),
            descriptors=slam_map.latest_descriptors(landmarks),
            rejected=self._rejected,
            remote=self.remote_landmarks.in_world(),
            rig=self.rig,
        )


def _is_redundant(slam_map: DeviceMap, keyframe: int, previous: int) -> bool:
    """Whether another keyframe shows the same landmarks from nearly the same pose."""
    time_s, landmarks = slam_map.times_s[keyframe], len(slam_map.seen_by(keyframe))
    if time_s - slam_map.times_s[previous] > _MAX_GAP_S or landmarks < _MIN_LANDMARKS:
        return False
    others, shared = slam_map.covisible(keyframe)
    others = others[shared >= _MIN_SHARED_SHARE * landmarks]
    if not len(others):
        return False
    pose, poses = slam_map.poses[keyframe], slam_map.poses[others]
    baselines = np.linalg.norm(poses[:, :3, 3] - pose[:3, 3], axis=1)
    angles = rotation_angle(pose[:3, :3].T @ poses[:, :3, :3])
    apart = np.column_stack([baselines / slam_map.scene_distance(keyframe), angles])
    is_earlier = time_s - slam_map.times_s[others] > _PASS_S
    limits = np.where(is_earlier[:, None], _EARLIER_PASS, _SAME_PASS)
    return bool((apart / slam_map.lens.wideness < limits).all(axis=1).any())
