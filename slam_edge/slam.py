"""The edge's SLAM as one device meets it: keyframes in, corrections out."""

from typing import Any

import numpy as np

from slam_core.arrays import Array
from slam_core.map import MapView
from slam_core.protocol.advice import Advice
from slam_core.protocol.payloads import KeyframeMessage, MapCorrection
from slam_core.protocol.reference_depths import pick_reference_depths
from slam_core.protocol.submaps import Request, Submap
from slam_core.sensors.rig import Rig
from slam_core.work import count
from slam_edge.atlas import Atlas
from slam_edge.loops.advice import advise
from slam_edge.mapping.global_map import Observability
from slam_edge.submaps import SubmapProvider


class EdgeSlam:
    """One device's part of an atlas, which is its own unless one is given.

    Each device of an atlas may have its own thread. A device that returns with the same `name` and
    `session` carries on. `renames` says whether it accepts new map ids, and `refines` whether its
    calibration is to be refined.
    """

    def __init__(
        self,
        rig: Rig,
        *,
        seed: int,
        atlas: Atlas | None = None,
        name: str = "",
        session: int = 0,
        renames: bool = False,
        refines: bool = False,
    ) -> None:
        self.rig = rig
        self.atlas = atlas or Atlas(seed=seed)
        self.slam_map = self.atlas.slam_map
        self.device = self.atlas.join(name, rig, session)
        self.device.renames |= renames
        self.device.refines |= refines
        self._terms = self.device.refinement.terms  # as of the last correction
        self._told_terms: Array | None = None
        self._is_returning = bool(self.device.rows)  # then it is told of all its keyframes
        self._advice: Advice | None = None
        self._submap_provider = SubmapProvider(self.slam_map, self.atlas.places, self.device)

    @property
    def has_news(self) -> bool:
        """Whether `optimise` has work or a correction even without a new keyframe."""
        return self._is_returning or self.device.has_news or bool(self.device.recheck)

    def add_keyframe(self, message: KeyframeMessage) -> None:
        """Store a keyframe, unless it is known already. Raises MessageError if it is bad."""
        count("edge_keyframe")
        self.atlas.add(self.device, message)

    def add_imu(self, samples: Array) -> None:
        self.atlas.add(self.device, samples)

    def optimise(self, final: bool = False) -> MapCorrection | None:
        """Process what has arrived; return the correction, if anything changed."""
        slam_map, device = self.slam_map, self.device
        with self.atlas.lock:
            searches = self.atlas.process(device, final)
            self._advice = advise(slam_map, device, searches) if searches else None
            rows = np.sort(slam_map.own_keyframes(device))
            rows = rows[slam_map.changed[rows] | self._is_returning]
            slam_map.changed[rows] = device.has_news = self._is_returning = False
            self._terms = device.refinement.terms
            loops = [(each.loop.match, row) for row, each in searches.items() if each.loop]
            own = [pair for pair in loops if slam_map.owners[pair[0]] == device.index]
            return self._correction(rows, own) if len(rows) else None

    def take_calibration(self) -> Array | None:
        """The terms of the calibration that the last correction assumes, if the device may have
        others. At first it may: it keeps those of an earlier edge."""
        if self._terms is self._told_terms:
            return None
        self._told_terms = self._terms
        return self._terms

    def advice(self) -> Advice | None:
        """Upload advice on the keyframes of the last optimisation, if it had new ones."""
        return self._advice

    def take_request(self, request: Request) -> None:
        """Note which keyframes are resident on the device and, if it is lost, what it sees."""
        self._submap_provider.take_request(request)

    @property
    def is_asked(self) -> bool:
        """Whether the device is lost, and awaits a submap."""
        return self._submap_provider.is_asked

    def give_submap(self) -> Submap | None:
        """Landmarks around the device that it has evicted or that others made, if any."""
        with self.atlas.lock:
            return self._submap_provider.give()

    def _correction(self, rows: Array, loops: list[tuple[int, int]]) -> MapCorrection:
        slam_map = self.slam_map
        views = (slam_map.seen_by(row) for row in rows.tolist())
        depths = [pick_reference_depths(seen, slam_map.distances(seen)) for seen in views]
        picked, distances = map(np.array, zip(*depths, strict=True))
        # Each landmark has the id with which that keyframe reported it.
        ids, used = np.zeros_like(picked), distances > 0
        ids[used] = slam_map.landmark_ids[slam_map.unfused[picked[used]]]
        count("corrected_keyframe", len(rows))
        return MapCorrection(
            slam_map.keyframe_ids[rows],
            slam_map.device_map_ids[rows],
            np.array([slam_map.is_gravity_aligned(row) for row in rows.tolist()]),
            slam_map.poses[rows],
            slam_map.motions[rows],
            ids,
            distances,
            slam_map.keyframe_ids[np.array(loops, dtype=np.int64).reshape(-1, 2)],
        )

    def keyframe_ids(self) -> list[int]:
        """The ids of the device's keyframes, in the order of their arrival."""
        return list(self.device.rows)

    def map_view(self) -> MapView:
        """The device's part of the map of its keyframe that came last."""
        slam_map = self.slam_map
        with self.atlas.lock:
            last = next(reversed(self.device.rows.values()), None)
            map_id = -1 if last is None else slam_map.map_ids[last]
            rows = slam_map.own_keyframes(self.device, map_id)
            landmarks = slam_map.positions[slam_map.landmarks_of(rows)]
            return MapView(slam_map.keyframe_ids[rows], slam_map.poses[rows], landmarks)

    def largest_map(self) -> int | None:
        """The map that has most of the device's keyframes."""
        slam_map, device = self.slam_map, self.device
        with self.atlas.lock:
            maps = slam_map.map_ids[slam_map.own_keyframes(device)]
            ids, counts = np.unique(maps, return_counts=True)
            return int(ids[counts.argmax()]) if len(ids) else None

    def trajectory(self) -> tuple[Array, Array]:
        """Times and poses of the device's keyframes in its largest map; the body's with an IMU."""
        with self.atlas.lock:
            scored = self.device.refinement.rig.camera_from_scored
            rows = self.slam_map.own_keyframes(self.device, self.largest_map())
            return self.slam_map.times_s[rows], self.slam_map.poses[rows] @ scored

    def statistics(self) -> dict[str, Any]:
        slam_map, device, counters = self.slam_map, self.device, self.device.counters
        with self.atlas.lock:
            map_id = self.largest_map()
            observability = (
                Observability.UP_TO_SCALE if map_id is None else slam_map.observability(map_id)
            )
            members = [] if map_id is None else slam_map.members(map_id)
            return {
                "loops_closed": len(counters.loops),
                "loops": counters.loops,
                "maps_merged": counters.merges,
                "maps": len(slam_map.maps_of(device)),
                "landmarks": len(slam_map.landmarks_of(slam_map.own_keyframes(device))),
                "world": None if map_id is None else slam_map.label(map_id),
                "world_in_metres": observability >= Observability.METRIC,
                "world_upright": observability == Observability.GRAVITY_ALIGNED,
                "shares_with": [each.name for each in members if each is not device],
                "localised_s": counters.localised_s,
                "loops_with_others": counters.loops_with_others,
                "merges_undone": counters.merges_undone,
            }
