"""The edge's SLAM for one device: global map, loop closing and corrections."""

from typing import Any

import numpy as np

from slam_core.arrays import Array, grown
from slam_core.errors import MessageError
from slam_core.geometry import invert
from slam_core.map import MapView
from slam_core.protocol import payloads
from slam_core.protocol.soundings import take_soundings
from slam_core.sensors.imu import ImuLog
from slam_core.sensors.rig import Rig
from slam_edge.loops.closing import merge_maps, spread_correction
from slam_edge.loops.detection import Loop, detect_loop
from slam_edge.loops.places import PlaceIndex
from slam_edge.mapping.global_map import GlobalMap
from slam_edge.mapping.refinement import adjust_around, adjust_whole

# A whole map is optimised each time it has grown by this factor, which keeps the cost a keyframe
# flat; in between, only around what is new.
_GROWTH = 1.3
_SMALL_SHIFT_PX = 8.0  # a loop with less drift than this needs no pose graph
_VIEWS_AN_ENTRY = 5
_MIN_LOOP_S = 3.0  # a place found again sooner is fused, but is no loop


class EdgeSlam:
    """All methods belong to one thread."""

    def __init__(self, rig: Rig, *, seed: int) -> None:
        self.rig, self.world = rig, GlobalMap(rig)
        self._places, self._imu = PlaceIndex(), ImuLog()
        self._random = np.random.default_rng(seed)
        self._new: list[int] = []
        self._whole_at: dict[tuple[int, bool], int] = {}  # a map's size when last optimised whole
        self._ties: list[tuple[int, int]] = []
        self._loops: list[list[float]] = []
        self._merges = 0
        self._views = np.zeros(0, dtype=np.int32)  # of each landmark, so far

    def add_keyframe(self, payload: bytes) -> int:
        """Store a keyframe, unless it is known already; return its id."""
        message = payloads.decode_keyframe(payload)
        if message.upright and self.rig.imu is None:
            raise MessageError("keyframe: it is inertial, but the device named no IMU")
        if message.keyframe_id not in self.world.rows:
            self._new.append(self.world.receive(message))
        return message.keyframe_id

    def add_imu(self, payload: bytes) -> None:
        self._imu.extend(payloads.decode_imu(payload))

    def optimise(self, final: bool = False) -> bytes | None:
        """Work in what has arrived; return the correction, if anything changed."""
        world, new, known_ties = self.world, np.array(self._new, dtype=np.int64), len(self._ties)
        self._new = []
        changed = [self._adjust(map_id, new) for map_id in np.unique(world.map_ids[new]).tolist()]
        changed += self._close_loops(new)
        if final:
            changed += [self._adjust_whole(map_id, 10, 1e-4) for map_id in world.separate_maps()]
        if not changed:
            return None
        return self._correction(np.unique(np.concatenate(changed)), self._ties[known_ties:])

    def _adjust(self, map_id: int, new: Array) -> Array:
        world = self.world
        last = self._whole_at.get((map_id, map_id in world.upright_maps), 0)
        if len(world.keyframes_of(map_id)) >= _GROWTH * last:
            return self._adjust_whole(map_id, 6, 1e-3)
        return adjust_around(world, new[world.map_ids[new] == map_id], self._imu.samples, self.rig)

    def _adjust_whole(self, map_id: int, iterations: int, tolerance: float) -> Array:
        rows = adjust_whole(self.world, map_id, self._imu.samples, self.rig, iterations, tolerance)
        self._whole_at[map_id, map_id in self.world.upright_maps] = len(rows)
        return rows

    def _close_loops(self, new: Array) -> list[Array]:
        world, changed = self.world, []
        for row in new.tolist():
            loop = detect_loop(world, self._places, row, int(self._random.integers(2**31)))
            if loop is not None:
                changed.append(self._close(loop))
            self._remember(row)
        return changed

    def _remember(self, row: int) -> None:
        """Index every few views of each landmark: the views between look the same."""
        world, seen = self.world, self.world.described_in(row)
        self._views = grown(self._views, world.landmark_count)
        due = self._views[world.observed[seen]] % _VIEWS_AN_ENTRY == 0
        self._views[world.observed[seen]] += 1
        self._places.add(row, world.descriptors[seen[due]])

    def _close(self, loop: Loop) -> Array:
        world, pair = self.world, [loop.match, loop.keyframe]
        apart = world.map_ids[loop.keyframe] != world.map_ids[loop.match]
        drifted = loop.shift_px > _SMALL_SHIFT_PX
        if apart:
            merge_maps(world, loop)
            self._merges += 1
        elif drifted:
            spread_correction(world, loop, self._ties)
        if not apart and np.ptp(world.times_s[pair]) >= _MIN_LOOP_S:
            self._loops.append(world.times_s[pair].tolist())
        for duplicate, kept in loop.duplicates.tolist():
            world.fuse(duplicate, kept)
        self._ties.append((loop.match, loop.keyframe))
        if apart or drifted:
            return self._adjust_whole(int(world.map_ids[loop.keyframe]), 6, 1e-3)
        return adjust_around(world, np.array(pair), self._imu.samples, self.rig)

    def _correction(self, rows: Array, ties: list[tuple[int, int]]) -> bytes:
        world = self.world
        landmarks, distances = map(
            np.array, zip(*(take_soundings(world, row) for row in rows.tolist()), strict=True)
        )
        correction = payloads.MapCorrection(
            world.keyframe_ids[rows],
            world.map_ids[rows],
            np.isin(world.map_ids[rows], list(world.upright_maps)),
            world.poses[rows],
            world.motions[rows],
            world.landmark_ids[landmarks] if world.landmark_count else landmarks,
            distances,
            world.keyframe_ids[np.array(ties, dtype=np.int64).reshape(-1, 2)],
        )
        return payloads.encode_correction(correction)

    def keyframe_ids(self) -> list[int]:
        """The ids of the keyframes held, in the order of their arrival."""
        return list(self.world.rows)

    def map_view(self) -> MapView:
        """The map of the keyframe that came last."""
        view = self.world.view(self.world.keyframe_count - 1)
        return view._replace(keyframe_ids=self.world.keyframe_ids[view.keyframe_ids])

    def trajectory(self) -> tuple[Array, Array]:
        """Times and poses of the largest map's keyframes; of the body if there is an IMU."""
        world = self.world
        maps = [world.keyframes_of(map_id) for map_id in world.separate_maps()]
        rows = max(maps, key=len, default=np.zeros(0, dtype=np.int64))
        scored = invert(self.rig.body_from_camera) if self.rig.imu else np.eye(4)
        return world.times_s[rows], world.poses[rows] @ scored

    def statistics(self) -> dict[str, Any]:
        return {
            "loops_closed": len(self._loops),
            "loops": self._loops,
            "maps_merged": self._merges,
            "maps": len(self.world.separate_maps()),
            "landmarks": int(self.world.located.sum()),
        }
