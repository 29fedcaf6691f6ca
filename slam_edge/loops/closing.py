"""Bends a map so that a loop closes, or joins two maps."""

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import invert
from slam_core.optimise.pose_graph import RIGID, SIMILARITY, UPRIGHT, Edges, optimise_pose_graph
from slam_edge.loops.detection import Loop
from slam_edge.mapping.global_map import GlobalMap

_STRONG_SHARED = 30  # landmarks in common that make an edge of the pose graph
_EDGES_A_KEYFRAME = 3
_LOOP_WEIGHT = 3.0  # against one ordinary edge
_SCALE_WEIGHT = 0.3  # monocular scale drifts more readily than direction


def merge_maps(world: GlobalMap, loop: Loop) -> None:
    """Move the younger of the two maps into the world of the older."""
    moving, staying = int(world.map_ids[loop.keyframe]), int(world.map_ids[loop.match])
    change = loop.change
    if moving < staying:
        moving, staying, change = staying, moving, np.linalg.inv(change)
    rows = world.keyframes_of(moving)
    world.move(rows, change)
    world.map_ids[rows] = staying


def spread_correction(world: GlobalMap, loop: Loop, earlier_loops: list[tuple[int, int]]) -> None:
    """Share the loop's drift among all keyframes of its map, by pose-graph optimisation."""
    rows = world.keyframes_of(int(world.map_ids[loop.keyframe]))
    place = np.full(world.keyframe_count, -1)
    place[rows] = np.arange(len(rows))
    pairs = [*zip(rows[:-1].tolist(), rows[1:].tolist(), strict=True), *earlier_loops]
    for row in rows.tolist():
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
    freedoms: tuple[int, ...] = SIMILARITY
    if world.is_in_metres(loop.keyframe):
        freedoms = UPRIGHT if world.is_upright(loop.keyframe) else RIGID
    nodes, _ = optimise_pose_graph(poses, edges, freedoms)
    world.move(rows, nodes @ invert(poses))


def _weights(scene_distances: Array) -> Array:
    """A shift counts by the angle that it makes at the scene, like a rotation."""
    diagonal = np.ones((len(scene_distances), 7))
    diagonal[:, :3] /= scene_distances[:, None]
    diagonal[:, 6] = _SCALE_WEIGHT
    diagonal[-1] *= _LOOP_WEIGHT
    return diagonal[:, :, None] * np.eye(7)
