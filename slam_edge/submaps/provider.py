"""Decides what one device is given, and remembers what it has."""

from collections.abc import Callable, Mapping

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import invert, transform
from slam_core.protocol.submaps import EMPTY_SUBMAP, NO_DESCRIPTORS, Request, Submap
from slam_edge.loops.places import PlaceIndex
from slam_edge.mapping.global_map import GlobalMap
from slam_edge.submaps import extraction

_NO_ROWS = np.zeros(0, dtype=np.int64)


class SubmapProvider:
    """A device lacks the keyframes that it says it has forgotten, and all that others made.

    It is given landmarks only of the map that its newest keyframe is in.
    """

    def __init__(self) -> None:
        self.is_asked = False  # a lost device awaits an answer
        self._request = Request(np.zeros((0, 2), dtype=np.int64), NO_DESCRIPTORS)
        self._given = _NO_ROWS  # the names in the last submap

    def take_request(self, request: Request) -> None:
        if self.is_asked and not len(request.descriptors):
            request = request._replace(descriptors=self._request.descriptors)
        self._request, self.is_asked = request, len(request.descriptors) > 0

    def give(
        self,
        slam_map: GlobalMap,
        places: PlaceIndex,
        rows: Mapping[int, int],
        names_of: Callable[[Array], Array],
    ) -> Submap | None:
        """The next submap, unless the device has none and needs none.

        `rows` are those of the device's keyframe ids, and `names_of` gives its ids of landmarks.
        """
        ids, own = (np.fromiter(each, np.int64) for each in (rows.keys(), rows.values()))
        ids, own = np.sort(ids), own[np.argsort(ids)]
        seen = self._choose(slam_map, places, ids, own) if len(ids) else _NO_ROWS
        is_answer, self.is_asked = self.is_asked, False
        if not (len(seen) or len(self._given) or is_answer):
            return None
        if not len(seen):
            self._given = _NO_ROWS
            return EMPTY_SUBMAP._replace(is_answer=is_answer)
        names, first = np.unique(names_of(slam_map.observed[seen]), return_index=True)
        known = np.isin(names, self._given)
        order = np.argsort(known, kind="stable")
        self._given, seen = names[order], seen[first[order]]
        return Submap(
            anchor_id=int(ids[-1]),
            gravity_aligned=slam_map.is_gravity_aligned(own[-1]),
            is_answer=is_answer,
            landmark_ids=self._given,
            points=transform(
                invert(slam_map.poses[own[-1]]), slam_map.positions[slam_map.observed[seen]]
            ),
            descriptors=slam_map.descriptors[seen[: len(seen) - known.sum()]],
        )

    def _choose(self, slam_map: GlobalMap, places: PlaceIndex, ids: Array, own: Array) -> Array:
        request, count = self._request, slam_map.keyframe_count
        in_map = slam_map.resident[:count] & (slam_map.map_ids[:count] == slam_map.map_ids[own[-1]])
        # Keyframes from before the loss may still come in, and must not displace the answer.
        if len(request.descriptors) and (self.is_asked or ids[-1] <= request.runs.max(initial=0)):
            seeds = extraction.recognised(places, request.descriptors, in_map, slam_map)
            eligible, pose = in_map, slam_map.poses[seeds[0] if len(seeds) else own[-1]]
        else:
            eligible = in_map.copy()
            eligible[own] &= request.lacks(ids)
            if not eligible.any():
                return _NO_ROWS
            own = own[in_map[own]]
            seeds, pose = (
                extraction.revisited(slam_map, own, eligible),
                extraction.expected_pose(slam_map, own),
            )
        return (
            extraction.observations_around(slam_map, seeds, eligible, pose) if len(seeds) else seeds
        )
