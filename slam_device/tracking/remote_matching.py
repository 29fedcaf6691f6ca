"""Matches a frame's corners to the landmarks of a submap from the edge.

Submaps have no templates, so matching is by descriptor. A matched corner keeps its own template and
takes the landmark's position.
"""

from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import invert, transform
from slam_core.matching import match
from slam_core.optimise.pose import refine_pose
from slam_core.ransac import solve_pnp_ransac
from slam_core.sensors.lens import Lens, rays_of
from slam_device.handover import RemoteSubmap

_SEARCH_PX = 8.0
_INLIER_PX = 2.0
_MIN_INLIERS = 15
_MIN_INLIER_SHARE = 0.5  # of the matches found near their projections


class DescribedCorners(NamedTuple):
    """The corners of one image."""

    measurements: Array
    descriptors: Array


class Matches(NamedTuple):
    """A pose, and the corners and landmarks that agree with it; none if too few do."""

    pose: Array
    corners: Array
    landmarks: Array


def match_by_projection(
    remote: RemoteSubmap, corners: DescribedCorners, pose: Array, lens: Lens
) -> Matches:
    """Match the landmarks to the corners around where they would appear from a pose."""
    projected, inside = lens.project(transform(invert(pose), remote.positions))
    rows = np.flatnonzero(inside)
    near = lens.camera.project(rays_of(corners.measurements)), projected[rows], _SEARCH_PX
    corner_rows, landmark_rows = match(corners.descriptors, remote.descriptors[rows], rows, near)
    landmark_rows = rows[landmark_rows]
    if len(corner_rows) >= _MIN_INLIERS:
        measurements = corners.measurements[corner_rows].astype(float)
        fitted, errors = refine_pose(
            pose, remote.positions[landmark_rows], measurements, (3.0, 2.0, 1.5)
        )
        inliers = errors < _INLIER_PX
        if inliers.sum() >= max(_MIN_INLIERS, _MIN_INLIER_SHARE * len(corner_rows)):
            return Matches(fitted, corner_rows[inliers], landmark_rows[inliers])
    return Matches(pose, corner_rows[:0], landmark_rows[:0])


def match_by_descriptor(
    remote: RemoteSubmap, corners: DescribedCorners, lens: Lens, seed: int
) -> Matches:
    """Match without a pose: by descriptor and PnP RANSAC, and then by projection."""
    corner_rows, landmark_rows = match(corners.descriptors, remote.descriptors, remote.landmark_ids)
    pose, inliers = solve_pnp_ransac(
        remote.positions[landmark_rows], corners.measurements[corner_rows], lens.focal_px, seed
    )
    if inliers.sum() < _MIN_INLIERS:
        return Matches(pose, corner_rows[:0], landmark_rows[:0])
    return match_by_projection(remote, corners, pose, lens)
