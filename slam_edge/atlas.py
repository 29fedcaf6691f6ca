"""All the maps of one or many devices: works keyframes in, closes loops, merges and parts."""

import threading
from typing import Literal, NamedTuple

import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.rig import Rig
from slam_edge.loops.closing import can_merge, merge_maps, spread_correction
from slam_edge.loops.detection import Loop, Search, detect_loop
from slam_edge.loops.places import PlaceIndex
from slam_edge.mapping.devices import Device
from slam_edge.mapping.global_map import GlobalMap, Grade
from slam_edge.mapping.refinement import adjust_around
from slam_edge.mapping.schedule import Schedule
from slam_edge.sharing.parting import take_out, ties_between_devices
from slam_edge.sharing.trust import Trust
from slam_edge.sharing.welding import Weld, weld

_SMALL_SHIFT_PX = 8.0  # a loop with less drift than this needs no pose graph
_MIN_LOOP_S = 3.0  # a place found again sooner is fused, but is no loop


class Event(NamedTuple):
    """The maps of two devices became one, or parted again."""

    kind: Literal["merged", "undone"]
    device: str
    other: str
    time_s: float  # of the keyframe that decided it, on `device`'s clock
    world: str  # that `device` is in afterwards
    moved: list[str]  # the devices whose world changed


class Atlas:
    """Whoever reads or changes it from more than one thread holds `lock`."""

    def __init__(self, *, seed: int) -> None:
        self.world, self.places = GlobalMap(), PlaceIndex()
        self.devices, self.trust = self.world.devices, Trust(self.world)
        self.events: list[Event] = []
        self.lock, self._joining = threading.RLock(), threading.Lock()
        self._schedule = Schedule(self.world)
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
        """False if every saved map lacks the metres or the gravity that such a device needs."""
        needed = Grade.UPRIGHT if rig.imu else Grade.METRES if rig.measures_depth else Grade.SHAPE
        return needed <= max(map(self.world.grade, self.world.held_maps), default=needed)

    def work_in(self, device: Device, final: bool) -> dict[int, Search]:
        """Optimise with a device's new keyframes; return what was found of each one's place."""
        world, new = self.world, np.array(device.new, dtype=np.int64)
        device.new = []
        welds = {row: self._weld(row) for row in new.tolist()}
        for map_id in np.unique(world.map_ids[new]).tolist():
            self._schedule.grow(new[world.map_ids[new] == map_id])
        searches, events = {}, len(self.events)
        for row in new.tolist():
            is_current = len(self.events) == events
            searches[row] = self._seek(row, welds[row] if is_current else self._weld(row))
            self.places.remember(world, row)
        again, device.again = sorted(set(device.again)), []
        for row in again:
            self._seek(row, self._weld(row))
        for map_id in world.maps_of(device) if final else []:
            self._schedule.settle(map_id, device, final=True)
        changed = np.flatnonzero(world.changed[: world.keyframe_count])
        for owner in np.unique(world.owners[changed]).tolist():
            self.devices[owner].has_news = True
        return searches

    def _weld(self, row: int) -> Weld:
        welded = weld(self.world, row)
        for partner in welded.partners:
            self.world.ties.append((partner, row))
        return welded

    def _seek(self, row: int, welded: Weld) -> Search:
        """Look for a keyframe's place, and act on what is found or missed."""
        world, seed = self.world, int(self._random.integers(2**31))
        search = detect_loop(world, self.places, row, self._allowed(row), seed)
        agreeing = welded.partners[:]
        if search.loop is not None:
            self._close(search.loop)
            agreeing.append(search.loop.match)
        self._judge(row, agreeing, [*search.misplaced, *welded.strangers])
        return search

    def _allowed(self, row: int) -> Array:
        """The keyframes of this one's map, and those of maps that it may merge with."""
        world, own = self.world, int(self.world.map_ids[row])
        maps = world.map_ids[: world.keyframe_count]
        others = [each for each in world.separate_maps() if each != own]
        others = [each for each in others if can_merge(world, own, each)]
        return (maps == own) | (np.isin(maps, others) & self.trust.may_merge_with(row))

    def _close(self, loop: Loop) -> None:
        world, pair = self.world, np.array([loop.match, loop.keyframe])
        device, other = world.device_at(loop.keyframe), world.device_at(loop.match)
        sides = [world.keyframes_of(map_id) for map_id in world.map_ids[pair].tolist()]
        apart = world.map_ids[loop.keyframe] != world.map_ids[loop.match]
        drifted = loop.shift_px > _SMALL_SHIFT_PX
        if apart:
            self._note_merge(loop, merge_maps(world, loop))
        elif drifted:
            spread_correction(world, loop)
            device.tally.loops_with_others += other is not device
        if not apart and other is device and np.ptp(world.times_s[pair]) >= _MIN_LOOP_S:
            device.tally.loops.append(world.times_s[pair].tolist())
        world.fuse_all(loop.duplicates)
        world.ties.append((loop.match, loop.keyframe))
        if apart:
            self._weld_overlap(min(sides, key=lambda rows: (world.held[rows].any(), len(rows))))
        if apart or drifted:
            self._schedule.settle(int(world.map_ids[loop.keyframe]), device)
        else:
            adjust_around(world, pair[world.owners[pair] == device.index])

    def _weld_overlap(self, rows: Array) -> None:
        """Tie one side of a merge to the other wherever else they meet."""
        for row in rows.tolist():
            welded = self._weld(row)
            if welded.strangers:  # It has drifted, or the merge is wrong.
                self.world.device_at(row).again.append(row)
            else:
                self._judge(row, welded.partners, [])

    def _note_merge(self, loop: Loop, moved: Array) -> None:
        world = self.world
        device, other = world.device_at(loop.keyframe), world.device_at(loop.match)
        device.tally.merges += 1
        if other is device:
            return
        other.tally.merges += 1
        for each in (device, other):
            if each.tally.localised_s is None:
                each.tally.localised_s = float(world.times_s[world.own_keyframes(each)[-1]])
        self._note("merged", loop.keyframe, other, moved)

    def _note(
        self, kind: Literal["merged", "undone"], row: int, other: Device, moved: Array
    ) -> None:
        world = self.world
        names = [self.devices[each].name for each in np.unique(world.owners[moved]).tolist()]
        name, label = world.device_at(row).name, world.label(int(world.map_ids[row]))
        self.events.append(Event(kind, name, other.name, float(world.times_s[row]), label, names))

    def _judge(self, row: int, agreeing: list[int], disagreeing: list[int]) -> None:
        """Count a keyframe once for or against each other device of its map that it met."""
        world = self.world
        counted = {world.owners[row]}
        for other in [*agreeing, *disagreeing]:
            if world.owners[other] in counted or world.map_ids[other] != world.map_ids[row]:
                continue
            counted.add(world.owners[other])
            if other in agreeing:
                self.trust.agree(row, other)
            elif against := self.trust.disagree(row, other):
                self._undo(row, world.device_at(other), against)

    def _undo(self, row: int, other: Device, against: list[int]) -> None:
        """Part a keyframe's device from another. What else it was tied to is sought again."""
        world, map_id = self.world, int(self.world.map_ids[row])
        device, rows = world.device_at(row), world.keyframes_of(map_id)
        ties = ties_between_devices(world, map_id)
        ties = ties[(world.owners[ties] == device.index).any(axis=1)]
        maps = take_out(world, map_id, device)
        theirs = np.unique(world.map_ids[rows[world.owners[rows] == other.index]]).item()
        wrong = (world.map_ids[ties] == theirs).any(axis=1)
        misleading = ties[wrong].ravel().tolist()
        self.trust.part(device.index, [each.index for each in world.members(theirs)], misleading)
        for each in [*against, *ties[~wrong].ravel().tolist()]:
            world.device_at(each).again.append(each)
        for each in maps:
            self._schedule.whole(each)
        device.tally.merges_undone += 1
        other.tally.merges_undone += 1
        self._note("undone", row, other, rows[world.map_ids[rows] != map_id])
