"""Geometric verification of a loop candidate, and whether drift can explain its correction."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from slam_core.arrays import Array
from slam_core.geometry import (
    invert,
    make_pose,
    move_poses,
    rotation_angle,
    similarity_between,
    transform,
    yaw_only,
)
from slam_core.matching import MATCH_PX, match
from slam_core.optimise.pose import refine_pose
from slam_core.ransac import solve_pnp_ransac
from slam_core.sensors.lens import pixel_errors
from slam_edge.mapping.global_map import GlobalMap, Observability

_NEIGHBOURS = 6
_MIN_RANSAC_INLIERS = 15
_MIN_INLIERS = 35
MIN_INLIER_SHARE = 0.5  # of the matches found near their projections
_MIN_CELLS = 5  # of a 4x4 grid that hold inliers: one repeated object is not a place
_MIN_DEPTH_PAIRS = 12
_MAX_DEPTH_SPREAD = 0.12  # median deviation of the logarithm of the depth ratios
_SEARCH_PX = 6.0
_MIN_SUPPORTING_MATCHES = 15  # that a second keyframe must find under the same correction

# Drift that is plausible within one map.
_MAX_DRIFT_ANGLE = 0.5
_MAX_DRIFT_SHARE = 0.25  # of the distance travelled
_MAX_TILT = 0.08  # between two gravity-aligned maps or parts of one
_MAX_SCALE_ERROR = 0.25  # between two that are in metres


class VerifiedPose(NamedTuple):
    """A keyframe's pose among the landmarks of a loop candidate."""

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
) -> VerifiedPose | None:
    """The keyframe's pose among the landmarks around `candidate`, if it passes every check."""
    neighbours = slam_map.covisible(candidate)[0]
    place = np.concatenate([[candidate], neighbours[eligible[neighbours]][:_NEIGHBOURS]])
    seen, known = slam_map.described_in(keyframe, located=False), slam_map.described_in(place)
    own = slam_map.observed[slam_map.observation_range(keyframe)]
    known = known[~np.isin(slam_map.observed[known], own)]
    here, there = match(
        slam_map.descriptors[seen], slam_map.descriptors[known], slam_map.observed[known]
    )
    points, lens = slam_map.positions[slam_map.observed[known[there]]], slam_map.lens_at(keyframe)
    pose, inliers = solve_pnp_ransac(points, slam_map.measurements[seen[here]], lens.focal_px, seed)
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
    supporting = _supporting_matches(slam_map, keyframe, known, change)
    if not supporting:
        return None
    duplicates = np.vstack([np.column_stack([slam_map.observed[here], there]), *supporting])
    for side in (0, 1):
        duplicates = duplicates[np.sort(np.unique(duplicates[:, side], return_index=True)[1])]
    unmoved = transform(invert(slam_map.poses[keyframe]), points)
    shift_px = float(np.median(pixel_errors(unmoved, slam_map.measurements[here])))
    return VerifiedPose(pose, scale, duplicates, shift_px)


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


def _supporting_matches(
    slam_map: GlobalMap, keyframe: int, known: Array, change: Array
) -> list[Array]:
    """The duplicate landmarks that each of the device's keyframes nearby finds under `change`."""
    found, neighbours = [], slam_map.covisible(keyframe)[0]
    neighbours = neighbours[slam_map.owners[neighbours] == slam_map.owners[keyframe]]
    for neighbour in neighbours[:_NEIGHBOURS].tolist():
        pose = move_poses(change, slam_map.poses[neighbour])
        here, there = _match_by_projection(slam_map, neighbour, known, pose)
        points = transform(invert(pose), slam_map.positions[there])
        agreeing = pixel_errors(points, slam_map.measurements[here]) < MATCH_PX
        if agreeing.sum() >= _MIN_SUPPORTING_MATCHES:
            found.append(np.column_stack([slam_map.observed[here], there])[agreeing])
    return found


def plausible_correction(
    slam_map: GlobalMap, keyframe: int, match: int, verified: VerifiedPose
) -> Array | None:
    """The similarity that gives a keyframe its verified pose, within what is unobservable.

    None if neither drift nor two separate world frames can explain it.
    """
    pose, scale = verified.pose, verified.scale
    before, maps = slam_map.poses[keyframe], slam_map.map_ids[[keyframe, match]].tolist()
    rotation = pose[:3, :3] @ before[:3, :3].T
    if maps[0] == maps[1]:
        observability = min(slam_map.own_observability(keyframe), slam_map.own_observability(match))
        allowed = _MAX_DRIFT_SHARE * _path_length(slam_map, keyframe, match)
        allowed += 0.1 * slam_map.scene_distance(keyframe)
        drift = np.linalg.norm(pose[:3, 3] - before[:3, 3])
        if drift > allowed or rotation_angle(rotation) > _MAX_DRIFT_ANGLE:
            return None
    else:
        observability = min(map(slam_map.observability, maps))
    if observability == Observability.UP_TO_SCALE:
        return similarity_between(before, pose, scale)
    if abs(np.log(scale)) > _MAX_SCALE_ERROR:
        return None
    if observability == Observability.METRIC:
        return similarity_between(before, pose)
    heading = yaw_only(rotation)
    if rotation_angle(heading.T @ rotation) > _MAX_TILT:
        return None
    return similarity_between(before, make_pose(heading @ before[:3, :3], pose[:3, 3]))


def _path_length(slam_map: GlobalMap, keyframe: int, match: int) -> float:
    """The distance along a device's path; between two devices, the shortest over loop edges.

    A frozen map cannot drift, so no distance within it counts.
    """
    rows = slam_map.keyframes_of(int(slam_map.map_ids[keyframe]))
    pairs = np.column_stack([rows[:-1], rows[1:]])
    pairs = pairs[slam_map.owners[rows[:-1]] == slam_map.owners[rows[1:]]]
    if slam_map.owners[keyframe] != slam_map.owners[match]:
        loop_edges = np.array(slam_map.loop_edges, dtype=np.int64).reshape(-1, 2)
        pairs = np.unique(np.vstack([pairs, loop_edges]), axis=0)
    first, second = pairs.T.astype(np.int32)
    lengths = np.linalg.norm(slam_map.poses[first, :3, 3] - slam_map.poses[second, :3, 3], axis=1)
    lengths[slam_map.frozen[first] & slam_map.frozen[second]] = 0.0
    graph = sparse.csr_matrix((lengths + 1e-12, (first, second)), (slam_map.keyframe_count,) * 2)
    return float(dijkstra(graph, directed=False, indices=keyframe)[match])
