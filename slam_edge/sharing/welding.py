"""Ties a keyframe to what other devices of its map have seen from about the same spot.

A merge joins two maps at one place. This keeps them joined wherever their paths run together, and
needs no place recognition, since the map already says where to look.
"""

from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import invert, transform
from slam_edge.loops.verification import MIN_INLIER_SHARE, fit_near
from slam_edge.mapping.global_map import GlobalMap

# Two views are as unlike as their distance, over the scene's, plus the angle between them.
_NEAR_VIEW = 1.0
_SAME_VIEW = 0.3
_DEVICES = 2  # whose views a keyframe is compared with
_VIEWS = 3  # of each
_MIN_TIED = 15  # landmarks in common that show two keyframes to agree
_FUSED_PX = 2.0
_MIN_IN_VIEW = 60  # landmarks that each of two keyframes needs for their disagreement to count


class Weld(NamedTuple):
    """Keyframes of other devices, at most one of each."""

    partners: list[int]  # that it now shares landmarks with
    strangers: list[int]  # that have the same view if the map is right, and share none


def weld(world: GlobalMap, keyframe: int) -> Weld:
    """Fuse the keyframe's landmarks with those of the others' most similar views."""
    views, unlike = _similar_views(world, keyframe)
    welded = Weld([], [])
    if not len(views):
        return welded
    owners = world.owners[views]
    nearest = np.sort(np.unique(owners, return_index=True)[1])[:_DEVICES].tolist()
    for view in nearest:
        # Through the first device's landmarks, it is usually tied to the next one's as well.
        tied = _tied(world, keyframe, owners[view]) if view else views[:0]
        if not len(tied):
            _fuse_with(world, keyframe, views[owners == owners[view]][:_VIEWS])
            tied = _tied(world, keyframe, owners[view])
        if len(tied):
            welded.partners.append(int(tied[0]))
        elif unlike[view] < _SAME_VIEW and _could_match(world, keyframe, int(views[view])):
            welded.strangers.append(int(views[view]))
    return welded


def _tied(world: GlobalMap, keyframe: int, owner: int) -> Array:
    others, shared = world.covisible(keyframe)
    return others[(shared >= _MIN_TIED) & (world.owners[others] == owner)]


def _fuse_with(world: GlobalMap, keyframe: int, views: Array) -> None:
    fit = fit_near(world, keyframe, world.described_in(views), world.poses[keyframe])
    if len(fit.seen) >= _MIN_TIED and fit.share >= MIN_INLIER_SHARE:
        new = ~np.isin(fit.landmarks, world.observed[world.slots(keyframe)])
        new &= fit.errors_px < _FUSED_PX
        world.fuse_all(np.column_stack([world.observed[fit.seen], fit.landmarks])[new])


def _similar_views(world: GlobalMap, keyframe: int) -> tuple[Array, Array]:
    """Other devices' keyframes in this one's map, the most alike first."""
    count, pose = world.keyframe_count, world.poses[keyframe]
    foreign = world.owners[:count] != world.owners[keyframe]
    rows = np.flatnonzero(foreign & (world.map_ids[:count] == world.map_ids[keyframe]))
    if not len(rows):
        return rows, np.zeros(0)
    unlike = np.linalg.norm(world.poses[rows, :3, 3] - pose[:3, 3], axis=1)
    unlike /= max(world.scene_distance(keyframe), 1e-9)
    unlike += np.linalg.norm(world.poses[rows, :3, 2] - pose[:3, 2], axis=1)
    best = np.argsort(unlike, kind="stable")
    best = best[unlike[best] < _NEAR_VIEW]
    return rows[best], unlike[best]


def _could_match(world: GlobalMap, keyframe: int, other: int) -> bool:
    """Whether both have enough to compare: neither is dark, bare or thinned."""
    points = world.positions[world.observed[world.described_in(other)]]
    _, inside = world.lens_at(keyframe).project(transform(invert(world.poses[keyframe]), points))
    return min(int(inside.sum()), len(world.described_in(keyframe))) >= _MIN_IN_VIEW
