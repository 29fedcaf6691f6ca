"""Adds the ground truth: in the frame that is scored, and checked against the frames."""

from functools import partial

import cv2
import numpy as np

from slam_core.arrays import Array
from testbed.scoring.ate import MAX_TIME_DIFFERENCE_S, pair_by_time
from testbed.scoring.trajectory import Trajectory
from testbed.sequences.checks.gyroscope import seen_turn_rates
from testbed.sequences.frames.second import nearest
from testbed.sequences.recording import Recording
from testbed.sequences.sequence import Sequence

_MIN_SHARE = 0.9  # of the frames; with less, the ATE says little about the rest
_MIN_PAIRS = 6
_MIN_TURN_RADPS = 0.05
_MATCH = 0.5  # the median misfit, as a share of the median turn rate
_CLEARLY_BETTER = 0.5


def add_truth(sequence: Sequence, recording: Recording, of_body: bool) -> Trajectory | None:
    """Give the sequence the truth around its frames. Returns all of it, as it was read."""
    truth, warnings = recording.read_truth(partial(_turning_as_seen, sequence))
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


def _turning_as_seen(sequence: Sequence, *readings: Trajectory) -> int | None:
    """Which reading turns about the axes that the images show. The angles are the same in all."""
    spans_s, seen = seen_turn_rates(sequence)
    if len(seen) < _MIN_PAIRS:
        return None
    times_s = readings[0].times_s
    rows = nearest(spans_s, times_s)
    known = np.abs(times_s[rows] - spans_s).max(axis=1) < 0.4 * np.diff(spans_s)[:, 0]
    known &= np.linalg.norm(seen, axis=1) > _MIN_TURN_RADPS
    if known.sum() < _MIN_PAIRS:
        return None
    rates = np.array([_turn_rates(reading, rows[known]) for reading in readings])
    misfits = np.median(np.linalg.norm(rates - seen[known], axis=2), axis=1)
    usual = np.median(np.linalg.norm(seen[known], axis=1))
    clear = misfits.min() < min(_MATCH * usual, _CLEARLY_BETTER * misfits.max())
    return int(misfits.argmin()) if clear else None


def _turn_rates(truth: Trajectory, rows: Array) -> Array:
    """The body's turn rates (n, 3) between pairs (n, 2) of poses."""
    turns = truth.poses[rows[:, 0], :3, :3].mT @ truth.poses[rows[:, 1], :3, :3]
    return np.array([cv2.Rodrigues(turn)[0].ravel() for turn in turns]) / np.diff(
        truth.times_s[rows]
    )
