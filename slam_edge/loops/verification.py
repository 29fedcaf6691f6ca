"""Checks by geometry that a keyframe sees the landmarks of another place."""

from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import invert, move_poses, similarity_between, transform
from slam_core.matching import MATCH_PX, match
from slam_core.optimise.pose import refine_pose
from slam_core.ransac import locate_camera
from slam_core.sensors.lens import pixel_errors
from slam_edge.mapping.global_map import GlobalMap

_NEIGHBOURS = 6
_MIN_RANSAC_INLIERS = 15
_MIN_INLIERS = 35
MIN_INLIER_SHARE = 0.5  # of the matches found near their projections
_MIN_CELLS = 5  # of a 4x4 grid that hold inliers: one repeated object is not a place
_MIN_DEPTH_PAIRS = 12
_MAX_DEPTH_SPREAD = 0.12  # median deviation of the logarithm of the depth ratios
_SEARCH_PX = 6.0
_MIN_WITNESS_MATCHES = 15  # that a second keyframe must find under the same correction


class Sighting(NamedTuple):
    """Where a keyframe stands among the landmarks of another place."""

    pose: Array
    scale: float  # how much larger that place is than the keyframe's own landmarks make it
    duplicates: Array
    shift_px: float


class Fit(NamedTuple):
    """A pose, and the matches that agree with it."""

    pose: Array
    seen: Array
    landmarks: Array
    errors_px: Array
    share: float  # of all matches


def verify(
    slam_map: GlobalMap, keyframe: int, candidate: int, eligible: Array, seed: int
) -> Sighting | None:
    """The keyframe as seen from around `candidate`, if it passes every check."""
    neighbours = slam_map.covisible(candidate)[0]
    place = np.concatenate([[candidate], neighbours[eligible[neighbours]][:_NEIGHBOURS]])
    seen, known = slam_map.described_in(keyframe, located=False), slam_map.described_in(place)
    known = known[~np.isin(slam_map.observed[known], slam_map.observed[slam_map.slots(keyframe)])]
    here, there = match(
        slam_map.descriptors[seen], slam_map.descriptors[known], slam_map.observed[known]
    )
    points, lens = slam_map.positions[slam_map.observed[known[there]]], slam_map.lens_at(keyframe)
    pose, inliers = locate_camera(points, slam_map.measurements[seen[here]], lens.focal_px, seed)
    if inliers.sum() < _MIN_RANSAC_INLIERS:
        return None
    pose, here, there, _, share = fit_near(slam_map, keyframe, known, pose)
    if len(here) < _MIN_INLIERS or share < MIN_INLIER_SHARE:
        return None
    points = slam_map.positions[there]
    scale = _scale(slam_map, here, np.linalg.norm(points - pose[:3, 3], axis=1))
    if scale is None or _cells_covered(slam_map, keyframe, here) < _MIN_CELLS:
        return None
    change = similarity_between(slam_map.poses[keyframe], pose, scale)
    witnessed = _witnesses(slam_map, keyframe, known, change)
    if not witnessed:
        return None
    duplicates = np.vstack([np.column_stack([slam_map.observed[here], there]), *witnessed])
    for side in (0, 1):
        duplicates = duplicates[np.sort(np.unique(duplicates[:, side], return_index=True)[1])]
    unmoved = transform(invert(slam_map.poses[keyframe]), points)
    shift_px = float(np.median(pixel_errors(unmoved, slam_map.measurements[here])))
    return Sighting(pose, scale, duplicates, shift_px)


def fit_near(slam_map: GlobalMap, keyframe: int, known: Array, pose: Array) -> Fit:
    """Fit a keyframe to the landmarks of the observations `known`, from a pose that is close."""
    here, there = _match_by_projection(slam_map, keyframe, known, pose)
    points, measurements = slam_map.positions[there], slam_map.measurements[here].astype(float)
    pose, errors = refine_pose(pose, points, measurements, (3.0, 2.0, 1.5))
    good = errors < MATCH_PX
    return Fit(pose, here[good], there[good], errors[good], good.sum() / max(len(good), 1))


def _match_by_projection(
    slam_map: GlobalMap, keyframe: int, known: Array, pose: Array
) -> tuple[Array, Array]:
    """Observations of the keyframe, and the landmarks of `known` that they match from `pose`."""
    seen = slam_map.described_in(keyframe, located=False)
    points = transform(invert(pose), slam_map.positions[slam_map.observed[known]])
    projected, inside = slam_map.lens_at(keyframe).project(points)
    known = known[inside]
    near = slam_map.pixels(keyframe, seen), projected[inside], _SEARCH_PX
    labels = slam_map.observed[known]
    here, there = match(slam_map.descriptors[seen], slam_map.descriptors[known], labels, near)
    return seen[here], labels[there]


def _scale(slam_map: GlobalMap, seen: Array, distances: Array) -> float | None:
    located = slam_map.located[slam_map.observed[seen]]
    if located.sum() < _MIN_DEPTH_PAIRS:
        return None
    ratios = np.log(distances[located] / slam_map.distances(seen[located]))
    middle = np.median(ratios)
    return float(np.exp(middle)) if np.median(abs(ratios - middle)) < _MAX_DEPTH_SPREAD else None


def _cells_covered(slam_map: GlobalMap, keyframe: int, seen: Array) -> int:
    camera = slam_map.lens_at(keyframe).camera
    cells = np.floor(4 * slam_map.pixels(keyframe, seen) / (camera.width, camera.height))
    return len(np.unique(cells @ (1, 4)))


def _witnesses(slam_map: GlobalMap, keyframe: int, known: Array, change: Array) -> list[Array]:
    """The duplicate landmarks that each of the device's keyframes nearby finds under `change`."""
    found, neighbours = [], slam_map.covisible(keyframe)[0]
    neighbours = neighbours[slam_map.owners[neighbours] == slam_map.owners[keyframe]]
    for neighbour in neighbours[:_NEIGHBOURS].tolist():
        pose = move_poses(change, slam_map.poses[neighbour])
        here, there = _match_by_projection(slam_map, neighbour, known, pose)
        points = transform(invert(pose), slam_map.positions[there])
        agreeing = pixel_errors(points, slam_map.measurements[here]) < MATCH_PX
        if agreeing.sum() >= _MIN_WITNESS_MATCHES:
            found.append(np.column_stack([slam_map.observed[here], there])[agreeing])
    return found
