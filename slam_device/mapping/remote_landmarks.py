"""Puts the landmarks that the edge gives to use in the device's map."""

import numpy as np

from slam_core.arrays import Array
from slam_core.errors import MessageError
from slam_core.geometry import transform
from slam_core.map import DESCRIPTOR_BYTES
from slam_core.protocol.submaps import Submap
from slam_device.handover import RemoteSubmap
from slam_device.mapping.device_map import DeviceMap, places_in
from slam_device.mapping.pose_table import PoseTable
from slam_device.tracking.remote_matching import Described, match_near


class RemoteLandmarks:
    """Holds the edge's latest submap.

    A landmark of the map that is one of the submap's takes its name and its position. Adjustments
    leave it there, since the edge knows it from keyframes that the device does not have.
    """

    def __init__(self, slam_map: DeviceMap, pose_table: PoseTable) -> None:
        self.submap_count = self.matched = 0
        self._slam_map, self._pose_table = slam_map, pose_table
        nothing = np.zeros((0, DESCRIPTOR_BYTES), dtype=np.uint8)
        self._submap = Submap(
            0, False, False, np.zeros(0, dtype=np.int64), np.zeros((0, 3)), nothing
        )
        self._scale_change = 1.0  # of the anchor, when the submap came

    def take(self, submap: Submap) -> None:
        """Replace the submap. A landmark that never brought a descriptor is left out."""
        slam_map, last = self._slam_map, self._submap
        if submap.anchor_id >= self._pose_table.count:
            raise MessageError("region: it names a keyframe that this device never made")
        rows = places_in(last.names, submap.names[len(submap.descriptors) :])
        known = np.concatenate([np.ones(len(submap.descriptors), dtype=bool), rows >= 0])
        self._submap = submap._replace(
            names=submap.names[known],
            points=submap.points[known],
            descriptors=np.concatenate([submap.descriptors, last.descriptors[rows[rows >= 0]]]),
        )
        self._scale_change = float(self._pose_table.scale_changes[submap.anchor_id])
        self.submap_count += bool(known.any())
        slam_map.remote[:] = False
        if (remote := self.remote()) is not None:
            rows = places_in(remote.names, slam_map.names[: slam_map.landmark_count])
            self._hold(np.flatnonzero(rows >= 0), remote, rows[rows >= 0])

    def remote(self) -> RemoteSubmap | None:
        """The submap in today's world, if there is one and it is of the newest keyframe's map.

        One from before the map became gravity-aligned has the wrong scale.
        """
        submap, pose_table, anchor = self._submap, self._pose_table, self._submap.anchor_id
        if not len(submap.names):
            return None
        map_id, newest_map_id = pose_table.map_ids[[anchor, pose_table.count - 1]].tolist()
        if map_id != newest_map_id or submap.gravity_aligned != (
            map_id in self._slam_map.gravity_aligned_maps
        ):
            return None
        points = submap.points * (pose_table.scale_changes[anchor] / self._scale_change)
        return RemoteSubmap(
            submap.names, transform(pose_table.poses[anchor], points), submap.descriptors
        )

    def find_in(self, keyframe: int) -> None:
        """Match a new keyframe's corners to the submap."""
        if (remote := self.remote()) is None:
            return
        slam_map = self._slam_map
        seen = slam_map.seen_by(keyframe, located=False)
        corners = Described(slam_map.measurements[seen], slam_map.descriptors[seen])
        _, here, there = match_near(remote, corners, slam_map.poses[keyframe], slam_map.lens)
        landmarks = slam_map.observed[seen]
        new = ~slam_map.remote[landmarks[here]]
        new &= places_in(slam_map.names[landmarks], remote.names[there]) < 0
        self._hold(landmarks[here[new]], remote, there[new])
        self.matched += int(new.sum())

    def _hold(self, landmarks: Array, remote: RemoteSubmap, rows: Array) -> None:
        slam_map = self._slam_map
        slam_map.names[landmarks] = remote.names[rows]
        slam_map.positions[landmarks] = remote.positions[rows]
        slam_map.located[landmarks] = slam_map.remote[landmarks] = True
