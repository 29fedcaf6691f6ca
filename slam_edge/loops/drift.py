"""Whether drift, or two separate worlds, can explain where a keyframe was found."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from slam_core.arrays import Array
from slam_core.geometry import make_pose, rotation_angle, similarity_between, yaw_only
from slam_edge.mapping.global_map import GlobalMap, Grade

# Drift that is believable within one map.
_MAX_DRIFT_ANGLE = 0.5
_MAX_DRIFT_SHARE = 0.25  # of the way travelled
_MAX_TILT = 0.08  # between two gravity-aligned maps or stretches
_MAX_SCALE_ERROR = 0.25  # between two that are in metres


def believable_change(
    slam_map: GlobalMap, keyframe: int, match: int, pose: Array, scale: float
) -> Array | None:
    """The change of world that puts the keyframe at `pose`, as far as its sensors leave free."""
    before, maps = slam_map.poses[keyframe], slam_map.map_ids[[keyframe, match]].tolist()
    turn = pose[:3, :3] @ before[:3, :3].T
    if maps[0] == maps[1]:
        grade = min(slam_map.own_grade(keyframe), slam_map.own_grade(match))
        allowed = _MAX_DRIFT_SHARE * _way_between(slam_map, keyframe, match)
        allowed += 0.1 * slam_map.scene_distance(keyframe)
        drift = np.linalg.norm(pose[:3, 3] - before[:3, 3])
        if drift > allowed or rotation_angle(turn) > _MAX_DRIFT_ANGLE:
            return None
    else:
        grade = min(map(slam_map.grade, maps))
    if grade == Grade.SHAPE:
        return similarity_between(before, pose, scale)
    if abs(np.log(scale)) > _MAX_SCALE_ERROR:
        return None
    if grade == Grade.METRES:
        return similarity_between(before, pose)
    heading = yaw_only(turn)
    if rotation_angle(heading.T @ turn) > _MAX_TILT:
        return None
    return similarity_between(before, make_pose(heading @ before[:3, :3], pose[:3, 3]))


def _way_between(slam_map: GlobalMap, keyframe: int, match: int) -> float:
    """Along a device's path; between two devices, by the shortest way over their ties.

    A saved map does not bend, so no way within it counts.
    """
    rows = slam_map.keyframes_of(int(slam_map.map_ids[keyframe]))
    pairs = np.column_stack([rows[:-1], rows[1:]])
    pairs = pairs[slam_map.owners[rows[:-1]] == slam_map.owners[rows[1:]]]
    if slam_map.owners[keyframe] != slam_map.owners[match]:
        ties = np.array(slam_map.ties, dtype=np.int64).reshape(-1, 2)
        pairs = np.unique(np.vstack([pairs, ties]), axis=0)
    first, second = pairs.T.astype(np.int32)
    lengths = np.linalg.norm(slam_map.poses[first, :3, 3] - slam_map.poses[second, :3, 3], axis=1)
    lengths[slam_map.held[first] & slam_map.held[second]] = 0.0
    graph = sparse.csr_matrix((lengths + 1e-12, (first, second)), (slam_map.keyframe_count,) * 2)
    return float(dijkstra(graph, directed=False, indices=keyframe)[match])
