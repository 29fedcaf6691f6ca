"""Gives each frame its second image, by time."""

import numpy as np

from slam_core.arrays import Array
from testbed.errors import InputError
from testbed.sequences.frames.second import nearest
from testbed.sequences.recording import Stream

MAX_OFFSET_S = 0.02  # as in the TUM RGB-D benchmark; over half a frame at 30 Hz
_MIN_PAIRED_SHARE = 0.9  # with less there is a warning
_REFUSED_SHARE = 0.1


def pair_with_frames(times_s: Array, second: Stream, kind: str) -> tuple[Array, Array, list[str]]:
    """Each frame's nearest image of that kind or -1, how much later it was taken, and warnings."""
    partners = nearest(times_s, second.times_s)
    offsets_s = second.times_s[partners] - times_s
    paired = np.abs(offsets_s) <= MAX_OFFSET_S + 1e-6
    cause = (
        f"{second.source}: {paired.sum():,} of {len(times_s):,} frames have a {kind} image within "
        f"{MAX_OFFSET_S:g} s: those run from {second.times_s[0]:.3f} to "
        f"{second.times_s[-1]:.3f} s, the frames from {times_s[0]:.3f} to {times_s[-1]:.3f} s"
    )
    if paired.mean() < _REFUSED_SHARE:
        raise InputError(f"{cause}. The two are on different clocks, or were not taken together")
    warnings = [cause] if paired.mean() < _MIN_PAIRED_SHARE else []
    return np.where(paired, partners, -1), np.where(paired, offsets_s, 0.0), warnings
