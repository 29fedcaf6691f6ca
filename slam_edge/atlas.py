"""The maps of one or many devices: optimises them, closes loops, and merges and splits them."""

import threading
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from slam_core.arrays import Array
from slam_core.protocol.payloads import KeyframeMessage
from slam_core.sensors.rig import Rig
from slam_edge.loops.closing import can_merge, correct_loop, merge_maps
from slam_edge.loops.detection import Loop, PlaceSearch, detect_loop
from slam_edge.loops.places import PlaceIndex
from slam_edge.mapping.global_map import Device, GlobalMap, Observability
from slam_edge.mapping.insertion import insert_keyframe
from slam_edge.mapping.optimisation import Schedule, adjust_around
from slam_edge.merging import (
    MergeValidator,
    Overlap,
    edges_between_devices,
    fuse_overlap,
    split_off,
)

_SMALL_SHIFT_PX = 8.0  # a loop with less drift than this needs no pose graph
_MIN_LOOP_S = 3.0  # a place found again sooner is fused, but is no loop


class Event(NamedTuple):
    """The maps of two devices were merged, or the merge was undone."""

    kind: Literal["merged", "undone"]
    device: str
    other: str
    time_s: float  # of the keyframe that decided it, on `device`'s clock
    world: str  # that `device` is in afterwards
    moved: list[str]  # the devices whose world changed


class Atlas:
    """A set of maps and their devices. Hold `lock` to use it from more than one thread."""

    def __init__(self, *, seed: int) -> None:
        self.slam_map = GlobalMap()
        self.places = PlaceIndex()
        self.devices = self.slam_map.devices
        self.merge_validator = MergeValidator(self.slam_map)
        self.events: list[Event] = []
        self.big_changes = 0  # loops, merges and undone merges that moved a map
        # Told of each keyframe and each batch of IMU samples that is taken in, under `lock`.
        self.log: Callable[[Device, KeyframeMessage | Array], None] | None = None
        self.lock = threading.RLock()
        self._joining = threading.Lock()
        self.schedule = Schedule(self.slam_map)
        self._random = np.random.default_rng(seed)

    def join(self, name: str, rig: Rig, session: int = 0) -> Device:
        """A new device, or the known one of this name and session. It does not wait for `lock`."""
        with self._joining:
            for each in self.devices:
                if session and (each.name, each.session) == (name, session):
                    return each
            self.devices.append(Device(len(self.devices), name, rig, session))
            return self.devices[-1]

    def accepts(self, rig: Rig) -> bool:
        """False if every frozen map lacks the scale or the gravity that such a device needs."""
        needed = Observability.METRIC if rig.measures_depth else Observability.UP_TO_SCALE
        if rig.imu:
            needed = Observability.GRAVITY_ALIGNED
        return needed <= max(
            map(self.slam_map.observability, self.slam_map.frozen_maps), default=needed
        )

    def add(self, device: Device, record: KeyframeMessage | Array) -> None:
        """Take in IMU samples, or a keyframe unless it is known already. Raises MessageError."""
        with self.lock:
            if not isinstance(record, KeyframeMessage):
                device.imu.extend(record)
            elif record.keyframe_id in device.rows:
                return
            else:
                device.pending.append(insert_keyframe(self.slam_map, device, record))
            if self.log is not None:
                self.log(device, record)

    def process(self, device: Device, final: bool) -> dict[int, PlaceSearch]:
        """Optimise with a device's pending keyframes; return each one's place recognition."""
        slam_map, new = self.slam_map, np.array(device.pending, dtype=np.int64)
        device.pending = []
        overlaps = {row: self._fuse_overlap(row) for row in new.tolist()}
        for map_id in np.unique(slam_map.map_ids[new]).tolist():
            self.schedule.grow(new[slam_map.map_ids[new] == map_id])
        searches, events = {}, len(self.events)
        for row in new.tolist():
            is_current = len(self.events) == events
            searches[row] = self._recognise_place(
                row, overlaps[row] if is_current else self._fuse_overlap(row)
            )
            self.places.remember(slam_map, row)
        recheck, device.recheck = sorted(set(device.recheck)), []
        for row in recheck:
            self._recognise_place(row, self._fuse_overlap(row))
        for map_id in slam_map.maps_of(device) if final else []:
            self.schedule.settle(map_id, device, final=True)
        changed = np.flatnonzero(slam_map.changed[: slam_map.keyframe_count])
        for owner in np.unique(slam_map.owners[changed]).tolist():
            self.devices[owner].has_news = True
        return searches

    def _fuse_overlap(self, row: int) -> Overlap:
        overlap = fuse_overlap(self.slam_map, row)
        for partner in overlap.partners:
            self.slam_map.loop_edges.append((partner, row))
        return overlap

    def _recognise_place(self, row: int, overlap: Overlap) -> PlaceSearch:
        """Run place recognition for a keyframe, close any loop, and validate its map's merges."""
        slam_map, seed = self.slam_map, int(self._random.integers(2**31))
        search = detect_loop(slam_map, self.places, row, self._allowed(row), seed)
        for match, scale in search.scales.items():
            scales_agree = self.merge_validator.scales_agree(row, match, scale)
            if search.loop is not None and search.loop.match == match and not scales_agree:
                search.loop = None
        agreeing = overlap.partners[:]
        if search.loop is not None:
            self._close(search.loop)
            agreeing.append(search.loop.match)
        self._validate_merges(row, agreeing, [*search.misplaced, *overlap.conflicts])
        return search

    def _allowed(self, row: int) -> Array:
        """The keyframes of a keyframe's own map, and of the maps that it may merge with."""
        slam_map, own = self.slam_map, int(self.slam_map.map_ids[row])
        maps = slam_map.map_ids[: slam_map.keyframe_count]
        others = [each for each in slam_map.separate_maps() if each != own]
        others = [each for each in others if can_merge(slam_map, own, each)]
        return (maps == own) | (np.isin(maps, others) & self.merge_validator.may_merge_with(row))

    def _close(self, loop: Loop) -> None:
        slam_map, pair = self.slam_map, np.array([loop.match, loop.keyframe])
        device, other = slam_map.device_at(loop.keyframe), slam_map.device_at(loop.match)
        sides = [slam_map.keyframes_of(map_id) for map_id in slam_map.map_ids[pair].tolist()]
        apart = slam_map.map_ids[loop.keyframe] != slam_map.map_ids[loop.match]
        drifted = loop.shift_px > _SMALL_SHIFT_PX
        if apart:
            self._note_merge(loop, merge_maps(slam_map, loop))
        elif drifted:
            correct_loop(slam_map, loop)
            device.counters.loops_with_others += other is not device
        if not apart and other is device and np.ptp(slam_map.times_s[pair]) >= _MIN_LOOP_S:
            device.counters.loops.append(slam_map.times_s[pair].tolist())
        slam_map.fuse_all(loop.duplicates)
        slam_map.loop_edges.append((loop.match, loop.keyframe))
        if apart:
            self._fuse_merged(min(sides, key=lambda rows: (slam_map.frozen[rows].any(), len(rows))))
        if apart or drifted:
            self.big_changes += 1
            self.schedule.settle(int(slam_map.map_ids[loop.keyframe]), device)
        else:
            adjust_around(slam_map, pair[slam_map.owners[pair] == device.index])

    def _fuse_merged(self, rows: Array) -> None:
        """Fuse these keyframes, one side of a merge, with the other side wherever they overlap."""
        for row in rows.tolist():
            overlap = self._fuse_overlap(row)
            if overlap.conflicts:  # It has drifted, or the merge is wrong.
                self.slam_map.device_at(row).recheck.append(row)
            else:
                self._validate_merges(row, overlap.partners, [])

    def _note_merge(self, loop: Loop, moved: Array) -> None:
        slam_map = self.slam_map
        device, other = slam_map.device_at(loop.keyframe), slam_map.device_at(loop.match)
        device.counters.merges += 1
        if other is device:
            return
        other.counters.merges += 1
        for each in (device, other):
            if each.counters.localised_s is None:
                newest = slam_map.own_keyframes(each)[-1]
                each.counters.localised_s = float(slam_map.times_s[newest])
        self._note("merged", loop.keyframe, other, moved)

    def _note(
        self, kind: Literal["merged", "undone"], row: int, other: Device, moved: Array
    ) -> None:
        slam_map = self.slam_map
        names = [self.devices[each].name for each in np.unique(slam_map.owners[moved]).tolist()]
        name, label = slam_map.device_at(row).name, slam_map.label(int(slam_map.map_ids[row]))
        self.events.append(
            Event(kind, name, other.name, float(slam_map.times_s[row]), label, names)
        )

    def _validate_merges(self, row: int, agreeing: list[int], disagreeing: list[int]) -> None:
        """Count a keyframe once for or against the merge with each other device that it met."""
        slam_map = self.slam_map
        counted = {slam_map.owners[row]}
        for other in [*agreeing, *disagreeing]:
            is_apart = slam_map.map_ids[other] != slam_map.map_ids[row]
            if is_apart or slam_map.owners[other] in counted:
                continue
            counted.add(slam_map.owners[other])
            if other in agreeing:
                self.merge_validator.agree(row, other)
            elif against := self.merge_validator.disagree(row, other):
                self._undo(row, slam_map.device_at(other), against)

    def _undo(self, row: int, other: Device, against: list[int]) -> None:
        """Split a keyframe's device from another, and recheck its links to third devices."""
        slam_map, map_id = self.slam_map, int(self.slam_map.map_ids[row])
        device, rows = slam_map.device_at(row), slam_map.keyframes_of(map_id)
        loop_edges = edges_between_devices(slam_map, map_id)
        loop_edges = loop_edges[(slam_map.owners[loop_edges] == device.index).any(axis=1)]
        maps = split_off(slam_map, map_id, device)
        theirs = np.unique(slam_map.map_ids[rows[slam_map.owners[rows] == other.index]]).item()
        wrong = (slam_map.map_ids[loop_edges] == theirs).any(axis=1)
        misleading = loop_edges[wrong].ravel().tolist()
        self.merge_validator.note_split(
            device.index, [each.index for each in slam_map.members(theirs)], misleading
        )
        for each in [*against, *loop_edges[~wrong].ravel().tolist()]:
            slam_map.device_at(each).recheck.append(each)
        for each in maps:
            self.schedule.whole(each)
        self.big_changes += 1
        device.counters.merges_undone += 1
        other.counters.merges_undone += 1
        self._note("undone", row, other, rows[slam_map.map_ids[rows] != map_id])
