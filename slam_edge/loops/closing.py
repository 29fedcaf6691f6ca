"""Bends a map so that a loop closes, or joins two maps."""

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import invert
from slam_core.optimise.pose_graph import RIGID, SIMILARITY, UPRIGHT, Edges, optimise_pose_graph
from slam_edge.loops.detection import Loop
from slam_edge.mapping.global_map import GlobalMap, Grade

_STRONG_SHARED = 30  # landmarks in common that make an edge of the pose graph
_EDGES_A_KEYFRAME = 3
_LOOP_WEIGHT = 3.0  # against one ordinary edge
_SCALE_WEIGHT = 0.3  # monocular scale drifts more readily than direction
_FREEDOMS = {Grade.SHAPE: SIMILARITY, Grade.METRES: RIGID, Grade.UPRIGHT: UPRIGHT}


def can_merge(world: GlobalMap, one: int, other: int) -> bool:
    """Whether either map could take the other's world."""
    if _awaits_imu(world, one) or _awaits_imu(world, other):
        alike = _awaits_imu(world, one) == _awaits_imu(world, other)
        return alike and world.founder(one) is world.founder(other)
    return _moving_and_staying(world, one, other)[0] not in world.held_maps


def _awaits_imu(world: GlobalMap, map_id: int) -> bool:
    """Its device is yet to turn and scale it, and would take any other's keyframes along."""
    return world.founder(map_id).rig.imu is not None and map_id not in world.upright_maps


def _moving_and_staying(world: GlobalMap, one: int, other: int) -> tuple[int, int]:
    """The world that stays is that of the higher grade, then a saved one, then the older."""
    same_founder = world.founder(one) is world.founder(other)

    def rank(map_id: int) -> tuple[Grade, bool, int]:
        first = int((world.map_ids[: world.keyframe_count] == map_id).argmax())
        return world.grade(map_id), map_id in world.held_maps, -(map_id if same_founder else first)

    return (one, other) if rank(one) < rank(other) else (other, one)


def merge_maps(world: GlobalMap, loop: Loop) -> Array:
    """Move one of the two maps into the world of the other; return the keyframes that moved."""
    own, other = world.map_ids[[loop.keyframe, loop.match]].tolist()
    moving, staying = _moving_and_staying(world, own, other)
    rows = world.keyframes_of(moving)
    world.move(rows, loop.change if moving == own else np.linalg.inv(loop.change))
    for device in world.members(moving):
        moved, there = world.own_keyframes(device, moving), world.own_keyframes(device, staying)
        if len(there):
            world.names[moved] = world.names[there[0]]
        elif device.renames:
            world.names[moved] = device.new_name()
    world.map_ids[rows], world.changed[rows] = staying, True
    world.metric_maps.discard(moving)
    world.upright_maps.discard(moving)
    return rows


def spread_correction(world: GlobalMap, loop: Loop) -> None:
    """Share the loop's drift among all keyframes of its map, by pose-graph optimisation."""
    rows = world.keyframes_of(int(world.map_ids[loop.keyframe]))
    place = np.full(world.keyframe_count, -1)
    place[rows] = np.arange(len(rows))
    moving = rows[~world.held[rows]]
    chain = np.column_stack([moving[:-1], moving[1:]])
    pairs = [*chain[world.owners[moving[:-1]] == world.owners[moving[1:]]].tolist(), *world.ties]
    for row in moving.tolist():
        others, shared = world.covisible(row)
        strong = others[(shared >= _STRONG_SHARED) & (place[others] < place[row] - 1)]
        pairs += [(other, row) for other in strong[:_EDGES_A_KEYFRAME].tolist()]
    first, second = place[np.array([*pairs, (loop.match, loop.keyframe)])].T
    first, second = first[first >= 0], second[first >= 0]
    poses = world.poses[rows]
    relative = invert(poses[first]) @ poses[second]
    relative[-1] = invert(poses[first[-1]]) @ loop.change @ poses[second[-1]]
    distances = np.array([world.scene_distance(row) for row in rows.tolist()])
    edges = Edges(first, second, relative, _weights(distances[first]))
    nodes, _ = optimise_pose_graph(poses, edges, _freedoms(world, rows))
    world.move(moving, (nodes @ invert(poses))[place[moving]])
    world.changed[moving] = True


def _freedoms(world: GlobalMap, rows: Array) -> Array:
    """For each keyframe, what its own sensor does not tell."""
    free = np.zeros((len(rows), 7), dtype=bool)
    for owner in np.unique(world.owners[rows]):
        own = np.flatnonzero(world.owners[rows] == owner)
        free[own[:, None], _FREEDOMS[world.own_grade(rows[own[0]])]] = True
    free[world.held[rows] | (rows == world.root(int(world.map_ids[rows[0]])))] = False
    return free


def _weights(scene_distances: Array) -> Array:
    """A shift counts by the angle that it makes at the scene, like a rotation."""
    diagonal = np.ones((len(scene_distances), 7))
    diagonal[:, :3] /= scene_distances[:, None]
    diagonal[:, 6] = _SCALE_WEIGHT
    diagonal[-1] *= _LOOP_WEIGHT
    return diagonal[:, :, None] * np.eye(7)
