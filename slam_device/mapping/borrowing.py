"""Puts the landmarks that the edge gives to use in the device's map."""

import numpy as np

from slam_core.arrays import Array
from slam_core.errors import MessageError
from slam_core.geometry import transform
from slam_core.map import DESCRIPTOR_BYTES
from slam_core.protocol.regions import Region
from slam_device.handover import Borrowed
from slam_device.mapping.device_map import DeviceMap, places_in
from slam_device.mapping.ledger import Ledger
from slam_device.tracking.borrowed import Described, match_near


class Borrower:
    """Holds the edge's latest region.

    A landmark of the map that is one of the region's takes its name and its position. Adjustments
    leave it there, since the edge knows it from keyframes that the device does not have.
    """

    def __init__(self, world: DeviceMap, ledger: Ledger) -> None:
        self.regions = self.matched = 0
        self._world, self._ledger = world, ledger
        nothing = np.zeros((0, DESCRIPTOR_BYTES), dtype=np.uint8)
        self._region = Region(
            0, False, False, np.zeros(0, dtype=np.int64), np.zeros((0, 3)), nothing
        )
        self._stretch = 1.0  # of the anchor, when the region came

    def take(self, region: Region) -> None:
        """Replace the region. A landmark that never brought a descriptor is left out."""
        world, last = self._world, self._region
        if region.anchor_id >= self._ledger.count:
            raise MessageError("region: it names a keyframe that this device never made")
        rows = places_in(last.names, region.names[len(region.descriptors) :])
        known = np.concatenate([np.ones(len(region.descriptors), dtype=bool), rows >= 0])
        self._region = region._replace(
            names=region.names[known],
            points=region.points[known],
            descriptors=np.concatenate([region.descriptors, last.descriptors[rows[rows >= 0]]]),
        )
        self._stretch = float(self._ledger.stretches[region.anchor_id])
        self.regions += bool(known.any())
        world.borrowed[:] = False
        if (borrowed := self.borrowed()) is not None:
            rows = places_in(borrowed.names, world.names[: world.landmark_count])
            self._hold(np.flatnonzero(rows >= 0), borrowed, rows[rows >= 0])

    def borrowed(self) -> Borrowed | None:
        """The region in today's world, if there is one and it is of the newest keyframe's map.

        One from before the map became upright has the wrong scale.
        """
        region, ledger, anchor = self._region, self._ledger, self._region.anchor_id
        if not len(region.names):
            return None
        map_id, newest_map_id = ledger.map_ids[[anchor, ledger.count - 1]].tolist()
        if map_id != newest_map_id or region.upright != (map_id in self._world.upright_maps):
            return None
        points = region.points * (ledger.stretches[anchor] / self._stretch)
        return Borrowed(region.names, transform(ledger.poses[anchor], points), region.descriptors)

    def find_in(self, keyframe: int) -> None:
        """Match a new keyframe's corners to the region."""
        if (borrowed := self.borrowed()) is None:
            return
        world = self._world
        seen = world.seen_by(keyframe, located=False)
        corners = Described(world.measurements[seen], world.descriptors[seen])
        _, here, there = match_near(borrowed, corners, world.poses[keyframe], world.lens)
        landmarks = world.observed[seen]
        new = ~world.borrowed[landmarks[here]]
        new &= places_in(world.names[landmarks], borrowed.names[there]) < 0
        self._hold(landmarks[here[new]], borrowed, there[new])
        self.matched += int(new.sum())

    def _hold(self, landmarks: Array, borrowed: Borrowed, rows: Array) -> None:
        world = self._world
        world.names[landmarks] = borrowed.names[rows]
        world.positions[landmarks] = borrowed.positions[rows]
        world.located[landmarks] = world.borrowed[landmarks] = True
