"""Merge validation: weighs the evidence on each pair of merged devices, and undoes wrong merges."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from slam_core.arrays import Array
from slam_edge.mapping.global_map import Device, GlobalMap, Observability, map_id_of

_MIN_RUN = 6  # keyframes in a row that disagree
# A look-alike agrees all the while that it is in view, and a right merge hardly ever disagrees.
_DISAGREEMENT_WEIGHT = 3
_MAX_SPLITS = 2  # after which two devices never merge again


@dataclass
class MergeEvidence:
    """Votes on the merge of two devices, since their last split. Field names are stored keys."""

    agreeing: int = 0
    disagreeing: int = 0
    run: list[int] = field(default_factory=list)  # the keyframes since the last that agreed
    partings: int = 0
    misleading: set[int] = field(default_factory=set)  # keyframes that merged them wrongly


class MergeValidator:
    """Keeps the evidence for each pair of devices."""

    def __init__(self, slam_map: GlobalMap) -> None:
        self._slam_map = slam_map
        self.records: dict[tuple[int, int], MergeEvidence] = defaultdict(MergeEvidence)

    def _between(self, one: int, other: int) -> MergeEvidence:
        return self.records[min(one, other), max(one, other)]

    def agree(self, keyframe: int, other: int) -> None:
        """Note that keyframes of two devices see the same landmarks."""
        record = self._between(*self._slam_map.owners[[keyframe, other]].tolist())
        record.agreeing = record.agreeing + 1
        record.run = []

    def disagree(self, keyframe: int, other: int) -> list[int]:
        """Note that keyframes of two devices cannot both be where the map has them.

        Once that outweighs the merge, returns the keyframes that spoke against it.
        """
        record = self._between(*self._slam_map.owners[[keyframe, other]].tolist())
        record.disagreeing += 1
        record.run.append(keyframe)
        outweighs = _DISAGREEMENT_WEIGHT * record.disagreeing > record.agreeing
        return record.run if outweighs and len(record.run) >= _MIN_RUN else []

    def note_split(self, one: int, others: list[int], misleading: list[int]) -> None:
        """Note that a device was split from others, and the keyframes that had merged them."""
        for other in others:
            record = self._between(one, other)
            record.agreeing = 0
            record.disagreeing = 0
            record.run = []
            record.partings += 1
            record.misleading.update(misleading)

    def may_merge_with(self, keyframe: int) -> Array:
        """Which keyframes may merge their map with that of `keyframe`."""
        slam_map = self._slam_map
        owners, own = slam_map.owners[: slam_map.keyframe_count], int(slam_map.owners[keyframe])
        allowed = np.ones(slam_map.keyframe_count, dtype=bool)
        for pair, record in self.records.items():
            if record.partings and own in pair:
                theirs = owners == sum(pair) - own
                if record.partings < _MAX_SPLITS and keyframe not in record.misleading:
                    theirs &= np.isin(np.arange(len(owners)), list(record.misleading))
                allowed &= ~theirs
        return allowed


def edges_between_devices(slam_map: GlobalMap, map_id: int) -> Array:
    """The loop edges (n, 2) of a map that connect two devices."""
    loop_edges = np.array(slam_map.loop_edges, dtype=np.int64).reshape(-1, 2)
    first, second = loop_edges.T
    return loop_edges[
        (slam_map.map_ids[first] == map_id) & (slam_map.owners[first] != slam_map.owners[second])
    ]


def split_off(slam_map: GlobalMap, map_id: int, leaving: Device) -> list[int]:
    """Take a device out of a map, and return the maps that this falls into. No keyframe moves."""
    rows, members = slam_map.keyframes_of(map_id), slam_map.members(map_id)
    connected = slam_map.owners[edges_between_devices(slam_map, map_id)]
    connected = connected[(connected != leaving.index).all(axis=1)]
    graph = sparse.csr_matrix(
        (np.ones(len(connected)), tuple(connected.T)), (len(slam_map.devices),) * 2
    )
    groups = connected_components(graph, directed=False)[1]
    maps = [map_id]
    for group in sorted({groups[each.index] for each in members}):
        if group != groups[slam_map.founder(map_id).index]:
            parted = [each for each in members if groups[each.index] == group]
            maps.append(_new_map(slam_map, map_id, parted))
    slam_map.unfuse(rows)
    return maps


def _new_map(slam_map: GlobalMap, old: int, devices: list[Device]) -> int:
    """Give the devices' keyframes in the `old` map a map of their own; return its id."""
    own = {each: slam_map.own_keyframes(each, old) for each in devices}
    founder = max(devices, key=lambda each: slam_map.own_observability(own[each][0]))
    observability = slam_map.own_observability(own[founder][0])
    map_id = map_id_of(founder, founder.new_map_id())
    if observability == Observability.GRAVITY_ALIGNED:
        slam_map.gravity_aligned_maps.add(map_id)
    elif observability == Observability.METRIC:
        slam_map.metric_maps.add(map_id)
    for device, rows in own.items():
        slam_map.map_ids[rows], slam_map.changed[rows] = map_id, True
        if device.renames:
            slam_map.device_map_ids[rows] = device.new_map_id()
    return map_id
