"""Measures the depth of corners, in the right camera's image or in a depth image."""

import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.depth import with_depths
from slam_core.sensors.rig import Rig
from slam_device.tracking.depth import depth_image, stereo
from slam_device.tracking.frame import Frame
from slam_device.tracking.tracks import Tracks

_MOST_PAIRS = 100  # matched in a frame that is no keyframe, where they only steady its pose


def measure_depths(rig: Rig, frame: Frame, tracks: Tracks, thorough: bool) -> Array:
    """The tracks' measurements, with every depth that the frame gives.

    A stereo match is sought where the track's rough distance puts it, and if `thorough`, also
    along its whole epipolar curve. Otherwise only some of the tracks are sought.
    """
    if frame.second is None or not rig.measures_depth or not len(tracks):
        return tracks.measurements
    if rig.right is None:
        inverse_depths = depth_image.inverse_depths(frame.second, tracks.pixels)
        return with_depths(rig, tracks.measurements, inverse_depths)
    inverse_depths = np.zeros(len(tracks))
    pair = stereo.Pair(rig.camera, rig.right, frame.image, frame.second)
    guessed = np.flatnonzero(tracks.located)
    if not thorough:
        guessed = guessed[:: len(guessed) // _MOST_PAIRS + 1]
    inverse_depths[guessed] = pair.refine(tracks.pixels[guessed], tracks.inverse_distances[guessed])
    if thorough:
        missing = np.flatnonzero(inverse_depths == 0)
        inverse_distances = pair.scan(tracks.pixels[missing])
        missing, inverse_distances = (
            missing[np.isfinite(inverse_distances)],
            inverse_distances[np.isfinite(inverse_distances)],
        )
        inverse_depths[missing] = pair.refine(tracks.pixels[missing], inverse_distances)
    return with_depths(rig, tracks.measurements, inverse_depths)
