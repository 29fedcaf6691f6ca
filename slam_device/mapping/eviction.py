"""Keeps the device's map within its bound."""

from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from slam_core.protocol.payloads import KeyframeMessage
from slam_device.mapping.device_map import DeviceMap
from slam_device.mapping.pose_table import PoseTable

# Closing the map up takes a pass over all of it, so this share of the bound is freed at a time.
_BATCH_SHARE = 1 / 8
_NEWEST_KEPT = 4  # mapping is still at work on these


class Forgotten(NamedTuple):
    """A keyframe that has left the map. If it was never sent, the message is all there is of it."""

    keyframe_id: int
    map_id: int
    message: KeyframeMessage | None


def keyframes_to_forget(slam_map: DeviceMap, pose_table: PoseTable, bound: int) -> Array:
    """Rows from the half that the tracker has used least lately; first those that were sent."""
    rows = slam_map.held
    count = max(len(rows) - bound + max(int(_BATCH_SHARE * bound), 1), 0)
    older = rows[:-_NEWEST_KEPT]
    stale = older[np.argsort(slam_map.last_used[older], kind="stable")][: len(rows) // 2]
    unsent = ~pose_table.sent[slam_map.keyframe_ids[stale]]
    return np.sort(stale[np.argsort(unsent, kind="stable")][:count])
