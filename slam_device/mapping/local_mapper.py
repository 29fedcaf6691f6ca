"""Local mapping: takes in keyframes, triangulates, fuses, culls and adjusts."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from slam_core.arrays import Array, grown
from slam_core.geometry import move_poses, rotate, scale_of, similarity_between
from slam_core.map import Map
from slam_core.optimise.factors import InertialFactors
from slam_core.optimise.map_bundle import Adjustment
from slam_core.protocol.payloads import pixel_step_px
from slam_core.selection import Graph, Selection, Selector
from slam_core.sensors.depth import with_depths
from slam_core.sensors.imu import ImuLog
from slam_core.sensors.lens import Lens
from slam_core.sensors.rig import Rig
from slam_device.handover import LocalMap, NewKeyframe, gauge_change
from slam_device.mapping.appearance import Appearance
from slam_device.mapping.new_landmarks import guess_landmarks, locate_new_landmarks
from slam_device.mapping.recall import resembling
from slam_device.mapping.redundancy import is_redundant
from slam_device.tracking.features import describe, shapes_of

IMU_EDGE_WEIGHT = 500.0
_LOCAL_ITERATIONS = 3
_MAX_CANDIDATES = 200  # the newest keyframes not yet returned; older ones left the local map
_REWEIGHED = 3  # new landmarks change the weights of about this many keyframes
_VIEW_KEYFRAMES = 8  # on each of three grounds, whose landmarks the tracker gets


class LocalMapper:
    """The device's map. A keyframe's row in it is its id, and so is a landmark's."""

    def __init__(self, rig: Rig, lens: Lens, imu: ImuLog) -> None:
        self.world, self.graph = Map(), Graph()
        self.rig, self.imu = rig, imu
        self.pixel_steps = np.zeros((0, 2), dtype=np.uint16)  # of each observation
        self.shapes = np.zeros(0, dtype=np.uint8)  # of each observation
        self.stretches = np.zeros(0)  # of each keyframe, since its insertion
        self.sent = np.zeros(0, dtype=bool)
        self.landmarks_sent = np.zeros(0, dtype=bool)
        self.returned = np.zeros(0, dtype=bool)
        self.loops: dict[int, list[int]] = defaultdict(list)
        self.followers: dict[int, list[int]] = defaultdict(list)  # culled, by predecessor
        # The newest keyframe, if it is redundant. It carries the local map along until the next
        # one comes, and is never uploaded.
        self.passing: int | None = None
        self._lens, self._appearance = lens, Appearance(lens)
        self._map_number, self._gauge, self._edge_gauge = -1, np.eye(4), np.eye(4)
        self._slack = 1.0  # of the newest keyframe
        self._rejected: Array = np.zeros(0, dtype=np.int64)
        self._previous: dict[int, int] = {}  # each keyframe's predecessor in its map

    @property
    def newest(self) -> int:
        return self.world.keyframe_count - 1

    @property
    def upright(self) -> bool:
        """Whether the map of the newest keyframe is in metres and upright."""
        return int(self.world.map_ids[self.newest]) in self.world.upright_maps

    def insert(self, new: NewKeyframe) -> None:
        world = self.world
        if new.map_number == self._map_number:
            map_id, self._previous[new.keyframe_id] = int(world.map_ids[self.newest]), self.newest
        else:
            map_id = self._map_number = new.map_number
            self._gauge = self._edge_gauge = np.eye(4)
        change = gauge_change(new.gauge, self._gauge)
        shapes = shapes_of(new.image, new.pixels)
        measurements = self._lens.measure(new.straight_pixels, shapes)
        measurements = with_depths(self.rig, measurements, new.inverse_depths)
        pose = move_poses(change, new.pose)
        row = world.add_keyframe(new.time_s, pose, map_id, new.landmarks, measurements)
        world.motions[row] = np.concatenate(
            [rotate(change[:3, :3], new.motion[:3]), new.motion[3:]]
        )
        if row in self._previous and not new.motion.any():  # made just before the map was upright
            world.motions[row] = world.motions[row - 1]
        slots = world.slots(row)
        world.descriptors[slots] = describe(new.image, new.pixels)
        self.pixel_steps = grown(self.pixel_steps, slots.stop)
        self.pixel_steps[slots] = np.rint(new.straight_pixels / pixel_step_px(self.rig.camera))
        self.shapes = grown(self.shapes, slots.stop)
        self.shapes[slots] = shapes
        self.stretches = grown(self.stretches, row + 1)
        self.sent, self.returned = grown(self.sent, row + 1), grown(self.returned, row + 1)
        self.landmarks_sent = grown(self.landmarks_sent, world.landmark_count)
        self.stretches[row] = scale_of(change)
        self._appearance.record(row, new.image, new.landmarks[new.fresh], new.pixels[new.fresh])
        for duplicate, kept in new.duplicates.tolist():
            world.fuse(duplicate, kept)
        self.graph.set_time(row, new.time_s)
        self._rejected = locate_new_landmarks(world, row, self._lens.focal_px, new.slack)
        guess_landmarks(world, row, new.nearness / scale_of(change), self._rejected, new.slack)
        self._slack = new.slack
        self._cull_before(row)
        for _ in range(_REWEIGHED):
            self._reweigh(row)
            if row not in self._previous:
                break
            row = self._previous[row]

    def _reweigh(self, keyframe: int) -> None:
        others, counts = self.world.covisible(keyframe)
        weights = dict.fromkeys(self.graph.neighbours(keyframe), 0.0)
        weights.update(zip(others.tolist(), counts.astype(float).tolist(), strict=True))
        if self.rig.imu is not None:
            later = range(keyframe + 1, self.newest + 1)
            following = [other for other in later if self._previous.get(other) == keyframe]
            for other in [*following, self._previous.get(keyframe)]:
                if other is not None:
                    weights[other] = weights.get(other, 0.0) + IMU_EDGE_WEIGHT
        self.graph.set_weights(keyframe, list(weights), list(weights.values()))

    def _cull_before(self, keyframe: int) -> None:
        """Drop the keyframe that was passing, and judge the new one."""
        if self.passing is not None and self._previous.get(keyframe) == self.passing:
            self.world.remove_keyframe(self.passing)
            self.graph.remove(self.passing)
            self._previous[keyframe] = self._previous.pop(self.passing)
            self.followers[self._previous[keyframe]].append(self.passing)
        previous = self._previous.get(keyframe)
        redundant = previous is not None and is_redundant(
            self.world, keyframe, previous, self._lens.wideness
        )
        self.passing = keyframe if redundant else None

    def adjust_locally(self, selector: Selector, budget: int, fixed_budget: int) -> Selection:
        """Choose the local and fixed keyframes around the newest, and optimise exactly those."""
        world, current = self.world, self.newest
        earlier = world.keyframes_of(int(world.map_ids[current]))[:-1]
        candidates = earlier[~self.returned[earlier]][-_MAX_CANDIDATES:].tolist()
        on_edge = earlier[self.returned[earlier]].tolist()
        chosen = selector.select_local(
            self.graph, current, candidates, on_edge, budget, fixed_budget
        )
        free, fixed = sorted([*chosen.selected, current]), list(chosen.fixed)
        if not fixed and len(free) > 1:  # the oldest anchors the others
            fixed.append(free.pop(0))
        adjustment = Adjustment(
            world, np.array(free), np.array(fixed, dtype=np.int64), self.upright
        )
        factors = []
        if self.upright:
            factors = [
                InertialFactors(adjustment.bundle, adjustment.times_s, self.imu.samples, self.rig)
            ]
        with self.moving(free):
            adjustment.run(_LOCAL_ITERATIONS, factors, tolerance=0.01)
        adjustment.remove_outliers(self._slack)
        return chosen

    @contextmanager
    def moving(self, leaders: list[int]) -> Iterator[None]:
        """Around any change of poses: keeps the gauge, and takes the culled keyframes behind
        `leaders` along."""
        world, newest = self.world, self.newest
        leaders = [leader for leader in leaders if leader in self.followers]
        before, stretch = world.poses[[newest, *leaders]], self.stretches[newest]
        yield
        scale = self.stretches[newest] / stretch
        self._gauge = similarity_between(before[0], world.poses[newest], scale) @ self._gauge
        for leader, pose in zip(leaders, before[1:], strict=True):
            change, culled = similarity_between(pose, world.poses[leader]), self.followers[leader]
            world.poses[culled] = move_poses(change, world.poses[culled])

    def move(self, keyframes: Array, similarities: Array) -> Array:
        """Move keyframes, culled ones included; return the landmarks that they see."""
        with self.moving([]):
            self.stretches[keyframes] *= scale_of(similarities)
            return self.world.move(keyframes, similarities)

    def correct(self, keyframes: Array, similarities: Array) -> Array:
        """Move keyframes as the edge asks; return the landmarks that they see."""
        before = self._gauge
        landmarks = self.move(keyframes, similarities)
        self._edge_gauge = gauge_change(before, self._gauge) @ self._edge_gauge
        return landmarks

    def recall(self, descriptors: Array) -> LocalMap | None:
        """The local map of the place in the current map that descriptors most resemble."""
        keyframes = resembling(self.world, self.newest, descriptors)
        return self.local_map(keyframes) if len(keyframes) else None

    def local_map(self, keyframes: Array | None = None) -> LocalMap:
        """What the tracker needs from here on: by default, around the newest keyframe."""
        world, newest = self.world, self.newest
        landmarks = world.landmarks_of(
            self._keyframes_in_view() if keyframes is None else keyframes
        )
        return LocalMap(
            map_number=self._map_number,
            map_id=int(world.map_ids[newest]),
            gauge=self._gauge,
            edge_gauge=self._edge_gauge,
            keyframe_id=newest,
            time_s=float(world.times_s[newest]),
            pose=world.poses[newest].copy(),
            stretch=float(self.stretches[newest]),
            motion=world.motions[newest].copy() if self.upright else None,
            landmark_count=world.landmark_count,
            landmarks=landmarks,
            positions=world.positions[landmarks],
            templates=self._appearance.templates[landmarks],
            template_axes=self._appearance.axes_in_world(world, landmarks),
            descriptors=world.latest_descriptors(landmarks),
            rejected=self._rejected,
        )

    def _keyframes_in_view(self) -> Array:
        """The newest keyframes, and of those tied to them by landmarks or by a loop, the oldest
        and the ones that look at the same place."""
        world, newest = self.world, self.newest
        recent = range(max(newest - _VIEW_KEYFRAMES + 1, 0), newest + 1)
        tied = set(self.graph.neighbours(newest)) | set(recent)
        for keyframe in [keyframe for keyframe in tied if keyframe in self.loops]:
            for other in self.loops[keyframe]:
                tied |= {other, *self.graph.neighbours(other)}
        rows = np.array(sorted(tied))
        rows = rows[world.alive[rows] & (world.map_ids[rows] == world.map_ids[newest])]
        older = rows[rows < recent.start]
        pose, distance = world.poses[newest], world.scene_distance(newest)
        unlike = np.linalg.norm(world.poses[older, :3, 3] - pose[:3, 3], axis=1) / distance
        unlike += np.linalg.norm(world.poses[older, :3, 2] - pose[:3, 2], axis=1)
        alike = older[np.argsort(unlike, kind="stable")[:_VIEW_KEYFRAMES]]
        oldest = older[unlike < 1.0][:_VIEW_KEYFRAMES]
        return np.concatenate([rows[rows >= recent.start], alike, oldest])
