"""Submaps on the device: when to ask the edge for one, and how its landmarks enter the map."""

import math

import numpy as np

from slam_core.arrays import Array
from slam_core.errors import MessageError
from slam_core.geometry import transform
from slam_core.protocol.submaps import EMPTY_SUBMAP, NO_DESCRIPTORS, Request, Submap
from slam_device.handover import RemoteSubmap
from slam_device.mapping.device_map import DeviceMap, indices_in
from slam_device.tracking.features import describe, detect_corners
from slam_device.tracking.remote_matching import DescribedCorners, match_by_projection

_CORNERS, _FEWEST_CORNERS = 250, 50  # that a lost device describes: 8 kB
_FIRST_BACKOFF_S, _LONGEST_BACKOFF_S = 0.25, 8.0  # between queries, while it stays lost
_REPORT_INTERVAL_S = 1.0  # at least, between two lists of the resident keyframes


class SubmapRequester:
    """A request is due after an eviction, and as a relocalisation query while the tracker is lost.

    At most one query is unanswered. The tracking thread calls only `note_frame`.
    """

    def __init__(self, slam_map: DeviceMap) -> None:
        self._slam_map = slam_map
        self._is_due = False  # the edge does not know which keyframes are resident
        self._may_lack = False  # the edge may have a part of the map that the device has not
        self._awaits_answer = False
        self._descriptors: Array | None = None
        self._reported_s = -math.inf
        self._next_query_s = -math.inf
        self._backoff_s = _FIRST_BACKOFF_S

    def note_frame(self, time_s: float, image: Array, is_lost: bool) -> None:
        if not is_lost:
            self._next_query_s = -math.inf
            self._backoff_s = _FIRST_BACKOFF_S
        elif self._may_lack and not self._awaits_answer and time_s >= self._next_query_s:
            spacing_px = 0.5 * math.sqrt(image.size / _CORNERS)
            pixels = detect_corners(image, np.zeros((0, 2)), spacing_px, _CORNERS)
            if len(pixels) >= _FEWEST_CORNERS:
                self._awaits_answer = True
                self._descriptors = describe(image, pixels)
                self._next_query_s = time_s + self._backoff_s
                self._backoff_s = min(2 * self._backoff_s, _LONGEST_BACKOFF_S)

    def note_eviction(self) -> None:
        self._is_due = self._may_lack = True

    def note_submap(self, submap: Submap) -> None:
        self._may_lack = True
        if submap.is_answer:
            self._awaits_answer = False

    def forget_edge(self) -> None:
        """The edge has restarted, and knows of no earlier request."""
        self._is_due = self._may_lack
        self._awaits_answer = False

    def take_request(self) -> Request | None:
        """The request that is due, if any."""
        slam_map = self._slam_map
        if not slam_map.keyframe_count:
            return None
        newest_s = slam_map.times_s[slam_map.newest]
        if (descriptors := self._descriptors) is not None:
            self._descriptors = None
        elif not self._is_due or newest_s < self._reported_s + _REPORT_INTERVAL_S:
            return None
        self._is_due = False
        self._reported_s = newest_s
        resident = slam_map.resident_keyframes()
        ranks = np.cumsum(~slam_map.culled)[resident]  # a culled keyframe breaks no run
        breaks = np.flatnonzero(np.diff(ranks) > 1)
        runs = np.column_stack([resident[[0, *(breaks + 1)]], resident[[*breaks, -1]]])
        return Request(runs, NO_DESCRIPTORS if descriptors is None else descriptors)


class RemoteLandmarks:
    """Holds the edge's latest submap.

    A landmark of the map that matches one of the submap's takes its id and its position. Bundle
    adjustment keeps it fixed, since the edge knows it from keyframes that the device has not.
    """

    def __init__(self, slam_map: DeviceMap) -> None:
        self.submap_count = 0
        self.matched = 0
        self._slam_map = slam_map
        self._submap = EMPTY_SUBMAP
        self._scale_change = 1.0  # of the anchor, when the submap came

    def take(self, submap: Submap) -> None:
        """Replace the submap. A landmark that never brought a descriptor is left out."""
        slam_map, last = self._slam_map, self._submap
        if submap.anchor_id >= slam_map.keyframe_count:
            raise MessageError("submap: it names a keyframe that this device never made")
        rows = indices_in(last.landmark_ids, submap.landmark_ids[len(submap.descriptors) :])
        known = np.concatenate([np.ones(len(submap.descriptors), dtype=bool), rows >= 0])
        self._submap = submap._replace(
            landmark_ids=submap.landmark_ids[known],
            points=submap.points[known],
            descriptors=np.concatenate([submap.descriptors, last.descriptors[rows[rows >= 0]]]),
        )
        self._scale_change = float(slam_map.scale_changes[submap.anchor_id])
        self.submap_count += bool(known.any())
        slam_map.remote[:] = False
        if (remote := self.in_world()) is not None:
            rows = indices_in(remote.landmark_ids, slam_map.edge_ids[: slam_map.landmark_count])
            self._adopt(np.flatnonzero(rows >= 0), remote, rows[rows >= 0])

    def in_world(self) -> RemoteSubmap | None:
        """The submap in the active map's frame, if there is one and it is of that map.

        One from before IMU initialisation has the wrong scale, and counts as none.
        """
        submap, slam_map, anchor = self._submap, self._slam_map, self._submap.anchor_id
        if not len(submap.landmark_ids):
            return None
        map_id, active_map_id = slam_map.map_ids[[anchor, slam_map.newest]].tolist()
        is_aligned = map_id in slam_map.gravity_aligned_maps
        if map_id != active_map_id or submap.gravity_aligned != is_aligned:
            return None
        points = submap.points * (slam_map.scale_changes[anchor] / self._scale_change)
        positions = transform(slam_map.poses[anchor], points)
        return RemoteSubmap(submap.landmark_ids, positions, submap.descriptors)

    def match_keyframe(self, keyframe: int) -> None:
        """Match a new keyframe's corners to the submap."""
        if (remote := self.in_world()) is None:
            return
        slam_map = self._slam_map
        seen = slam_map.seen_by(keyframe, located=False)
        corners = DescribedCorners(slam_map.measurements[seen], slam_map.descriptors[seen])
        _, here, there = match_by_projection(
            remote, corners, slam_map.poses[keyframe], slam_map.lens
        )
        landmarks = slam_map.observed[seen]
        new = ~slam_map.remote[landmarks[here]]
        new &= indices_in(slam_map.edge_ids[landmarks], remote.landmark_ids[there]) < 0
        self._adopt(landmarks[here[new]], remote, there[new])
        self.matched += int(new.sum())

    def _adopt(self, landmarks: Array, remote: RemoteSubmap, rows: Array) -> None:
        slam_map = self._slam_map
        slam_map.edge_ids[landmarks] = remote.landmark_ids[rows]
        slam_map.positions[landmarks] = remote.positions[rows]
        slam_map.located[landmarks] = slam_map.remote[landmarks] = True
