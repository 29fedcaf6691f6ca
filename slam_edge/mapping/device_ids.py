"""The ids under which a device knows the edge's landmarks.

Its own keep the ids that it gave them. Another device's has the foreign id 2**31 plus its row. Rows
made since the last saved state are used again after a restart, so a foreign id also holds a
generation: the count of restarts.
"""

from itertools import repeat

import numpy as np

from slam_core.arrays import Array
from slam_core.protocol.payloads import FIRST_FOREIGN_ID
from slam_edge.mapping.global_map import Device, GlobalMap

_ROWS = 1 << 27
_GENERATIONS = FIRST_FOREIGN_ID // _ROWS


def ids_for(slam_map: GlobalMap, device: Device, landmarks: Array) -> Array:
    """The id with which the device last reported each landmark, or else a foreign one."""
    generations = np.where(
        landmarks < slam_map.restored_landmarks, 0, slam_map.restarts % _GENERATIONS
    )
    ids = FIRST_FOREIGN_ID + _ROWS * generations + landmarks
    seen, starts = slam_map.observations_of(landmarks)
    own = np.flatnonzero(slam_map.owners[slam_map.observers[seen]] == device.index)
    which, latest = np.unique(np.searchsorted(starts, own, "right") - 1, return_index=True)
    ids[which] = slam_map.landmark_ids[slam_map.unfused[seen[own[latest]]]]
    return ids


def reported_rows(device: Device, ids: Array) -> Array:
    """The rows, before any fusion, of ids that the device has reported; -1 for the others."""
    return np.fromiter(map(device.landmarks.get, ids.tolist(), repeat(-1)), np.int64, len(ids))


def given_rows(slam_map: GlobalMap, ids: Array) -> Array:
    """The rows of foreign ids that this edge can have given; -1 for the others."""
    generations, rows = np.divmod(ids.astype(np.int64) - FIRST_FOREIGN_ID, _ROWS)
    limits = np.where(
        generations == slam_map.restarts % _GENERATIONS,
        slam_map.landmark_count,
        slam_map.restored_landmarks,
    )
    return np.where((generations >= 0) & (rows < limits), rows, -1)


def rows_of(slam_map: GlobalMap, device: Device, ids: Array) -> Array:
    """The landmarks that now stand for a device's ids; -1 for unknown ones."""
    rows = reported_rows(device, ids)
    return slam_map.survivors(np.where(rows >= 0, rows, given_rows(slam_map, ids)))
