"""Compares the right camera's images, or the depth images, with the first camera's motion."""

import itertools
from collections.abc import Callable, Iterator
from functools import cache

import cv2
import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import unit
from slam_core.sensors.rig import Rig
from testbed.diagnosis.bundle_adjustment import Fit
from testbed.diagnosis.clips import Footage
from testbed.diagnosis.hypotheses import GAIN, Hypothesis
from testbed.sequences.checks.stereo import matched_pixels

_MAX_FRAMES_OFF = 5

_PAIRS, _MIN_PAIRS, _MIN_MATCHES = 10, 4, 20
_STEP_FRAMES = 0.1
_MATCH_PX, _GOOD_PX = 0.15, 1.0  # off the epipolar line: as good as none, and still a good fit

_MIN_CORNERS = 25  # of a clip, with a depth
_DEPTH_NOISE, _GOOD_DEPTH = 0.03, 0.35  # likewise, as shares of the inverse distances' spread
# The misfit is mostly the visual distances' own noise, so a fault gains little. Sound recordings
# come to 1.15 with five clips, and to 1.3 with one.
_DEPTH_GAIN, _DEPTH_GAIN_CLIPS = 1.2, 0.4
_ZOOM_STEP, _SHIFT_STEP = 0.09, 0.035  # of the search's first grid; the shift in image widths


def right_hypotheses(left: Footage, right: Footage, rig: Rig) -> Iterator[Hypothesis]:
    """Whether the right images are of other moments than the left ones.

    Matched points then leave their epipolar lines as the image moves. Each is followed through
    the right images before and after, to find the time at which it crosses its line.
    """
    frames = np.linspace(0, len(left.times_s) - 1, 2 * _PAIRS + 1)[1::2].astype(int)
    pairs = [
        (frame, *found) for frame in np.unique(frames) if (found := _match(left, right, frame))
    ]
    if len(pairs) < _MIN_PAIRS:
        return
    given = _epipolar_misfit([_off_line_px(rig, ours, theirs) for _, ours, theirs in pairs])
    yield Hypothesis(given)
    if given < GAIN * 1.5 * _MATCH_PX / _GOOD_PX:  # No fault could fit far better.
        return
    errors_px = [
        np.array([_off_line_px(rig, ours, each) for each in _followed(right, frame, theirs)])
        for frame, ours, theirs in pairs
    ]
    places = np.arange(0, 2 * _MAX_FRAMES_OFF, _STEP_FRAMES).round(3)
    misfits = [
        _epipolar_misfit(
            [(1 - x % 1) * each[int(x)] + x % 1 * each[int(x) + 1] for each in errors_px]
        )
        for x in places
    ]
    off = _frames_off(
        places[np.argmin(misfits)] - _MAX_FRAMES_OFF, left.times_s, "right", "left ones"
    )
    yield Hypothesis(min(misfits), off)


def _match(left: Footage, right: Footage, frame: int) -> tuple[Array, Array] | None:
    """The same points' pixels in a frame's two images, to a fraction of a pixel."""
    first, second = left.read(frame), right.read(frame)
    if first is None or second is None:
        return None
    ours, theirs = matched_pixels(first, second)
    if len(ours) < _MIN_MATCHES:
        return None
    if first.shape != second.shape:
        return ours, theirs
    brightened = cv2.convertScaleAbs(second, alpha=first.mean() / max(second.mean(), 1.0))
    return ours, _flow(first, brightened, ours, theirs, levels=0)


def _flow(first: Array, second: Array, pixels: Array, guesses: Array, levels: int) -> Array:
    """Lucas-Kanade; NaN where a point is or gets lost."""
    starts, guesses = (np.nan_to_num(each).astype(np.float32) for each in (pixels, guesses))
    moved, found, _ = cv2.calcOpticalFlowPyrLK(
        first, second, starts, guesses, winSize=(15, 15), maxLevel=levels,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
    )  # fmt: skip
    return np.where((found > 0) & np.isfinite(pixels), moved, np.nan)


def _followed(footage: Footage, frame: int, pixels: Array) -> Array:
    """A frame's pixels in the frames around it, and in itself."""
    tracks = np.full((2 * _MAX_FRAMES_OFF + 1, *pixels.shape), np.nan)
    tracks[_MAX_FRAMES_OFF] = pixels
    for way in (-1, 1):
        image, moved = footage.read(frame), pixels
        for step in range(way, way * (_MAX_FRAMES_OFF + 1), way):
            if image is None or (other := _read(footage, frame + step)) is None:
                break
            image, moved = other, _flow(image, other, moved, moved, levels=4)
            tracks[_MAX_FRAMES_OFF + step] = moved
    return tracks


def _off_line_px(rig: Rig, ours: Array, theirs: Array) -> Array:
    """The signed distances of right pixels from the epipolar lines of left ones."""
    assert rig.right is not None
    pose = rig.right.left_from_right
    normals = unit(np.cross(pose[:3, 3], rig.camera.unproject(ours)))
    rays = rig.right.camera.unproject(np.nan_to_num(theirs)) @ pose[:3, :3].T
    return np.where(np.isfinite(theirs[:, 0]), rig.camera.fx * (normals * rays).sum(axis=1), np.nan)


def _epipolar_misfit(errors_px: list[Array]) -> float:
    """The mean of the pairs' median errors. What all share is an error of the calibration."""
    kept = [each[np.isfinite(each)] for each in errors_px]
    kept = [each for each in kept if len(each) >= _MIN_MATCHES / 2]
    if len(kept) < max(_MIN_PAIRS, len(errors_px) / 2):
        return np.inf
    shared_px = np.median([np.median(each) for each in kept])
    return (np.mean([np.median(np.abs(each - shared_px)) for each in kept]) + _MATCH_PX) / _GOOD_PX


def depth_hypotheses(fit: Fit, with_parallax: Array, depth: Footage) -> Iterator[Hypothesis]:
    """Whether the depth images show another view, or another moment, than the frames.

    The bundle adjustment of a clip with parallax gives its corners' inverse distances, up to a
    factor and nearly a constant. The depth image must give the same.
    """
    frames, camera = np.array(fit.clips.first_frames)[with_parallax], fit.camera
    pixels = np.nan_to_num(fit.clips.pixels[with_parallax, 0])
    seen = fit.seen[with_parallax, fit.seen.shape[1] // 2]
    visual = np.where(seen, fit.inverse_distances[with_parallax], np.nan)
    cosines = camera.unproject(pixels.reshape(-1, 2))[:, 2].reshape(visual.shape)
    size, centre = np.array([camera.width, camera.height]), np.array([camera.cx, camera.cy])

    @cache
    def images(step: int) -> Array:
        found = (_read(depth, frame + step) for frame in frames)
        return np.array([np.zeros(size[::-1], np.float32) if x is None else x for x in found])

    def errors(moved: Array, step: int = 0) -> Array:
        """For ways (n, clips, corners, 2) to move the corners into the depth images."""
        x, y = np.moveaxis(np.rint(moved).astype(int).clip(0, size - 1), -1, 0)
        depths_m = images(step)[np.arange(len(frames))[:, None], y, x]
        known = (depths_m > 0) & ((moved > -1) & (moved < size)).all(axis=-1)
        return _depth_errors(visual, cosines / np.where(known, depths_m, np.nan), pixels / size)

    def misfits(moved: Array, step: int = 0) -> Array:
        """Geometric means. A corner that loses its depth keeps its error, or losing would pay."""
        found = errors(moved, step)
        found = np.where(np.isnan(found), as_given, found)
        return np.exp(np.nanmean(np.log(found), axis=(1, 2))) / _GOOD_DEPTH

    def warped(warps: Array) -> Array:
        zooms, shifts = np.exp(warps[:, 0, None, None, None]), warps[:, None, None, 1:] * size[0]
        return misfits(centre + zooms * (pixels - centre) + shifts)

    if not len(frames) or np.isnan(as_given := errors(pixels[None])).all():
        return
    yield Hypothesis(misfits(pixels[None])[0])
    gain = _DEPTH_GAIN + _DEPTH_GAIN_CLIPS / np.isfinite(as_given).any(axis=-1).sum()
    steps = [step for step in range(-_MAX_FRAMES_OFF, _MAX_FRAMES_OFF + 1) if step]
    misfit, step = min((misfits(pixels[None], step)[0], step) for step in steps)
    yield Hypothesis(misfit, _frames_off(step, depth.times_s, "depth", "frames"), gain)
    unaligned = (
        "the depth is not aligned with the image: it fits the camera's motion far better if {}. "
        "Use depth that is registered to this camera, such as a RealSense's aligned_depth_to_color."
    )
    for flips, way in (((1, 0), "mirrored"), ((0, 1), "flipped"), ((1, 1), "turned upside down")):
        flipped = np.where(flips, size - 1 - pixels, pixels)
        yield Hypothesis(misfits(flipped[None])[0], unaligned.format(f"it is {way}"), gain)
    misfit, (zoom, x, y) = _search(warped)
    where = (
        f"its view is {np.exp(-zoom):.2f} times as wide, and shifted by "
        f"({round(x * size[0])}, {round(y * size[0])}) px"
    )
    yield Hypothesis(misfit, unaligned.format(where), gain)


def _search(misfits_of: Callable[[Array], Array]) -> tuple[float, Array]:
    """The best log zoom and shift, by grids from coarse to fine."""
    best, steps = np.zeros(3), np.array([_ZOOM_STEP, _SHIFT_STEP, _SHIFT_STEP])
    for reaches in ((5, 2, 1), (2, 2, 2), (1, 1, 1), (1, 1, 1)):
        warps = best + steps * [*itertools.product(*(range(-n, n + 1) for n in reaches))]
        misfits = misfits_of(warps)
        best, steps = warps[misfits.argmin()], steps / 2
    return float(misfits.min()), best


def _depth_errors(visual: Array, measured: Array, places: Array) -> Array:
    """The errors of a robust linear fit from measured (n, clips, corners) to visual.

    The fit includes a slope across the image, by the corners' `places`, as a slight error of the
    adjusted rotations leaves one.
    """
    spreads = np.nanmedian(np.abs(visual - np.nanmedian(visual, axis=1)[:, None]), axis=1)
    known = np.isfinite(visual + measured)
    known &= known.sum(axis=-1, keepdims=True) >= _MIN_CORNERS
    design = np.ones((*known.shape, 4))
    design[..., 0], design[..., 1:3] = np.where(known, measured, 0.0), places
    target, errors = (
        np.where(known, visual / spreads[:, None], 0.0)[..., None],
        np.ones(known.shape),
    )
    for _ in range(4):
        weighted = ((known / errors)[..., None] * design).mT
        terms = np.linalg.solve(weighted @ design + 1e-9 * np.eye(4), weighted @ target)
        errors = np.abs(design @ terms - target)[..., 0] + _DEPTH_NOISE
    return np.where(known, errors, np.nan)


def _read(footage: Footage, frame: int) -> Array | None:
    return footage.read(frame) if 0 <= frame < len(footage.times_s) else None


def _frames_off(frames: float, times_s: Array, kind: str, others: str) -> str:
    """The fault of images whose content is that of so many frames earlier."""
    count = "a frame" if round(abs(frames), 1) == 1 else f"{abs(frames):.2g} frames"
    return (
        f"the {kind} images are {count} off: they show the scene "
        f"{1e3 * abs(frames) * np.median(np.diff(times_s)):.0f} ms "
        f"{'earlier' if frames > 0 else 'later'} than the {others} that they are paired with. "
        f"{'Subtract that from' if frames > 0 else 'Add that to'} their times, or synchronise "
        "the cameras."
    )
