"""Relative pose error, defined as `evo_rpe --delta_unit f --all_pairs` defines it."""

import numpy as np

from slam_core.arrays import Array
from testbed.scoring.ate import SAME_FRAME_S, nearest, pair_by_time
from testbed.scoring.trajectory import Trajectory, in_frame_of

SPAN_S = 1.0
# Where the frame one span later has no pose, a frame this share of the span beside it stands in.
_SPAN_TOLERANCE = 0.1


def rpe(
    estimate: Trajectory, truth: Trajectory, frame_times_s: Array, scale: float = 1.0
) -> float | None:
    """RMS error in metres of the motion over one span, from every frame; None without a pair."""
    ours, theirs = pair_by_time(estimate.times_s, truth.times_s)
    known, frames = nearest(estimate.times_s[ours], frame_times_s, SAME_FRAME_S)
    if len(frames) < 2 or len(frame_times_s) < 2:
        return None
    span = max(round(SPAN_S / float(np.median(np.diff(frame_times_s)))), 1)  # in frames
    starts, ends = nearest(
        frames[frames + span <= frames[-1]] + span, frames, _SPAN_TOLERANCE * span
    )
    if not len(starts):
        return None
    poses, true = estimate.poses[ours[known]], truth.poses[theirs[known]]
    errors = scale * in_frame_of(poses[starts], poses[ends]) - in_frame_of(true[starts], true[ends])
    return float(np.sqrt(np.mean(np.sum(errors**2, axis=1))))
