"""Adds the ground truth: corrected as asked, in the frame that is scored, and at the frames."""

from functools import partial

import numpy as np

from slam_core.sensors.rig import Rig
from testbed.scoring.ate import MAX_TIME_DIFFERENCE_S, pair_by_time
from testbed.scoring.trajectory import Trajectory
from testbed.scoring.truth import SPARSE_STEP_S, RecordedTruth, TruthCorrection, at_frames
from testbed.sequences.checks.flow import FramePair, pairs_with_truth
from testbed.sequences.recording import Recording, Request
from testbed.sequences.sequence import Sequence
from testbed.sequences.tables.truth import FrameHints
from testbed.text.numeric_table import median_step

_MIN_SHARE = 0.9  # of the frames; with less, the ATE says little about the rest
_MIN_PAIRS = 5
_MATCH_PX = 1.5  # the median distance of tracked corners from their epipolar lines
_CLEARLY_BETTER = 0.4
_NOISE_PX = 0.05  # a camera at rest fits every candidate


def add_truth(sequence: Sequence, recording: Recording, request: Request) -> Trajectory | None:
    """Give the sequence the truth around its frames. Returns all of it, corrected as asked."""
    correction = TruthCorrection.of(request)
    frames = FrameHints(
        recording.frames.times_s,
        recording.frames.images,
        partial(_order_by_epipolar_error, sequence, correction),
    )
    as_read, warnings = recording.read_truth(frames)
    sequence.warnings += warnings
    if as_read is None or not len(as_read.times_s):
        if correction != TruthCorrection():
            sequence.warnings.append(f"{recording.name}: has NO ground truth to correct")
        return None
    body_from_scored = np.eye(4) if request.uses.imu else sequence.rig.body_from_camera
    sequence.recorded_truth = RecordedTruth(as_read, correction, body_from_scored)
    truth, times_s = correction.applied(as_read), sequence.times_s
    near, interpolated = at_frames(truth, times_s)
    near = near.between(times_s[0] - 1, times_s[-1] + 1)
    if interpolated:
        sequence.warnings.append(
            f"{recording.name}: the ground truth has {1 / median_step(truth.times_s):.3g} poses a "
            f"second, and is interpolated for {interpolated:,} of {len(times_s):,} frames"
        )
    covered = len(np.unique(pair_by_time(times_s, near.times_s)[0]))
    if covered < _MIN_SHARE * len(times_s):
        sparse = median_step(truth.between(times_s[0], times_s[-1]).times_s) > SPARSE_STEP_S
        sequence.warnings.append(
            f"{recording.name}: {covered:,} of {len(times_s):,} frames have ground truth within "
            f"{MAX_TIME_DIFFERENCE_S:g} s, and only those are scored: it runs from "
            f"{truth.times_s[0]:.3f} to {truth.times_s[-1]:.3f} s, the frames from "
            f"{times_s[0]:.3f} to {times_s[-1]:.3f} s"
            + sparse
            * ". It is not interpolated where it is too sparse for the motion"
        )
    if covered:
        sequence.ground_truth = Trajectory(near.times_s, near.poses @ body_from_scored)
    return truth


def _order_by_epipolar_error(
    sequence: Sequence, correction: TruthCorrection, *as_read: Trajectory
) -> int | None:
    """The index of the candidate with the least epipolar error, if it is clearly the best."""
    candidates = [correction.applied(each) for each in as_read]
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
