"""Tells the keyframes that add nothing to the map, so that it stops growing in a known place."""

import numpy as np

from slam_core.geometry import rotation_angle
from slam_core.map import Map

# Even so, one keyframe is kept this often: the IMU's links and the corrections need a chain.
_MAX_GAP_S = 1.5
_MIN_LANDMARKS = 150  # with fewer, tracking needs the new ones that the keyframe brings
_MIN_SHARED_SHARE = 0.5
# How near another keyframe must be, as (distance over the scene's distance, radians). Keyframes
# of the same pass lay down the baseline for new landmarks, so they must be much nearer.
_SAME_PASS = (0.01, 0.03)
_EARLIER_PASS = (0.08, 0.25)
_PASS_S = 3.0


def is_redundant(slam_map: Map, keyframe: int, previous: int, wideness: float) -> bool:
    """Whether another keyframe shows the same landmarks from nearly the same pose."""
    time_s, landmarks = slam_map.times_s[keyframe], len(slam_map.seen_by(keyframe))
    if time_s - slam_map.times_s[previous] > _MAX_GAP_S or landmarks < _MIN_LANDMARKS:
        return False
    others, shared = slam_map.covisible(keyframe)
    others = others[shared >= _MIN_SHARED_SHARE * landmarks]
    pose, poses = slam_map.poses[keyframe], slam_map.poses[others]
    parallax = np.linalg.norm(poses[:, :3, 3] - pose[:3, 3], axis=1) / slam_map.scene_distance(
        keyframe
    )
    apart = np.column_stack([parallax, rotation_angle(pose[:3, :3].T @ poses[:, :3, :3])])
    earlier = time_s - slam_map.times_s[others] > _PASS_S
    return bool(
        (apart / wideness < np.where(earlier[:, None], _EARLIER_PASS, _SAME_PASS)).all(axis=1).any()
    )
