"""Decides whether a keyframe shows a place that the map knows under other landmarks."""

from dataclasses import dataclass

import numpy as np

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
from slam_core.ransac import locate_camera
from slam_core.sensors.lens import pixel_errors, rays_of
from slam_edge.loops.places import PlaceIndex
from slam_edge.mapping.global_map import GlobalMap

_MIN_SHARED = 10  # with this many landmarks in common, two keyframes are already tied
_MIN_VOTES = 8
_CANDIDATES = 2
_NEIGHBOURS = 6
_MIN_RANSAC_INLIERS = 15
_MIN_INLIERS = 35
_MIN_INLIER_SHARE = 0.5  # of the matches found near their projections
_MIN_CELLS = 5  # of a 4x4 grid that hold inliers: one repeated object is not a place
_MIN_DEPTH_PAIRS = 12
_MAX_DEPTH_SPREAD = 0.12  # median deviation of the logarithm of the depth ratios
_SEARCH_PX = 6.0
_MIN_WITNESS_MATCHES = 15  # that a second keyframe must find under the same correction
# Drift that is believable within one map.
_MAX_DRIFT_ANGLE = 0.5
_MAX_DRIFT_SHARE = 0.25  # of the way travelled
_MAX_TILT = 0.08  # between two upright maps or stretches
_MAX_SCALE_ERROR = 0.25  # between two that are in metres


@dataclass(frozen=True)
class Loop:
    """`keyframe` stands near `match`, once its surroundings are moved by `change`."""

    keyframe: int
    match: int
    change: Array
    duplicates: Array  # (n, 2) pairs of landmarks: near the keyframe, and near the match
    shift_px: float  # how far the correction moves the matched landmarks in the image


def detect_loop(world: GlobalMap, places: PlaceIndex, keyframe: int, seed: int) -> Loop | None:
    """The loop that this keyframe closes, if one passes every check."""
    others, shared = world.covisible(keyframe)
    eligible = np.ones(world.keyframe_count, dtype=bool)
    eligible[keyframe] = eligible[others[shared >= _MIN_SHARED]] = False
    seen = world.described_in(keyframe, located=False)
    votes = places.votes(world.descriptors[seen], eligible)
    # A place's votes spread over the keyframes that follow each other there.
    order = world.in_time_order(np.arange(world.keyframe_count))
    pooled = np.convolve(votes[order], np.ones(5), "full")[2:-2] * (votes[order] > 0)
    for _ in range(_CANDIDATES):
        best = int((pooled + 0.5 * votes[order]).argmax())
        if pooled[best] < _MIN_VOTES:
            break
        loop = _verify(world, keyframe, seen, int(order[best]), eligible, seed)
        if loop is not None:
            return loop
        pooled[max(best - 4, 0) : best + 5] = -np.inf
    return None


def _verify(
    world: GlobalMap, keyframe: int, seen: Array, candidate: int, eligible: Array, seed: int
) -> Loop | None:
    neighbours = world.covisible(candidate)[0]
    place = np.concatenate([[candidate], neighbours[eligible[neighbours]][:_NEIGHBOURS]])
    known = world.described_in(place)
    known = known[~np.isin(world.observed[known], world.observed[world.slots(keyframe)])]
    here, there = match(world.descriptors[seen], world.descriptors[known], world.observed[known])
    points = world.positions[world.observed[known[there]]]
    pose, inliers = locate_camera(points, world.measurements[seen[here]], world.lens.focal_px, seed)
    if inliers.sum() < _MIN_RANSAC_INLIERS:
        return None
    here, there = _match_by_projection(world, seen, known, pose)
    points, measurements = world.positions[there], world.measurements[here].astype(float)
    pose, errors = refine_pose(pose, points, measurements, (3.0, 2.0, 1.5))
    inliers = errors < MATCH_PX
    if inliers.sum() < _MIN_INLIERS or inliers.mean() < _MIN_INLIER_SHARE:
        return None
    here, there, points = here[inliers], there[inliers], points[inliers]
    scale = _scale(world, here, np.linalg.norm(points - pose[:3, 3], axis=1))
    if scale is None or _cells_covered(world, here) < _MIN_CELLS:
        return None
    change = _believable(world, keyframe, candidate, pose, scale)
    if change is None:
        return None
    exact = similarity_between(world.poses[keyframe], pose, scale)
    witnessed = _witnesses(world, keyframe, known, exact)
    if not witnessed:
        return None
    duplicates = np.vstack([np.column_stack([world.observed[here], there]), *witnessed])
    for side in (0, 1):
        duplicates = duplicates[np.sort(np.unique(duplicates[:, side], return_index=True)[1])]
    unmoved = transform(invert(world.poses[keyframe]), points)
    shift_px = float(np.median(pixel_errors(unmoved, world.measurements[here])))
    return Loop(keyframe, candidate, change, duplicates, shift_px)


def _pixels(world: GlobalMap, seen: Array) -> Array:
    return world.lens.camera.project(rays_of(world.measurements[seen]))


def _match_by_projection(
    world: GlobalMap, seen: Array, known: Array, pose: Array
) -> tuple[Array, Array]:
    """Observations among `seen`, and the landmarks of `known` that they match from `pose`."""
    points = transform(invert(pose), world.positions[world.observed[known]])
    projected, inside = world.lens.project(points)
    known = known[inside]
    near = _pixels(world, seen), projected[inside], _SEARCH_PX
    labels = world.observed[known]
    here, there = match(world.descriptors[seen], world.descriptors[known], labels, near)
    return seen[here], labels[there]


def _scale(world: GlobalMap, seen: Array, distances: Array) -> float | None:
    """How much larger the known place is than the keyframe's own landmarks make it."""
    located = world.located[world.observed[seen]]
    if located.sum() < _MIN_DEPTH_PAIRS:
        return None
    ratios = np.log(distances[located] / world.distances(seen[located]))
    middle = np.median(ratios)
    return float(np.exp(middle)) if np.median(abs(ratios - middle)) < _MAX_DEPTH_SPREAD else None


def _cells_covered(world: GlobalMap, seen: Array) -> int:
    camera = world.lens.camera
    cells = np.floor(4 * _pixels(world, seen) / (camera.width, camera.height))
    return len(np.unique(cells @ (1, 4)))


def _believable(
    world: GlobalMap, keyframe: int, candidate: int, pose: Array, scale: float
) -> Array | None:
    """The change of world that the match asks for, unless drift cannot explain it."""
    before = world.poses[keyframe]
    turn = pose[:3, :3] @ before[:3, :3].T
    if world.is_upright(keyframe) != world.is_upright(candidate):
        return None
    if world.map_ids[keyframe] == world.map_ids[candidate]:
        rows = world.keyframes_of(int(world.map_ids[keyframe]))
        first, last = np.flatnonzero((rows == keyframe) | (rows == candidate))
        steps = np.diff(world.poses[rows[first : last + 1], :3, 3], axis=0)
        allowed = _MAX_DRIFT_SHARE * np.linalg.norm(steps, axis=1).sum()
        allowed += 0.1 * world.scene_distance(keyframe)
        drift = np.linalg.norm(pose[:3, 3] - before[:3, 3])
        if drift > allowed or rotation_angle(turn) > _MAX_DRIFT_ANGLE:
            return None
    if not world.is_in_metres(keyframe):
        return similarity_between(before, pose, scale)
    if abs(np.log(scale)) > _MAX_SCALE_ERROR:
        return None
    if not world.is_upright(keyframe):
        return similarity_between(before, pose)
    heading = yaw_only(turn)
    if rotation_angle(heading.T @ turn) > _MAX_TILT:
        return None
    return similarity_between(before, make_pose(heading @ before[:3, :3], pose[:3, 3]))


def _witnesses(world: GlobalMap, keyframe: int, known: Array, change: Array) -> list[Array]:
    """The duplicate landmarks that each neighbour of the keyframe finds under `change`."""
    found = []
    for neighbour in world.covisible(keyframe)[0][:_NEIGHBOURS].tolist():
        pose = move_poses(change, world.poses[neighbour])
        seen = world.described_in(neighbour, located=False)
        here, there = _match_by_projection(world, seen, known, pose)
        points = transform(invert(pose), world.positions[there])
        agreeing = pixel_errors(points, world.measurements[here]) < MATCH_PX
        if agreeing.sum() >= _MIN_WITNESS_MATCHES:
            found.append(np.column_stack([world.observed[here], there])[agreeing])
    return found
