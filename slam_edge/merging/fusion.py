"""Map fusion: fuses a keyframe's landmarks with what other devices saw from about the same pose.

A merge joins two maps at one place. This keeps them joined wherever their paths run together, and
needs no place recognition, since the map already says where to look.
"""

from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import invert, transform
from slam_edge.loops.verification import MIN_INLIER_SHARE, fit_near
from slam_edge.mapping.global_map import GlobalMap

# Two views differ by their distance, over the scene's, plus the angle between them.
_NEAR_VIEW = 1.0
_SAME_VIEW = 0.3
_DEVICES = 2  # whose views a keyframe is compared with
_VIEWS = 3  # of each
_MIN_COVISIBLE = 15  # landmarks in common that show two keyframes to agree
_FUSED_PX = 2.0
_MIN_IN_VIEW = 60  # landmarks that each of two keyframes needs for their disagreement to count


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
    _, inside = slam_map.lens_at(keyframe).project(
        transform(invert(slam_map.poses[keyframe]), points)
    )
    return min(int(inside.sum()), len(slam_map.described_in(keyframe))) >= _MIN_IN_VIEW
