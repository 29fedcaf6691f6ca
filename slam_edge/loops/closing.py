"""Loop correction by pose-graph optimisation, and map merging."""

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import invert
from slam_core.optimise.pose_graph import (
    GRAVITY_ALIGNED,
    RIGID,
    SIMILARITY,
    Edges,
    optimise_pose_graph,
)
from slam_edge.loops.detection import Loop
from slam_edge.mapping.global_map import GlobalMap, Observability
from slam_edge.mapping.precedence import monocular_keyframes

_STRONG_SHARED = 30  # landmarks in common that make an edge of the pose graph
_EDGES_A_KEYFRAME = 3
_LOOP_WEIGHT = 3.0  # against one ordinary edge
_SCALE_WEIGHT = 0.3  # monocular scale drifts more readily than direction
_FREEDOMS = {
    Observability.UP_TO_SCALE: SIMILARITY,
    Observability.METRIC: RIGID,
    Observability.GRAVITY_ALIGNED: GRAVITY_ALIGNED,
}


def can_merge(slam_map: GlobalMap, one: int, other: int) -> bool:
    """Whether one of two maps may be moved into the other's frame."""
    if _awaits_imu(slam_map, one) or _awaits_imu(slam_map, other):
        alike = _awaits_imu(slam_map, one) == _awaits_imu(slam_map, other)
        return alike and slam_map.founder(one) is slam_map.founder(other)
    return _moving_and_staying(slam_map, one, other)[0] not in slam_map.frozen_maps


def _awaits_imu(slam_map: GlobalMap, map_id: int) -> bool:
    """Whether IMU initialisation is yet to move a map, and would take others' keyframes along."""
    return (
        slam_map.founder(map_id).rig.imu is not None and map_id not in slam_map.gravity_aligned_maps
    )


def _moving_and_staying(slam_map: GlobalMap, one: int, other: int) -> tuple[int, int]:
    """The map that a merge moves, and the one that stays: the more observable, frozen or older."""
    same_founder = slam_map.founder(one) is slam_map.founder(other)

    def rank(map_id: int) -> tuple[Observability, bool, int]:
        first = int((slam_map.map_ids[: slam_map.keyframe_count] == map_id).argmax())
        return (
            slam_map.observability(map_id),
            map_id in slam_map.frozen_maps,
            -(map_id if same_founder else first),
        )

    return (one, other) if rank(one) < rank(other) else (other, one)


def merge_maps(slam_map: GlobalMap, loop: Loop) -> Array:
    """Move one of a loop's two maps into the other's frame; return the keyframes that moved."""
    own, other = slam_map.map_ids[[loop.keyframe, loop.match]].tolist()
    moving, staying = _moving_and_staying(slam_map, own, other)
    rows = slam_map.keyframes_of(moving)
    slam_map.move(rows, loop.change if moving == own else np.linalg.inv(loop.change))
    for device in slam_map.members(moving):
        moved = slam_map.own_keyframes(device, moving)
        there = slam_map.own_keyframes(device, staying)
        if len(there):
            slam_map.device_map_ids[moved] = slam_map.device_map_ids[there[0]]
        elif device.renames:
            slam_map.device_map_ids[moved] = device.new_map_id()
    slam_map.map_ids[rows], slam_map.changed[rows] = staying, True
    slam_map.metric_maps.discard(moving)
    slam_map.gravity_aligned_maps.discard(moving)
    return rows


def correct_loop(slam_map: GlobalMap, loop: Loop) -> None:
    """Share the loop's drift among all keyframes of its map, by pose-graph optimisation."""
    rows = slam_map.keyframes_of(int(slam_map.map_ids[loop.keyframe]))
    place = np.full(slam_map.keyframe_count, -1)
    place[rows] = np.arange(len(rows))
    is_fixed, monocular = slam_map.frozen[rows], monocular_keyframes(slam_map)
    if monocular[[loop.keyframe, loop.match]].any():  # then the drift is taken to be theirs
        is_fixed = ~monocular[rows]
    moving = rows[~is_fixed]
    chain = np.column_stack([moving[:-1], moving[1:]])
    pairs = [
        *chain[slam_map.owners[moving[:-1]] == slam_map.owners[moving[1:]]].tolist(),
        *slam_map.loop_edges,
    ]
    for row in moving.tolist():
        others, shared = slam_map.covisible(row)
        strong = others[(shared >= _STRONG_SHARED) & (place[others] < place[row] - 1)]
        pairs += [(other, row) for other in strong[:_EDGES_A_KEYFRAME].tolist()]
    first, second = place[np.array([*pairs, (loop.match, loop.keyframe)])].T
    first, second = first[first >= 0], second[first >= 0]
    poses = slam_map.poses[rows]
    relative = invert(poses[first]) @ poses[second]
    relative[-1] = invert(poses[first[-1]]) @ loop.change @ poses[second[-1]]
    distances = np.array([slam_map.scene_distance(row) for row in rows.tolist()])
    edges = Edges(first, second, relative, _weights(distances[first]))
    nodes, _ = optimise_pose_graph(poses, edges, _freedoms(slam_map, rows) & ~is_fixed[:, None])
    slam_map.move(moving, (nodes @ invert(poses))[place[moving]])
    slam_map.changed[moving] = True


def _freedoms(slam_map: GlobalMap, rows: Array) -> Array:
    """For each keyframe, the degrees of freedom of Sim(3) that its sensor does not observe."""
    free = np.zeros((len(rows), 7), dtype=bool)
    for owner in np.unique(slam_map.owners[rows]):
        own = np.flatnonzero(slam_map.owners[rows] == owner)
        free[own[:, None], _FREEDOMS[slam_map.own_observability(rows[own[0]])]] = True
    origin = slam_map.origin_keyframe(int(slam_map.map_ids[rows[0]]))
    free[rows == origin] = False
    return free


def _weights(scene_distances: Array) -> Array:
    """Each edge's weights. A translation counts by the angle that it makes at the scene."""
    diagonal = np.ones((len(scene_distances), 7))
    diagonal[:, :3] /= scene_distances[:, None]
    diagonal[:, 6] = _SCALE_WEIGHT
    diagonal[-1] *= _LOOP_WEIGHT
    return diagonal[:, :, None] * np.eye(7)
