"""Moves a trajectory with its keyframes, after whoever tracked it has gone."""

import numpy as np

from slam_core.arrays import Array
from testbed.scoring.ate import SAME_FRAME_S, nearest
from testbed.scoring.trajectory import Trajectory, make_poses

_SCALE_STEPS = 4  # a keyframe's change of scale comes from this many steps on either side
_LEAST_STEPS = 0.1  # and from this much of a mean step, which decides where the path rests


def moved_with(frames: Trajectory, keyframes: Trajectory, with_scale: bool) -> Trajectory:
    """Each frame where the keyframes before and after it put it. Keyframes are among the frames.

    With none of them there, they are of another map, and nothing moves.
    """
    known, rows = nearest(keyframes.times_s, frames.times_s, SAME_FRAME_S)
    if not len(known):
        return frames
    old, new = frames.poses[rows], keyframes.poses[known]
    turns = new[:, :3, :3] @ old[:, :3, :3].mT
    scales = _scales(old[:, :3, 3], new[:, :3, 3]) if with_scale else np.ones(len(rows))

    def placed_by(leaders: Array) -> Array:
        offsets = scales[leaders, None] * (frames.positions - old[leaders, :3, 3])
        return new[leaders, :3, 3] + np.einsum("nij,nj->ni", turns[leaders], offsets)

    between = np.interp(frames.times_s, frames.times_s[rows], np.arange(len(rows)))
    before, after = np.floor(between).astype(int), np.ceil(between).astype(int)
    share = (between - before)[:, None]
    positions = (1 - share) * placed_by(before) + share * placed_by(after)
    rotations = turns[between.round().astype(int)] @ frames.poses[:, :3, :3]
    return Trajectory(frames.times_s, make_poses(rotations, positions))


def _scales(old: Array, new: Array) -> Array:
    """By how much the path grew around each position."""
    rows = np.arange(len(old))
    first, last = (np.clip(rows + way * _SCALE_STEPS, 0, len(old) - 1) for way in (-1, 1))
    lengths = []
    for positions in (old, new):
        along = np.append(0, np.linalg.norm(np.diff(positions, axis=0), axis=1).cumsum())
        lengths.append(along[last] - along[first] + _LEAST_STEPS * along[-1] / len(along))
    return np.divide(lengths[1], lengths[0], out=np.ones(len(old)), where=lengths[0] > 0)
