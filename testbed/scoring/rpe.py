"""Relative pose error, defined as `evo_rpe --delta_unit f --all_pairs` defines it."""

import numpy as np

from slam_core.arrays import Array
from testbed.scoring.ate import SAME_FRAME_S, nearest, pair_by_time
from testbed.scoring.trajectory import Trajectory

SPAN_S = 1.0
# Where the frame one span later has no pose, a frame this share of the span beside it stands in.
_SPAN_TOLERANCE = 0.1


def frames_in_span(frame_times_s: Array) -> int:
    """How many frames lie between the two poses of a pair."""
    return max(round(SPAN_S / float(np.median(np.diff(frame_times_s)))), 1)


def rpe(
    estimate: Trajectory, truth: Trajectory, frame_times_s: Array, scale: float = 1.0
) -> float | None:
    """RMS error in metres of the motion over one span, from every frame; None without a pair."""
    ours, theirs = pair_by_time(estimate.times_s, truth.times_s)
    known, frames = nearest(estimate.times_s[ours], frame_times_s, SAME_FRAME_S)
    if len(frames) < 2 or len(frame_times_s) < 2:
        return None
    span = frames_in_span(frame_times_s)
    starts, ends = nearest(
        frames[frames + span <= frames[-1]] + span, frames, _SPAN_TOLERANCE * span
    )
    if not len(starts):
        return None

    def steps(poses: Array) -> Array:
        """Each pair's displacement, as seen from its first pose."""
        moved = poses[ends, :3, 3] - poses[starts, :3, 3]
        return np.einsum("nji,nj->ni", poses[starts, :3, :3], moved)

    errors = scale * steps(estimate.poses[ours[known]]) - steps(truth.poses[theirs[known]])
    return float(np.sqrt(np.mean(np.sum(errors**2, axis=1))))
