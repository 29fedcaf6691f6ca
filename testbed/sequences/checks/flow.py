"""Follows corners between a few pairs of frames, for the checks that look into the images."""

import cv2
import numpy as np

from slam_core.arrays import Array

_WORKING_WIDTH = 400  # images are halved until they are no wider
_CORNERS = 80
MIN_CORNERS = 20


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
