"""Measures the depth of corners, in the right camera's image or in a depth image."""

import numpy as np

from slam_core.arrays import Array, kernel
from slam_core.sensors.depth import with_depths
from slam_core.sensors.rig import Rig
from slam_device.tracking import stereo
from slam_device.tracking.frame import Frame
from slam_device.tracking.tracks import Tracks

_MAX_STEREO_MATCHES = 100  # matched in a frame that is no keyframe, where they only steady its pose
_RADIUS_PX = 2
_MIN_FILLED = 0.5 * (2 * _RADIUS_PX + 1) ** 2
_MAX_SPREAD = 0.06  # of the depths around a corner, as a share; more is a step between surfaces
_MIN_DEPTH_M = 0.01


def measure_depths(rig: Rig, frame: Frame, tracks: Tracks, thorough: bool) -> Array:
    """The tracks' measurements, with every depth that the frame gives.

    A stereo match is sought where the track's rough distance puts it, and if `thorough`, also
    along its whole epipolar curve. Otherwise only some of the tracks are sought.
    """
    if frame.second is None or not rig.measures_depth or not len(tracks):
        return tracks.measurements
    if rig.right is None:
        inverse_depths = read_inverse_depths(frame.second, tracks.pixels)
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


def read_inverse_depths(depth_m: Array, pixels: Array) -> Array:
    """The mean inverse depth around each pixel; zero in a hole and on the outline of an object."""
    depth_m = np.require(depth_m, np.float32, ["C", "W"])
    return _inverse_depths(depth_m, np.rint(pixels).astype(np.int64, order="C"))


@kernel
def _inverse_depths(depth_m: Array, pixels: Array) -> Array:
    height, width = depth_m.shape
    out = np.zeros(len(pixels))
    for point in range(len(pixels)):
        total, filled, least, most = 0.0, 0, np.inf, 0.0
        for y in range(pixels[point, 1] - _RADIUS_PX, pixels[point, 1] + _RADIUS_PX + 1):
            for x in range(pixels[point, 0] - _RADIUS_PX, pixels[point, 0] + _RADIUS_PX + 1):
                depth = depth_m[min(max(y, 0), height - 1), min(max(x, 0), width - 1)]
                if _MIN_DEPTH_M < depth < np.inf:
                    total, filled = total + 1 / depth, filled + 1
                    least, most = min(least, 1 / depth), max(most, 1 / depth)
        if filled >= _MIN_FILLED and most - least < _MAX_SPREAD * total / filled:
            out[point] = total / filled
    return out
