"""Reports late initialisation and lost tracking, with the cause if the images show one."""

from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array
from testbed.diagnosis.bundle_adjustment import FOCAL, Fit, fit_motion, fit_rotation, refine
from testbed.diagnosis.clips import Footage, track_clips

_WITHOUT_MAP = ("initialising", "lost", "coasting")
_LONG_S = 2.0  # one loss this long is worth a warning,
_MANY_SHARE = 0.1  # and so are shorter ones that take this share of the run
_MAX_NAMED = 3
_BLANK_STD = 3.0  # the standard deviation, in grey levels, of an image that shows nothing
_SAMPLED_FRAMES = 5
_PARALLAX_PX = 1.0  # a clip has parallax if turning alone leaves a larger error,
_PARALLAX_GAIN = 1.5  # and moving divides it by this
_MIN_ROTATION_RAD = np.radians(3.0)

SIDEWAYS = "One camera must move sideways before it can tell depth and start a map."


class Span(NamedTuple):
    """The rows of frames.csv from `first` to before `end`."""

    first: int
    end: int
    begin_s: float
    duration_s: float


def spans_without_map(states: Array, times_s: Array) -> list[Span]:
    """The spans without tracking. Dropped frames neither begin a span nor end one."""
    seen = np.flatnonzero(np.isin(states, (*_WITHOUT_MAP, "tracking")))
    edges = np.diff(np.concatenate([[0], states[seen] != "tracking", [0]]))
    spans = []
    for first, after in np.flatnonzero(edges).reshape(-1, 2):
        last, end = (seen[after],) * 2 if after < len(seen) else (seen[-1], seen[-1] + 1)
        begin_s = times_s[seen[first]]
        spans.append(
            Span(int(seen[first]), int(end), begin_s - times_s[0], times_s[last] - begin_s)
        )
    return spans


def loss_warnings(
    footage: Footage, states: Array, numbers: Array, posed: Array, needs_parallax: bool
) -> list[str]:
    """Warnings from frames.csv: its states, frame numbers, and which frames got a pose."""
    spans, warnings = spans_without_map(states, footage.times_s), []
    if spans and states[spans[0].first] == "initialising":
        start = spans.pop(0)
        # The frames whose corners went on to start the map get their poses afterwards.
        rows = slice(start.first, start.end)
        share = 1 - posed[rows][states[rows] == "initialising"].mean()
        if share * start.duration_s >= _LONG_S or "tracking" not in states:
            cause = _cause(footage.part(start.first, start.end), needs_parallax)
            if "tracking" in states:
                when = f"{start.begin_s + start.duration_s:.1f} s (frame {numbers[start.end]})"
                warnings.append(f"no map began until {when}{cause or '.'}")
            elif cause:
                warnings.append(f"no map began{cause}")
    lost_s, run_s = sum(span.duration_s for span in spans), np.ptp(footage.times_s)
    longest = sorted(spans, key=lambda span: -span.duration_s)[:_MAX_NAMED]
    if spans and (longest[0].duration_s >= _LONG_S or lost_s >= _MANY_SHARE * run_s):
        times = ", ".join(_when(span, states, numbers) for span in sorted(longest))
        if len(spans) > len(longest):
            times += f", and {len(spans) - len(longest)} more"
        cause = _cause(footage.part(longest[0].first, longest[0].end), needs_parallax)
        where = " In the longest" if cause and len(spans) > 1 else " There" if cause else ""
        warnings.append(
            f"tracking was lost for {lost_s:.1f} of {run_s:.1f} s: {times}."
            + cause.replace(":", where, 1)
        )
    return warnings


def _when(span: Span, states: Array, numbers: Array) -> str:
    until = f"{span.begin_s + span.duration_s:.1f} s"
    if "tracking" not in states[span.end :]:
        until = "the end"
    return f"from {span.begin_s:.1f} s (frame {numbers[span.first]}) to {until}"


def _cause(footage: Footage, needs_parallax: bool) -> str:
    """Why these frames could not be tracked, as ": cause."; empty if the images do not tell."""
    rows = np.linspace(0, len(footage.times_s) - 1, 2 * _SAMPLED_FRAMES + 1)[1::2].astype(int)
    images = [image for image in map(footage.read, rows.tolist()) if image is not None]
    if 2 * sum(image.std() < _BLANK_STD for image in images) > len(images):
        return ": the images are black or blank."
    if needs_parallax and (motion := motion_without_parallax(footage)):
        return f": the camera {motion}. {SIDEWAYS}"
    return ""


def motion_without_parallax(footage: Footage) -> str | None:
    """What the camera did, if evenly spread clips all show it staying in one place."""
    clips = track_clips(footage)
    if not len(clips.pixels):
        return None
    rotation = refine(fit_rotation(clips, footage.camera), (FOCAL,), 10)
    if with_parallax(rotation, fit_motion(rotation)).any():
        return None
    return "only turned" if has_rotated(rotation) else "hardly moved"


def with_parallax(rotation: Fit, motion: Fit) -> Array:
    """For each clip, whether it needs the camera to have moved."""
    limits_px = np.maximum(_PARALLAX_PX, _PARALLAX_GAIN * motion.errors_px)
    return rotation.errors_px > limits_px


def has_rotated(rotation: Fit) -> bool:
    cosines = (np.trace(rotation.rotations, axis1=-2, axis2=-1) - 1) / 2
    return bool(cosines.min() < np.cos(_MIN_ROTATION_RAD))
