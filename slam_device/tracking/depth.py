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
    matcher = stereo.StereoMatcher(rig.camera, rig.right, frame)
    located = np.flatnonzero(tracks.located)
    if not thorough:
        located = located[:: len(located) // _MAX_STEREO_MATCHES + 1]
    inverse_depths[located] = matcher.refine(
        tracks.pixels.take(located, 0),
        tracks.rays.take(located, 0),
        tracks.inverse_distances[located],
    )
    if thorough:
        missing = np.flatnonzero(inverse_depths == 0)
        inverse_distances = matcher.scan(tracks.pixels[missing], tracks.rays[missing])
        found = np.isfinite(inverse_distances)
        missing = missing[found]
        inverse_depths[missing] = matcher.refine(
            tracks.pixels[missing], tracks.rays[missing], inverse_distances[found]
        )
    return with_depths(rig, tracks.measurements, inverse_depths)


def read_inverse_depths(depth_m: Array, pixels: Array) -> Array:
    """The mean inverse depth around each pixel; zero in a hole and on the outline of an object."""
    if not (depth_m.dtype == np.float32 and depth_m.flags.carray):
        depth_m = np.array(depth_m, np.float32, order="C")
    return _inverse_depths(depth_m, np.rint(pixels).astype(np.int64, order="C"))


@kernel
def _inverse_depths(depth_m: Array, pixels: Array) -> Array:
    (height, width), count, side = depth_m.shape, len(pixels), 2 * _RADIUS_PX + 1
    # Fetched first and with no branch, so that the waits for a cold image overlap.
    depths = np.empty((side * side, count), dtype=np.float32)
    for point in range(count):
        for i in range(side):
            y = np.uint64(min(max(pixels[point, 1] + i - _RADIUS_PX, 0), height - 1))
            for j in range(side):
                x = np.uint64(min(max(pixels[point, 0] + j - _RADIUS_PX, 0), width - 1))
                depths[i * side + j, point] = depth_m[y, x]
    out = np.zeros(count)
    for point in range(count):
        total, filled, least, most = 0.0, 0, np.inf, 0.0
        for k in range(side * side):
            if _MIN_DEPTH_M < depths[k, point] < np.inf:
                inverse = float(np.float32(1) / depths[k, point])
                total, filled = total + inverse, filled + 1
                least, most = min(least, inverse), max(most, inverse)
        if filled >= _MIN_FILLED and most - least < _MAX_SPREAD * total / filled:
            out[point] = total / filled
    return out
