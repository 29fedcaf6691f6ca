"""Tracks corners through a few short clips of a sequence.

The SLAM's own tracks would not do as evidence: it drops those that contradict the calibration,
and where images go to the edge a dead link leaves none.
"""

from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.camera import Camera
from slam_device.tracking import patches
from slam_device.tracking.features import detect_corners
from slam_device.tracking.tracks import accepted_alignments, inside_border
from testbed.scoring.trajectory import Trajectory

VIEWS, CORNERS = 5, 160
_CLIPS = 5
_CLIP_S = 1.5
_STEP_S = 0.1  # frames in between are not decoded, unless the camera moves too fast for that
_MIN_CORNERS = 35
_GOOD_STEP_SHARE = 0.7  # of the corners; a step that keeps fewer is tried again, shorter
_MIN_CORRELATION = 0.85  # with the corner's look in the first view
_WINDOW_PX, _LEVELS = 15, 4
_MAX_WORKING_PX = 1400  # images are halved until they are no larger

ReadImage = Callable[[int], Array | None]


class Footage(NamedTuple):
    """Frames by their index, with their times and the calibration under test."""

    read: ReadImage
    times_s: Array
    camera: Camera

    def part(self, first: int, end: int) -> "Footage":
        return Footage(lambda index: self.read(first + index), self.times_s[first:end], self.camera)


class Clips(NamedTuple):
    """Corner tracks. `pixels` is (clips, VIEWS, CORNERS, 2), with NaN where a track has ended.

    `pixel_px` is the factor by which the images were downsampled for tracking.
    """

    pixels: Array
    pixel_px: int
    first_frames: tuple[int, ...] = ()  # of each clip, as indices into the footage


def track_clips(footage: Footage, tracked: Trajectory | None = None) -> Clips:
    """Evenly spread clips, or those where `tracked` rotates most, which constrains the lens."""
    times_s, pixel_px = footage.times_s, 1

    def read_small(index: int) -> Array | None:
        nonlocal pixel_px
        image, halvings = footage.read(index), 0
        while image is not None and max(image.shape) > _MAX_WORKING_PX:
            image, halvings = cv2.pyrDown(image), halvings + 1
        pixel_px = max(pixel_px, 2**halvings)
        return None if image is None else np.ascontiguousarray(image)

    clips = {first: _track_clip(read_small, times_s, first) for first in _starts(times_s, tracked)}
    usable = {first: clip for first, clip in clips.items() if clip is not None}
    pixels = np.reshape([*usable.values()], (-1, VIEWS, CORNERS, 2))
    return Clips(pixel_px * pixels, pixel_px, tuple(usable))


def _starts(times_s: Array, tracked: Trajectory | None) -> list[int]:
    """Each clip's first frame: one in each equal part, so that no single event decides."""
    duration_s = times_s[-1] - times_s[0]
    count = min(int(duration_s / _CLIP_S), _CLIPS)
    rotations = np.zeros(len(times_s))
    if tracked is not None and len(tracked.times_s):
        rows = np.searchsorted(tracked.times_s, [times_s, times_s + _CLIP_S])
        before, after = tracked.poses[rows.clip(max=len(tracked.times_s) - 1), :3, :3]
        rotations = np.where(
            rows[1] - rows[0] >= VIEWS, np.square(after - before).sum(axis=(1, 2)), 0
        )
    starts = []
    for part in range(count):
        begin_s, end_s = times_s[0] + duration_s * np.array([part, part + 1]) / count
        first, last = np.searchsorted(times_s, [begin_s, end_s - _CLIP_S])
        starts.append(int(first + rotations[first : max(first, last) + 1].argmax()))
    return starts


class _Tracks(NamedTuple):
    """A clip's live tracks, with their first patches: optical flow alone drifts by a pixel."""

    rows: Array
    pixels: Array
    templates: Array
    warps: Array

    def moved(self, before: Array, after: Array) -> "_Tracks":
        start = self.pixels.astype(np.float32)
        flowed, _, _ = cv2.calcOpticalFlowPyrLK(
            before, after, start, start.copy(), winSize=(_WINDOW_PX, _WINDOW_PX), maxLevel=_LEVELS,
            criteria=(cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 8, 0.1),
        )  # fmt: skip
        pixels, warps, scores = patches.align(
            after, self.templates, flowed.astype(float), self.warps
        )
        kept = accepted_alignments(flowed, pixels, warps, scores, _MIN_CORRELATION)
        kept &= inside_border(pixels, after.shape)
        return _Tracks(self.rows[kept], pixels[kept], self.templates[kept], warps[kept])


def _track_clip(read: ReadImage, times_s: Array, index: int) -> Array | None:
    """One clip's pixels in evenly spaced views; None if too little can be followed."""
    if (image := read(index)) is None:
        return None
    pixels = detect_corners(image, np.zeros((0, 2)), 0.5 * np.sqrt(image.size / CORNERS), CORNERS)
    if len(pixels) < _MIN_CORNERS:
        return None
    unwarped = np.tile(np.eye(2), (len(pixels), 1, 1))
    views = [
        _Tracks(np.arange(len(pixels)), pixels, patches.cut_templates(image, pixels), unwarped)
    ]
    end_s = times_s[index] + _CLIP_S
    stride = max(round(_STEP_S / np.median(np.diff(times_s))), 1)
    while index + stride < len(times_s) and (times_s[index] < end_s or len(views) < VIEWS):
        if (following := read(index + stride)) is None:
            break
        moved = views[-1].moved(image, following)
        if stride > 1 and len(moved.rows) < _GOOD_STEP_SHARE * len(views[-1].rows):
            stride = 1
        elif len(moved.rows) < _MIN_CORNERS:
            break
        else:
            image, index = following, index + stride
            views.append(moved)
    if len(views) < VIEWS:
        return None
    clip = np.full((VIEWS, CORNERS, 2), np.nan)
    for view, chosen in zip(clip, np.linspace(0, len(views) - 1, VIEWS).round(), strict=True):
        view[views[int(chosen)].rows] = views[int(chosen)].pixels
    return clip
