"""Submaps on the edge: gives each device the part of the global map that it is in and lacks."""

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import invert, transform
from slam_core.protocol.submaps import EMPTY_SUBMAP, NO_DESCRIPTORS, Request, Submap
from slam_edge.loops.places import PlaceIndex
from slam_edge.mapping.device_ids import ids_for
from slam_edge.mapping.global_map import Device, GlobalMap
from slam_edge.mapping.precedence import reliable_for

_NO_ROWS = np.zeros(0, dtype=np.int64)

_RECENT = 3  # of the device's keyframes, which show where it is
_MIN_SHARED = 10  # landmarks that make two keyframes covisible
_SAME_PASS_S = 10.0  # a keyframe that has been in view without a break is no revisit until then
_MIN_VOTES = 6
_SEEDS = 3
# A submap is used from about half a second after its keyframes until the next one comes.
_AHEAD_S = 1.2
_VIEW_WEIGHT = 0.5  # of a difference in direction, against a distance over the scene's
_MAX_KEYFRAMES, _MAX_LANDMARKS = 30, 2000
_MIN_OBSERVATIONS = 3  # with fewer, a position is too rough for a device to track in


class SubmapProvider:
    """Serves one device, which lacks the keyframes that it has evicted and all that others made.

    It gets landmarks only of the map that its newest keyframe is in.
    """

    def __init__(self, slam_map: GlobalMap, places: PlaceIndex, device: Device) -> None:
        self._slam_map, self._places, self._device = slam_map, places, device
        self.is_asked = False  # a lost device awaits an answer
        self._request = Request(np.zeros((0, 2), dtype=np.int64), NO_DESCRIPTORS)
        self._given = _NO_ROWS  # the landmark ids in the last submap

    def take_request(self, request: Request) -> None:
        if self.is_asked and not len(request.descriptors):
            request = request._replace(descriptors=self._request.descriptors)
        self._request = request
        self.is_asked = len(request.descriptors) > 0

    def give(self) -> Submap | None:
        """The next submap, unless the device has none and needs none."""
        slam_map, rows = self._slam_map, self._device.rows
        ids, own = (np.fromiter(each, np.int64) for each in (rows.keys(), rows.values()))
        ids, own = np.sort(ids), own[np.argsort(ids)]
        seen = self._choose(ids, own) if len(ids) else _NO_ROWS
        is_answer, self.is_asked = self.is_asked, False
        if not (len(seen) or len(self._given) or is_answer):
            return None
        if not len(seen):
            self._given = _NO_ROWS
            return EMPTY_SUBMAP._replace(is_answer=is_answer)
        landmark_ids = ids_for(slam_map, self._device, slam_map.observed[seen])
        landmark_ids, first = np.unique(landmark_ids, return_index=True)
        known = np.isin(landmark_ids, self._given)
        order = np.argsort(known, kind="stable")
        self._given, seen = landmark_ids[order], seen[first[order]]
        positions = slam_map.positions[slam_map.observed[seen]]
        return Submap(
            anchor_id=int(ids[-1]),
            gravity_aligned=slam_map.is_gravity_aligned(own[-1]),
            is_answer=is_answer,
            landmark_ids=self._given,
            points=transform(invert(slam_map.poses[own[-1]]), positions),
            descriptors=slam_map.descriptors[seen[: len(seen) - known.sum()]],
        )

    def _choose(self, ids: Array, own: Array) -> Array:
        slam_map, request, count = self._slam_map, self._request, self._slam_map.keyframe_count
        in_map = slam_map.resident[:count] & (slam_map.map_ids[:count] == slam_map.map_ids[own[-1]])
        # Keyframes from before the loss may still come in, and must not displace the answer.
        if len(request.descriptors) and (self.is_asked or ids[-1] <= request.runs.max(initial=0)):
            seeds = _recognised(self._places, request.descriptors, in_map, slam_map)
            eligible, pose = in_map, slam_map.poses[seeds[0] if len(seeds) else own[-1]]
        else:
            eligible = in_map & reliable_for(slam_map, self._device)
            eligible[own] &= request.lacks(ids)
            if not eligible.any():
                return _NO_ROWS
            own = own[in_map[own]]
            seeds = _revisited(slam_map, own, eligible)
            pose = _expected_pose(slam_map, own)
        return _observations_around(slam_map, seeds, eligible, pose) if len(seeds) else seeds


def _revisited(slam_map: GlobalMap, own: Array, lacking: Array) -> Array:
    """The lacking keyframes of an earlier pass that share most with the device's newest ones.

    `own` are the device's keyframes in one map, oldest first, and `lacking` marks rows.
    """
    shared = slam_map.shared_with(own[-_RECENT:])
    connected = shared >= _MIN_SHARED
    since_a_break = own[np.flatnonzero(np.concatenate([[True], ~connected[own]]))[-1] :]
    connected[since_a_break] &= (
        slam_map.times_s[since_a_break] < slam_map.times_s[own[-1]] - _SAME_PASS_S
    )
    return _best(shared * (connected & lacking))


def _recognised(
    places: PlaceIndex, descriptors: Array, eligible: Array, slam_map: GlobalMap
) -> Array:
    """The eligible keyframe that a lost device's descriptors most resemble, if any does."""
    votes = places.votes(descriptors.copy(), eligible).counts
    candidates = _best(votes)
    # A place's votes spread over the keyframes that see it.
    pooled = [votes[slam_map.shared_with(each) >= _MIN_SHARED].sum() for each in candidates]
    return candidates[[np.argmax(pooled)]] if max(pooled, default=0) >= _MIN_VOTES else votes[:0]


def _expected_pose(slam_map: GlobalMap, own: Array) -> Array:
    """Where the device will be while it uses the submap, if it keeps its velocity."""
    first, last = own[-_RECENT:][[0, -1]]
    pose, elapsed_s = slam_map.poses[last].copy(), slam_map.times_s[last] - slam_map.times_s[first]
    pose[:3, 3] += (pose[:3, 3] - slam_map.poses[first, :3, 3]) * _AHEAD_S / max(elapsed_s, 0.1)
    return pose


def _observations_around(slam_map: GlobalMap, seeds: Array, eligible: Array, pose: Array) -> Array:
    """One observation of each landmark around the seed keyframes, from keyframes near the pose."""
    near = np.flatnonzero(eligible & (slam_map.shared_with(seeds) >= _MIN_SHARED))
    poses, distance = slam_map.poses[near], slam_map.scene_distance(int(seeds[0]))
    differences = np.linalg.norm(poses[:, :3, 3] - pose[:3, 3], axis=1) / distance
    differences += _VIEW_WEIGHT * np.linalg.norm(poses[:, :3, 2] - pose[:3, 2], axis=1)
    seen = slam_map.described_in(np.append(near[np.argsort(differences)[:_MAX_KEYFRAMES]], seeds))
    seen = seen[np.sort(np.unique(slam_map.observed[seen], return_index=True)[1])]
    counts = np.diff(slam_map.observations_of(slam_map.observed[seen])[1])
    # Where few keyframes were uploaded, few landmarks have more than two.
    enough = min(_MIN_OBSERVATIONS, np.median(counts)) if len(seen) else 0
    return seen[counts >= enough][:_MAX_LANDMARKS]


def _best(scores: Array) -> Array:
    scored = np.flatnonzero(scores)
    return scored[np.argsort(-scores[scored], kind="stable")[:_SEEDS]]
