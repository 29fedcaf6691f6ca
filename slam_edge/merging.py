"""Shared maps: which may merge, map fusion, merge validation, and undoing a wrong merge.

A merge joins two maps at one place. Fusion keeps them joined wherever their paths run together, and
needs no place recognition, since the map already says where to look. Whether it succeeds there is
the evidence for or against the merge.
"""

import math
import statistics
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from slam_core.arrays import Array
from slam_core.geometry import invert, transform
from slam_edge.loops.verification import MIN_INLIER_SHARE, fit_near
from slam_edge.mapping.global_map import Device, GlobalMap, Observability, map_id_of

# Two views differ by their distance, over the scene's, plus the angle between them.
_NEAR_VIEW = 1.0
_SAME_VIEW = 0.3
_DEVICES = 2  # whose views a keyframe is compared with
_VIEWS = 3  # of each
_MIN_COVISIBLE = 15  # landmarks in common that show two keyframes to agree
_FUSED_PX = 2.0
_MIN_IN_VIEW = 60  # landmarks that each of two keyframes needs for their disagreement to count

_MIN_RUN = 6  # keyframes in a row that disagree
# A look-alike agrees all the while that it is in view, and a right merge hardly ever disagrees.
_DISAGREEMENT_WEIGHT = 3
_MAX_SPLITS = 2  # after which two devices never merge again

# Two maps in metres merge only if their scales agree, or each would bend the other. The edge cannot
# tell which is right. These bound the logarithm of the ratio.
_MEASURED_SCALE_ERROR = 0.03  # where both devices measure depth
_ESTIMATED_SCALE_ERROR = 0.12  # where a scale comes from an IMU, or from another device
_MIN_SCALES = 3  # measurements that establish a conflict
_MAX_SCALES = 9  # the latest ones are kept


class Overlap(NamedTuple):
    """The keyframes of other devices that a keyframe was compared with, at most one of each."""

    partners: list[int]  # that it now shares landmarks with
    conflicts: list[int]  # that have the same view if the map is right, and share none


def fuse_overlap(slam_map: GlobalMap, keyframe: int) -> Overlap:
    """Fuse the keyframe's landmarks with those of the others' most similar views."""
    views, differences = _similar_views(slam_map, keyframe)
    overlap = Overlap([], [])
    if not len(views):
        return overlap
    owners = slam_map.owners[views]
    nearest = np.sort(np.unique(owners, return_index=True)[1])[:_DEVICES].tolist()
    for view in nearest:
        # Through the first device's landmarks, it is usually connected to the next one's as well.
        connected = _covisible_of(slam_map, keyframe, owners[view]) if view else views[:0]
        if not len(connected):
            _fuse_with(slam_map, keyframe, views[owners == owners[view]][:_VIEWS])
            connected = _covisible_of(slam_map, keyframe, owners[view])
        if len(connected):
            overlap.partners.append(int(connected[0]))
        elif differences[view] < _SAME_VIEW and _could_match(slam_map, keyframe, int(views[view])):
            overlap.conflicts.append(int(views[view]))
    return overlap


def _covisible_of(slam_map: GlobalMap, keyframe: int, owner: int) -> Array:
    others, shared = slam_map.covisible(keyframe)
    return others[(shared >= _MIN_COVISIBLE) & (slam_map.owners[others] == owner)]


def _fuse_with(slam_map: GlobalMap, keyframe: int, views: Array) -> None:
    fit = fit_near(slam_map, keyframe, slam_map.described_in(views), slam_map.poses[keyframe])
    if len(fit.seen) >= _MIN_COVISIBLE and fit.share >= MIN_INLIER_SHARE:
        new = ~np.isin(fit.landmarks, slam_map.observed[slam_map.observation_range(keyframe)])
        new &= fit.errors_px < _FUSED_PX
        slam_map.fuse_all(np.column_stack([slam_map.observed[fit.seen], fit.landmarks])[new])


def _similar_views(slam_map: GlobalMap, keyframe: int) -> tuple[Array, Array]:
    """Other devices' keyframes in this one's map, the most alike first."""
    count, pose = slam_map.keyframe_count, slam_map.poses[keyframe]
    foreign = slam_map.owners[:count] != slam_map.owners[keyframe]
    rows = np.flatnonzero(foreign & (slam_map.map_ids[:count] == slam_map.map_ids[keyframe]))
    if not len(rows):
        return rows, np.zeros(0)
    differences = np.linalg.norm(slam_map.poses[rows, :3, 3] - pose[:3, 3], axis=1)
    differences /= max(slam_map.scene_distance(keyframe), 1e-9)
    differences += np.linalg.norm(slam_map.poses[rows, :3, 2] - pose[:3, 2], axis=1)
    best = np.argsort(differences, kind="stable")
    best = best[differences[best] < _NEAR_VIEW]
    return rows[best], differences[best]


def _could_match(slam_map: GlobalMap, keyframe: int, other: int) -> bool:
    """Whether two keyframes have enough features to compare: neither is dark, bare or thinned."""
    points = slam_map.positions[slam_map.observed[slam_map.described_in(other)]]
    points = transform(invert(slam_map.poses[keyframe]), points)
    _, inside = slam_map.lens_at(keyframe).project(points)
    return min(int(inside.sum()), len(slam_map.described_in(keyframe))) >= _MIN_IN_VIEW


@dataclass
class MergeEvidence:
    """Votes on the merge of two devices, since their last split. Field names are stored keys."""

    agreeing: int = 0
    disagreeing: int = 0
    run: list[int] = field(default_factory=list)  # the keyframes since the last that agreed
    partings: int = 0
    misleading: set[int] = field(default_factory=set)  # keyframes that merged them wrongly
    # Logarithms of the second device's distances over the first's, while their maps are apart.
    log_scales: list[float] = field(default_factory=list)
    scales_conflict: bool = False


class ScaleConflict(NamedTuple):
    """Two devices whose maps are in metres, and are kept apart as their scales disagree."""

    first: Device
    second: Device
    ratio: float  # of the second's distances to the first's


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
        record.agreeing += 1
        record.run = []
        record.scales_conflict = False

    def disagree(self, keyframe: int, other: int) -> list[int]:
        """Note that keyframes of two devices cannot both be where the map has them.

        Once that outweighs the merge, returns the keyframes that spoke against it.
        """
        record = self._between(*self._slam_map.owners[[keyframe, other]].tolist())
        record.disagreeing += 1
        record.run.append(keyframe)
        outweighs = _DISAGREEMENT_WEIGHT * record.disagreeing > record.agreeing
        return record.run if outweighs and len(record.run) >= _MIN_RUN else []

    def scales_agree(self, keyframe: int, match: int, scale: float) -> bool:
        """Note that a place is `scale` times as large around `match` as around `keyframe`; return
        whether the scales allow their maps to merge."""
        slam_map, rows = self._slam_map, [keyframe, match]
        maps = slam_map.map_ids[rows].tolist()
        if maps[0] == maps[1] or min(map(slam_map.observability, maps)) < Observability.METRIC:
            return True
        one, other = map(self._scale_giver, rows)
        if one is other:
            return True
        record = self._between(one.index, other.index)
        log_scale = math.log(scale if one.index < other.index else 1 / scale)
        record.log_scales = [*record.log_scales, log_scale][-_MAX_SCALES:]
        is_measured = all(slam_map.device_at(row).rig.measures_depth for row in rows)
        tolerance = _MEASURED_SCALE_ERROR if is_measured else _ESTIMATED_SCALE_ERROR
        agree = abs(statistics.median(record.log_scales)) <= tolerance
        record.scales_conflict = not agree and len(record.log_scales) >= _MIN_SCALES
        return agree

    def _scale_giver(self, keyframe: int) -> Device:
        """The device whose sensor put the map around a keyframe in metres."""
        slam_map = self._slam_map
        if slam_map.own_observability(keyframe) >= Observability.METRIC:
            return slam_map.device_at(keyframe)
        return slam_map.founder(int(slam_map.map_ids[keyframe]))

    def scale_conflicts(self) -> list[ScaleConflict]:
        devices = self._slam_map.devices
        return [
            ScaleConflict(
                devices[one], devices[other], math.exp(statistics.median(record.log_scales))
            )
            for (one, other), record in sorted(self.records.items())
            if record.scales_conflict
        ]

    def note_split(self, one: int, others: list[int], misleading: list[int]) -> None:
        """Note that a device was split from others, and the keyframes that had merged them."""
        for other in others:
            record = self._between(one, other)
            record.agreeing = record.disagreeing = 0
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
        members = slam_map.members(int(slam_map.map_ids[keyframe]))
        for first, second, _ in self.scale_conflicts():
            # An IMU's scale may yet improve. A measured one will not, so the search stops.
            if first.rig.measures_depth and second.rig.measures_depth:
                for ours, rival in ((first, second), (second, first)):
                    if ours in members:
                        allowed &= ~np.isin(
                            slam_map.map_ids[: len(owners)], slam_map.maps_of(rival)
                        )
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
            devices = [each for each in members if groups[each.index] == group]
            maps.append(_new_map(slam_map, map_id, devices))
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
