"""The latest pose that one global map gave each keyframe, whether the device applied it or not."""

from dataclasses import fields
from typing import TYPE_CHECKING

import numpy as np

from slam_core.arrays import Array, grown
from slam_core.geometry import invert, rotation_angle
from slam_core.protocol.payloads import MapCorrection
from slam_core.sensors.refinement import TERMS

if TYPE_CHECKING:
    from slam_device.mapping.export import MapExport

_COLUMNS = [
    each.name for each in fields(MapCorrection) if each.name not in ("keyframe_ids", "loops")
]
_SPAN = 5  # keyframes to each side, whose path gives the scale
# How far the two maps may differ at a loop: as a share of the scene's distance, and in radians.
_SHIFT_SHARE, _ANGLE = 0.04, 0.03


class Corrections:
    """All corrections from one global map as one, and the calibration's `terms` that they fit."""

    def __init__(self) -> None:
        self.terms = np.zeros(TERMS)
        self._has = np.zeros(0, dtype=bool)
        self._columns: dict[str, Array] = {}

    def take(self, correction: MapCorrection) -> None:
        ids = correction.keyframe_ids
        self._has = grown(self._has, count := int(ids.max(initial=-1)) + 1)
        self._has[ids] = True
        for name in _COLUMNS:
            values = getattr(correction, name)
            self._columns[name] = grown(self._columns.get(name, values[:0]), count)
            self._columns[name][ids] = values

    def has(self, keyframe_id: int) -> bool:
        return keyframe_id < len(self._has) and bool(self._has[keyframe_id])

    def whole(self) -> MapCorrection | None:
        """One correction of every keyframe that the map has."""
        if not len(ids := np.flatnonzero(self._has)):
            return None
        columns = {name: values[ids] for name, values in self._columns.items()}
        return MapCorrection(keyframe_ids=ids, loops=np.zeros((0, 2), dtype=np.int64), **columns)

    def has_closed(self, loop: tuple[int, int], export: "MapExport") -> bool:
        """Whether it has the two ends of a loop in one map, and as the device has them."""
        if len(ids := np.flatnonzero(self._has)) < 2:
            return False
        first, second = (int(np.abs(ids - end).argmin()) for end in loop)
        ends, near = ids[[first, second]], ids[max(first - _SPAN, 0) : first + _SPAN + 1]
        if np.abs(ends - loop).max() > _SPAN or np.ptp(self._columns["map_ids"][ends]):
            return False
        poses, distances = self._columns["poses"], self._columns["reference_distances"][ends[0]]
        own_path, path = _length(np.array([*map(export.pose_of, near)])), _length(poses[near])
        ours = invert(export.pose_of(ends[0])) @ export.pose_of(ends[1])
        theirs = invert(poses[ends[0]]) @ poses[ends[1]]
        scale = path / own_path if own_path > 0 and not export.rig.measures_depth else 1.0
        shift = np.linalg.norm(theirs[:3, 3] - scale * ours[:3, 3])
        is_near = not distances.any() or shift <= _SHIFT_SHARE * np.median(distances[distances > 0])
        return bool(is_near and rotation_angle(ours[:3, :3].T @ theirs[:3, :3]) <= _ANGLE)


def _length(poses: Array) -> float:
    return float(np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1).sum())
