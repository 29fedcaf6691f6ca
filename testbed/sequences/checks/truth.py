"""Adds the ground truth: in the frame that is scored, and checked against the frames."""

from functools import partial

import numpy as np

from slam_core.sensors.rig import Rig
from testbed.scoring.ate import MAX_TIME_DIFFERENCE_S, pair_by_time
from testbed.scoring.trajectory import Trajectory
from testbed.sequences.checks.flow import FramePair, pairs_with_truth
from testbed.sequences.recording import Recording
from testbed.sequences.sequence import Sequence

_MIN_SHARE = 0.9  # of the frames; with less, the ATE says little about the rest
_MIN_PAIRS = 5
_MATCH_PX = 1.5  # the median distance of tracked corners from their epipolar lines
_CLEARLY_BETTER = 0.4
_NOISE_PX = 0.05  # a camera at rest fits every candidate


def add_truth(sequence: Sequence, recording: Recording, of_body: bool) -> Trajectory | None:
    """Give the sequence the truth around its frames. Returns the uncropped trajectory."""
    truth, warnings = recording.read_truth(partial(_order_by_epipolar_error, sequence))
    times_s = sequence.times_s
    sequence.warnings += warnings
    if truth is None or not len(truth.times_s):
        return None
    covered = len(np.unique(pair_by_time(times_s, truth.times_s)[0]))
    if covered < _MIN_SHARE * len(times_s):
        sequence.warnings.append(
            f"{recording.name}: {covered:,} of {len(times_s):,} frames have ground truth within "
            f"{MAX_TIME_DIFFERENCE_S:g} s, and only those are scored: it runs from "
            f"{truth.times_s[0]:.3f} to {truth.times_s[-1]:.3f} s, the frames from "
            f"{times_s[0]:.3f} to {times_s[-1]:.3f} s"
        )
    if covered:
        near = truth.between(times_s[0] - 1, times_s[-1] + 1)
        body_from_scored = np.eye(4) if of_body else sequence.rig.body_from_camera
        sequence.ground_truth = Trajectory(near.times_s, near.poses @ body_from_scored)
    return truth


def _order_by_epipolar_error(sequence: Sequence, *candidates: Trajectory) -> int | None:
    """The index of the candidate with the least epipolar error, if it is clearly the best."""
    pairs = list(pairs_with_truth(sequence, candidates[0].times_s))
    if len(pairs) < _MIN_PAIRS:
        return None
    errors_px = [[_epipolar_px(sequence.rig, each, pair) for pair in pairs] for each in candidates]
    misfits = np.median(errors_px, axis=1) + _NOISE_PX
    clear = misfits.min() < min(_MATCH_PX, _CLEARLY_BETTER * misfits.max())
    return int(misfits.argmin()) if clear else None


def _epipolar_px(rig: Rig, truth: Trajectory, pair: FramePair) -> float:
    """The corners' median distance from the epipolar lines of the true relative pose."""
    first, second = truth.poses[pair.rows] @ rig.body_from_camera
    moved = np.linalg.inv(first) @ second
    normals = np.cross(moved[:3, 3] + 1e-9, rig.camera.unproject(pair.before))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    angles = np.sum(normals * (rig.camera.unproject(pair.after) @ moved[:3, :3].T), axis=1)
    return float(np.median(np.abs(angles))) * rig.camera.fx / pair.downsampling
