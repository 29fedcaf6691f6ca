"""Follows corners between a few pairs of frames, for the checks that look into the images."""

from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np

from slam_core.arrays import Array
from testbed.sequences.frames.second import nearest
from testbed.sequences.sequence import Sequence

_WORKING_WIDTH = 400  # images are halved until they are no wider
_CORNERS = 80
MIN_CORNERS = 20
_STEPS = 16  # spread over the sequence
_STEP_S = 0.15
_MAX_TRUTH_OFFSET_S = 0.02


class Step(NamedTuple):
    """Corners followed from one frame to a later one, and the rows of their true poses."""

    start: int
    before: Array
    after: Array
    pixel: int  # how many pixels made one as they were followed
    rows: Array


def steps_with_truth(sequence: Sequence, truth_times_s: Array) -> Iterator[Step]:
    """A few short steps of the camera that have a true pose at both ends."""
    times_s = sequence.times_s
    ahead = max(round(_STEP_S / np.median(np.diff(times_s))), 1) if len(times_s) > 1 else 1
    for start in range(0, len(times_s) - ahead, max(len(times_s) // _STEPS, ahead + 1)):
        span_s = times_s[[start, start + ahead]]
        rows = nearest(span_s, truth_times_s)
        if np.abs(truth_times_s[rows] - span_s).max() > _MAX_TRUTH_OFFSET_S:
            continue
        first, second = sequence.image(start), sequence.image(start + ahead)
        if first is not None and second is not None and (flow := follow_corners(first, second)):
            yield Step(start, *flow, rows)


def follow_corners(first: Array, second: Array) -> tuple[Array, Array, int] | None:
    """Corners' pixels (n, 2) in both images, and how many pixels made one as they were followed."""
    scale = 1
    while first.shape[1] > _WORKING_WIDTH:
        first, second, scale = cv2.pyrDown(first), cv2.pyrDown(second), 2 * scale
    corners = cv2.goodFeaturesToTrack(first, _CORNERS, 0.01, 15)
    if corners is None:
        return None
    moved, found, _ = cv2.calcOpticalFlowPyrLK(
        first, second, corners, corners.copy(), winSize=(15, 15)
    )
    kept = np.ravel(found) > 0
    if kept.sum() < MIN_CORNERS:
        return None
    return scale * corners.reshape(-1, 2)[kept], scale * moved.reshape(-1, 2)[kept], scale
