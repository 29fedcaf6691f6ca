"""Tracks corners between a few pairs of frames, for the checks that look into the images."""

from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np

from slam_core.arrays import Array
from testbed.sequences.sequence import Sequence, nearest_indices

_WORKING_WIDTH = 400  # images are halved until they are no wider
_CORNERS = 80
MIN_CORNERS = 20
_PAIRS = 16  # spread over the sequence
_PAIR_APART_S = 0.15
_MAX_TRUTH_OFFSET_S = 0.02


class FramePair(NamedTuple):
    """Corners tracked from one frame to a later one, and the rows of their true poses."""

    start: int
    before: Array
    after: Array
    downsampling: int  # the factor by which the images were downsampled
    rows: Array


def pairs_with_truth(sequence: Sequence, truth_times_s: Array) -> Iterator[FramePair]:
    """A few pairs of nearby frames that both have a ground-truth pose."""
    times_s = sequence.times_s
    stride = max(round(_PAIR_APART_S / np.median(np.diff(times_s))), 1) if len(times_s) > 1 else 1
    for start in range(0, len(times_s) - stride, max(len(times_s) // _PAIRS, stride + 1)):
        span_s = times_s[[start, start + stride]]
        rows = nearest_indices(span_s, truth_times_s)
        if np.abs(truth_times_s[rows] - span_s).max() > _MAX_TRUTH_OFFSET_S:
            continue
        first, second = sequence.image(start), sequence.image(start + stride)
        if first is not None and second is not None and (flow := track_corners(first, second)):
            yield FramePair(start, *flow, rows)


def track_corners(first: Array, second: Array) -> tuple[Array, Array, int] | None:
    """Corners' pixels (n, 2) in both images, and the downsampling factor; None if too few."""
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
