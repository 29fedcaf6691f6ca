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
_VIEWS = 4
MIN_TIED = 15  # landmarks in common that show two keyframes to agree
_FUSED_PX = 2.0
_MIN_IN_VIEW = 60  # landmarks that each of two keyframes needs for their disagreement to count


class Weld(NamedTuple):
    partner: int | None = None  # the other device's keyframe that it now shares most with
    twin: int | None = None  # one that has the same view if the map is right


def weld(world: GlobalMap, keyframe: int) -> Weld:
    """Fuse the keyframe's landmarks with those of the others' most similar views."""
    views, unlike = _similar_views(world, keyframe)
    if not len(views):
        return Weld()
    fit = fit_near(world, keyframe, world.described_in(views), world.poses[keyframe])
    if len(fit.seen) >= MIN_TIED and fit.share >= MIN_INLIER_SHARE:
        own = world.observed[fit.seen]
        new = (own != fit.landmarks) & (fit.errors_px < _FUSED_PX)
        new &= ~np.isin(fit.landmarks, world.observed[world.slots(keyframe)])
        for duplicate, kept in zip(own[new].tolist(), fit.landmarks[new].tolist(), strict=True):
            world.fuse(duplicate, kept)
    others, shared = world.covisible(keyframe)
    partners = others[(shared >= MIN_TIED) & (world.owners[others] != world.owners[keyframe])]
    is_twin = unlike[0] < _SAME_VIEW and _could_match(world, keyframe, int(views[0]))
    return Weld(int(partners[0]) if len(partners) else None, int(views[0]) if is_twin else None)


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
    best = np.argsort(unlike, kind="stable")[:_VIEWS]
    best = best[unlike[best] < _NEAR_VIEW]
    return rows[best], unlike[best]


def _could_match(world: GlobalMap, keyframe: int, other: int) -> bool:
    """Whether both have enough to compare: neither is dark, bare or thinned."""
    points = world.positions[world.observed[world.described_in(other)]]
    _, inside = world.lens_at(keyframe).project(transform(invert(world.poses[keyframe]), points))
    return min(int(inside.sum()), len(world.described_in(keyframe))) >= _MIN_IN_VIEW
