"""Undoes a merge: takes one device out of a map, which may then fall into several."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from slam_core.arrays import Array
from slam_edge.mapping.devices import Device
from slam_edge.mapping.global_map import GlobalMap, Grade, map_id_of


def ties_between_devices(slam_map: GlobalMap, map_id: int) -> Array:
    """Pairs (n, 2) of keyframes."""
    ties = np.array(slam_map.ties, dtype=np.int64).reshape(-1, 2)
    first, second = ties.T
    return ties[
        (slam_map.map_ids[first] == map_id) & (slam_map.owners[first] != slam_map.owners[second])
    ]


def take_out(slam_map: GlobalMap, map_id: int, leaving: Device) -> list[int]:
    """Return the maps that there are in this one's stead. No keyframe moves."""
    rows, members = slam_map.keyframes_of(map_id), slam_map.members(map_id)
    tied = slam_map.owners[ties_between_devices(slam_map, map_id)]
    tied = tied[(tied != leaving.index).all(axis=1)]
    graph = sparse.csr_matrix((np.ones(len(tied)), tuple(tied.T)), (len(slam_map.devices),) * 2)
    groups = connected_components(graph, directed=False)[1]
    maps = [map_id]
    for group in sorted({groups[each.index] for each in members}):
        if group != groups[slam_map.founder(map_id).index]:
            parted = [each for each in members if groups[each.index] == group]
            maps.append(_found_map(slam_map, map_id, parted))
    slam_map.untie(rows)
    return maps


def _found_map(slam_map: GlobalMap, old: int, devices: list[Device]) -> int:
    """Give the devices' keyframes in the `old` map one of their own."""
    own = {each: slam_map.own_keyframes(each, old) for each in devices}
    founder = max(devices, key=lambda each: slam_map.own_grade(own[each][0]))
    grade, map_id = slam_map.own_grade(own[founder][0]), map_id_of(founder, founder.new_name())
    if grade == Grade.GRAVITY_ALIGNED:
        slam_map.gravity_aligned_maps.add(map_id)
    elif grade == Grade.METRES:
        slam_map.metric_maps.add(map_id)
    for device, rows in own.items():
        slam_map.map_ids[rows], slam_map.changed[rows] = map_id, True
        if device.renames:
            slam_map.names[rows] = device.new_name()
    return map_id
