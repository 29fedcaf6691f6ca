"""Finds the edge's landmarks among a frame's corners.

Templates never travel, so it goes by descriptors. A corner that matches keeps its own template,
and takes the landmark's position.
"""

from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import invert, transform
from slam_core.matching import match
from slam_core.optimise.pose import refine_pose
from slam_core.ransac import locate_camera
from slam_core.sensors.lens import Lens, rays_of
from slam_device.handover import RemoteSubmap

_SEARCH_PX = 8.0
_INLIER_PX = 2.0
_MIN_INLIERS = 15
_MIN_INLIER_SHARE = 0.5  # of the matches found near their projections


class Described(NamedTuple):
    """The corners of one image."""

    measurements: Array
    descriptors: Array


class Matches(NamedTuple):
    """A pose, and the corners and landmarks that agree with it; none if too few do."""

    pose: Array
    corners: Array
    landmarks: Array


def match_near(remote: RemoteSubmap, corners: Described, pose: Array, lens: Lens) -> Matches:
    """Match the landmarks to the corners around where they would appear from a pose."""
    projected, inside = lens.project(transform(invert(pose), remote.positions))
    rows = np.flatnonzero(inside)
    near = lens.camera.project(rays_of(corners.measurements)), projected[rows], _SEARCH_PX
    here, there = match(corners.descriptors, remote.descriptors[rows], rows, near)
    there = rows[there]
    if len(here) >= _MIN_INLIERS:
        measurements = corners.measurements[here].astype(float)
        fitted, errors = refine_pose(pose, remote.positions[there], measurements, (3.0, 2.0, 1.5))
        inliers = errors < _INLIER_PX
        if inliers.sum() >= max(_MIN_INLIERS, _MIN_INLIER_SHARE * len(here)):
            return Matches(fitted, here[inliers], there[inliers])
    return Matches(pose, here[:0], there[:0])


def match_anywhere(remote: RemoteSubmap, corners: Described, lens: Lens, seed: int) -> Matches:
    """The same for a frame whose pose is not known at all."""
    here, there = match(corners.descriptors, remote.descriptors, remote.landmark_ids)
    pose, inliers = locate_camera(
        remote.positions[there], corners.measurements[here], lens.focal_px, seed
    )
    if inliers.sum() < _MIN_INLIERS:
        return Matches(pose, here[:0], there[:0])
    return match_near(remote, corners, pose, lens)
