"""Decides how much of a map to optimise, so that the cost a keyframe stays flat."""

from slam_core.arrays import Array
from slam_edge.mapping.devices import Device
from slam_edge.mapping.global_map import GlobalMap
from slam_edge.mapping.refinement import (
    CROWD,
    ROUTINE,
    THOROUGH,
    Effort,
    adjust_around,
    adjust_device,
    adjust_whole,
)

_GROWTH = 1.3  # a whole map is optimised each time that it has grown by this factor


class Schedule:
    def __init__(self, slam_map: GlobalMap) -> None:
        self._slam_map = slam_map
        self._sizes: dict[tuple[int, bool, Effort], int] = {}  # when last optimised whole

    def grow(self, new: Array) -> None:
        """After new keyframes of one device and map: around them, unless the whole is due."""
        map_id = int(self._slam_map.map_ids[new[0]])
        if self._has_grown(map_id, ROUTINE):
            self.whole(map_id)
        else:
            adjust_around(self._slam_map, new)

    def settle(self, map_id: int, device: Device, final: bool = False) -> None:
        """After a device's loop, merge or end. In a map of many, each cannot have the whole."""
        effort = THOROUGH if final else ROUTINE
        if len(self._slam_map.members(map_id)) <= CROWD or self._has_grown(map_id, effort):
            self.whole(map_id, effort)
        else:
            adjust_device(self._slam_map, map_id, device, effort)

    def whole(self, map_id: int, effort: Effort = ROUTINE) -> None:
        adjust_whole(self._slam_map, map_id, effort)
        for each in (ROUTINE, effort):
            self._sizes[self._key(map_id, each)] = self._size(map_id)

    def _has_grown(self, map_id: int, effort: Effort) -> bool:
        return self._size(map_id) >= _GROWTH * self._sizes.get(self._key(map_id, effort), 0)

    def _key(self, map_id: int, effort: Effort) -> tuple[int, bool, Effort]:
        return map_id, map_id in self._slam_map.gravity_aligned_maps, effort

    def _size(self, map_id: int) -> int:
        return int((~self._slam_map.held[self._slam_map.keyframes_of(map_id)]).sum())
