"""Measures the depth of corners, in the right camera's image or in a depth image."""

import numpy as np

from slam_core.arrays import Array
from slam_core.sensors.depth import with_depths
from slam_core.sensors.rig import Rig
from slam_device.tracking.depth import depth_image, stereo
from slam_device.tracking.frame import Frame
from slam_device.tracking.tracks import Tracks

_MAX_STEREO_MATCHES = 100  # matched in a frame that is no keyframe, where they only steady its pose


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
    matcher = stereo.StereoMatcher(rig.camera, rig.right, frame.image, frame.second)
    located = np.flatnonzero(tracks.located)
    if not thorough:
        located = located[:: len(located) // _MAX_STEREO_MATCHES + 1]
    inverse_depths[located] = matcher.refine(
        tracks.pixels[located], tracks.inverse_distances[located]
    )
    if thorough:
        missing = np.flatnonzero(inverse_depths == 0)
        inverse_distances = matcher.scan(tracks.pixels[missing])
        found = np.isfinite(inverse_distances)
        missing = missing[found]
        inverse_depths[missing] = matcher.refine(tracks.pixels[missing], inverse_distances[found])
    return with_depths(rig, tracks.measurements, inverse_depths)
