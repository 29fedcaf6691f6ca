"""Local mapping: takes in keyframes, triangulates, fuses, culls and adjusts."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import move_poses, rotate, scale_of, similarity_between
from slam_core.optimise.factors import InertialFactors
from slam_core.optimise.map_bundle import Adjustment
from slam_core.protocol.payloads import pixel_step_px
from slam_core.selection import Graph, Selection, Selector
from slam_core.sensors.depth import with_depths
from slam_core.sensors.imu import ImuLog
from slam_core.sensors.lens import Lens
from slam_core.sensors.rig import Rig
from slam_device.handover import LocalMap, NewKeyframe, gauge_change
from slam_device.mapping.culling import is_redundant
from slam_device.mapping.device_map import DeviceMap
from slam_device.mapping.new_landmarks import guess_landmarks, locate_new_landmarks
from slam_device.mapping.pose_table import PoseTable
from slam_device.mapping.relocalisation import keyframes_in_view, resembling
from slam_device.mapping.remote_landmarks import RemoteLandmarks
from slam_device.tracking.features import describe, shapes_of

IMU_EDGE_WEIGHT = 500.0
_LOCAL_ITERATIONS = 3
_MAX_CANDIDATES = 200  # the newest keyframes not yet returned; older ones left the local map
_REWEIGHED = 3  # new landmarks change the weights of about this many keyframes


class LocalMapper:
    """The device's map, and the pose table of all that it ever held.

    `newest` is a row of the map. The graph, the pose table and the tracker know keyframes by id.
    """

    def __init__(self, rig: Rig, lens: Lens, imu: ImuLog) -> None:
        self.slam_map, self.pose_table, self.graph = DeviceMap(lens), PoseTable(), Graph()
        self.remote_landmarks = RemoteLandmarks(self.slam_map, self.pose_table)
        self.rig, self.imu = rig, imu
        self._loops: dict[int, list[int]] = defaultdict(list)
        self._followers: dict[int, list[int]] = defaultdict(list)  # culled, by predecessor
        self._previous: dict[int, int] = {}  # each keyframe's predecessor in its map
        # The newest keyframe, if it is redundant. It carries the local map along until the next
        # one comes, and is never uploaded.
        self.passing: int | None = None
        self._lens = lens
        self._map_number, self._gauge, self._edge_gauge = -1, np.eye(4), np.eye(4)
        self._slack = 1.0  # of the newest keyframe
        self._rejected: Array = np.zeros(0, dtype=np.int64)

    @property
    def newest(self) -> int:
        return self.slam_map.keyframe_count - 1

    @property
    def gravity_aligned(self) -> bool:
        """Whether the map of the newest keyframe is in metres and gravity-aligned."""
        return int(self.slam_map.map_ids[self.newest]) in self.slam_map.gravity_aligned_maps

    def insert(self, new: NewKeyframe) -> None:
        slam_map, keyframe = self.slam_map, new.keyframe_id
        if new.map_number == self._map_number:
            map_id, self._previous[keyframe] = int(slam_map.map_ids[self.newest]), keyframe - 1
        else:
            map_id = self._map_number = new.map_number
            self._gauge = self._edge_gauge = np.eye(4)
        change = gauge_change(new.gauge, self._gauge)
        row = self._add(new, map_id, change)
        for duplicate, kept in slam_map.landmark_rows(new.duplicates).tolist():
            if duplicate >= 0 and kept >= 0:
                slam_map.fuse(duplicate, kept)
        self.graph.set_time(keyframe, new.time_s)
        self.remote_landmarks.find_in(row)
        rejected = locate_new_landmarks(slam_map, row, self._lens.focal_px, new.slack)
        guess_landmarks(
            slam_map, row, new.inverse_distances / scale_of(change), rejected, new.slack
        )
        self._rejected, self._slack = slam_map.landmark_ids[rejected], new.slack
        self._cull_before(keyframe)
        for _ in range(_REWEIGHED):
            self._reweigh(keyframe)
            if keyframe not in self._previous:
                break
            keyframe = self._previous[keyframe]

    def _add(self, new: NewKeyframe, map_id: int, change: Array) -> int:
        slam_map, shapes = self.slam_map, shapes_of(new.image, new.pixels)
        measurements = self._lens.measure(new.straight_pixels, shapes)
        measurements = with_depths(self.rig, measurements, new.inverse_depths)
        pose = move_poses(change, new.pose)
        fresh = slam_map.add(new.keyframe_id, new.time_s, pose, map_id, new.landmarks, measurements)
        fresh |= new.fresh
        row, slots = self.newest, slam_map.slots(self.newest)
        slam_map.motions[row] = np.concatenate(
            [rotate(change[:3, :3], new.motion[:3]), new.motion[3:]]
        )
        if new.keyframe_id in self._previous and not new.motion.any():
            slam_map.motions[row] = slam_map.motions[
                row - 1
            ]  # made just before the map was gravity-aligned
        slam_map.descriptors[slots], slam_map.shapes[slots] = (
            describe(new.image, new.pixels),
            shapes,
        )
        slam_map.pixel_steps[slots] = np.rint(new.straight_pixels / pixel_step_px(self.rig.camera))
        slam_map.record_templates(
            row, new.image, slam_map.observed[slots][fresh], new.pixels[fresh]
        )
        self.pose_table.add(new.time_s, map_id, float(scale_of(change)))
        self.pose_table.copy_from(slam_map)
        return row

    def row_of(self, keyframe: int) -> int:
        """The row of a keyframe that the map holds."""
        if (row := int(self.slam_map.keyframe_rows([keyframe])[0])) < 0:
            raise KeyError(f"keyframe {keyframe} is not in the map")
        return row

    def _among_held(self, keyframes: Iterable[int]) -> list[int]:
        ids = np.fromiter(keyframes, np.int64)
        return list(ids[self.slam_map.keyframe_rows(ids) >= 0].tolist())

    def _reweigh(self, keyframe: int) -> None:
        """Weights to forgotten keyframes stay as they were."""
        others, counts = self.slam_map.covisible(self.row_of(keyframe))
        others = self.slam_map.keyframe_ids[others]
        weights = dict.fromkeys(self._among_held(self.graph.neighbours(keyframe)), 0.0)
        weights.update(zip(others.tolist(), counts.astype(float).tolist(), strict=True))
        if self.rig.imu is not None:
            later = range(keyframe + 1, self.pose_table.count)
            following = [other for other in later if self._previous.get(other) == keyframe]
            for other in [*following, self._previous.get(keyframe)]:
                if other is not None:
                    weights[other] = weights.get(other, 0.0) + IMU_EDGE_WEIGHT
        self.graph.set_weights(keyframe, list(weights), list(weights.values()))

    def _cull_before(self, keyframe: int) -> None:
        """Drop the keyframe that was passing, and judge the new one."""
        if self.passing is not None and self._previous.get(keyframe) == self.passing:
            self.slam_map.remove_keyframe(self.row_of(self.passing))
            self.graph.remove(self.passing)
            self.pose_table.culled[self.passing] = True
            self._previous[keyframe] = self._previous.pop(self.passing)
            self._followers[self._previous[keyframe]].append(self.passing)
        previous = self._previous.get(keyframe)
        redundant = previous is not None and is_redundant(
            self.slam_map, self.newest, self.row_of(previous), self._lens.wideness
        )
        self.passing = keyframe if redundant else None

    def note_loops(self, pairs: Array) -> None:
        """Tie keyframes that the edge found to show one place, if the map holds both."""
        for one, other in pairs[(self.slam_map.keyframe_rows(pairs) >= 0).all(axis=1)].tolist():
            self._loops[one].append(other)
            self._loops[other].append(one)

    def forget(self, rows: Array) -> None:
        """Take keyframes out of the map, along with the culled ones. The graph keeps them."""
        slam_map = self.slam_map
        for row, keyframe in zip(rows.tolist(), slam_map.keyframe_ids[rows].tolist(), strict=True):
            self.pose_table.note_forgotten(keyframe, slam_map.reference_depths(row))
        slam_map.keep_only(np.setdiff1d(slam_map.held, rows))
        held = set(slam_map.keyframe_ids[slam_map.held].tolist())
        self._previous = {
            one: other for one, other in self._previous.items() if {one, other} <= held
        }
        for lists in (self._loops, self._followers):
            for keyframe in lists.keys() - held:
                del lists[keyframe]

    def adjust_locally(self, selector: Selector, budget: int, fixed_budget: int) -> Selection:
        """Choose the local and fixed keyframes around the newest, and optimise exactly those."""
        slam_map, current = self.slam_map, self.pose_table.count - 1
        earlier = slam_map.keyframe_ids[
            slam_map.keyframes_of(int(slam_map.map_ids[self.newest]))[:-1]
        ]
        returned = self.pose_table.returned[earlier]
        candidates = earlier[~returned][-_MAX_CANDIDATES:].tolist()
        chosen = selector.select_local(
            self.graph, current, candidates, earlier[returned].tolist(), budget, fixed_budget
        )
        free, fixed = sorted([*chosen.selected, current]), list(chosen.fixed)
        if not fixed and len(free) > 1:  # the oldest anchors the others
            fixed.append(free.pop(0))
        rows = slam_map.keyframe_rows(free)
        adjustment = Adjustment(slam_map, rows, slam_map.keyframe_rows(fixed), self.gravity_aligned)
        adjustment.bundle.free_points &= ~slam_map.remote[adjustment.landmarks]
        factors = []
        if self.gravity_aligned:
            factors = [
                InertialFactors(adjustment.bundle, adjustment.times_s, self.imu.samples, self.rig)
            ]
        with self.moving(rows):
            adjustment.run(_LOCAL_ITERATIONS, factors, tolerance=0.01)
        adjustment.remove_outliers(self._slack)
        return chosen

    @contextmanager
    def moving(self, rows: Array) -> Iterator[None]:
        """Around any change of poses: keeps the gauge and the pose table, and takes the culled
        keyframes behind `rows` along."""
        pose_table, newest = self.pose_table, self.pose_table.count - 1
        leaders = [
            each for each in self.slam_map.keyframe_ids[rows].tolist() if each in self._followers
        ]
        before, scale_change = (
            pose_table.poses[[newest, *leaders]],
            pose_table.scale_changes[newest],
        )
        yield
        pose_table.copy_from(self.slam_map)
        scale = pose_table.scale_changes[newest] / scale_change
        self._gauge = similarity_between(before[0], pose_table.poses[newest], scale) @ self._gauge
        for leader, pose in zip(leaders, before[1:], strict=True):
            change, culled = (
                similarity_between(pose, pose_table.poses[leader]),
                self._followers[leader],
            )
            pose_table.poses[culled] = move_poses(change, pose_table.poses[culled])

    def move(self, keyframes: Array, similarities: Array) -> Array:
        """Move keyframes by id, held or not; return the landmarks that they see."""
        rows = self.slam_map.keyframe_rows(keyframes)
        similarities = np.broadcast_to(similarities, (len(keyframes), 4, 4))
        with self.moving(rows[:0]):
            self.pose_table.move(keyframes, similarities)
            return self.slam_map.move(rows[rows >= 0], similarities[rows >= 0])

    def correct(self, keyframes: Array, similarities: Array) -> Array:
        """Move keyframes as the edge asks; return the landmarks that they see."""
        before = self._gauge
        landmarks = self.move(keyframes, similarities)
        self._edge_gauge = gauge_change(before, self._gauge) @ self._edge_gauge
        return landmarks

    def relocalisation_map(self, descriptors: Array) -> LocalMap | None:
        """The local map of the place in the current map that descriptors most resemble."""
        rows = resembling(self.slam_map, self.newest, descriptors)
        return self.local_map(rows) if len(rows) else None

    def local_map(self, rows: Array | None = None) -> LocalMap:
        """What the tracker needs from here on: by default, around the newest keyframe."""
        slam_map, newest, keyframe = self.slam_map, self.newest, self.pose_table.count - 1
        rows = keyframes_in_view(slam_map, self.graph, self._loops) if rows is None else rows
        slam_map.last_used[rows] = keyframe
        landmarks = slam_map.landmarks_of(rows)
        landmarks = landmarks[np.argsort(slam_map.landmark_ids[landmarks], kind="stable")]
        return LocalMap(
            map_number=self._map_number,
            map_id=int(slam_map.map_ids[newest]),
            gauge=self._gauge,
            edge_gauge=self._edge_gauge,
            keyframe_id=keyframe,
            time_s=float(slam_map.times_s[newest]),
            pose=slam_map.poses[newest].copy(),
            scale_change=float(self.pose_table.scale_changes[keyframe]),
            motion=slam_map.motions[newest].copy() if self.gravity_aligned else None,
            landmark_count=slam_map.next_landmark_id,
            landmarks=slam_map.landmark_ids[landmarks],
            positions=slam_map.positions[landmarks],
            templates=slam_map.templates[landmarks],
            template_axes=slam_map.template_axes(landmarks, self.pose_table.poses),
            descriptors=slam_map.latest_descriptors(landmarks),
            rejected=self._rejected,
            remote=self.remote_landmarks.remote(),
        )
