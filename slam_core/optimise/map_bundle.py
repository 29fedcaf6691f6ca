"""Bundle adjustment of part of a map: builds the problem, solves it and writes it back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array, kernel
from slam_core.map import Map
from slam_core.optimise.bundle import Bundle, Calibration, Factors, adjust
from slam_core.optimise.reprojection import in_camera
from slam_core.sensors.lens import INVERSE_DEPTH

OUTLIER_PX = 2.5
_OUTLIER_RMS = 6.0  # times a keyframe's root mean square error, if that is more
_MAX_THRESHOLD_SCALE = 2.0  # as the tracker's under a rolling shutter
# A landmark moves only if the keyframes of the bundle see it over at least this share of the
# baseline of all its observers. Otherwise they would replace a good depth with a worse one.
_MIN_BASELINE_SHARE = 0.5


class _Layout(NamedTuple):
    camera_of: Array  # each keyframe's place in the bundle, or -1
    starts: Array  # where each landmark's observations begin
    observations: Array
    observers: Array  # of all the map's observations


class BundleAdjustment:
    """The bundle of exactly the `free` and `fixed` keyframes and the landmarks of the free ones."""

    def __init__(
        self,
        slam_map: Map,
        free: Array,
        fixed: Array,
        inertial: bool = False,
        landmarks: Array | None = None,
    ) -> None:
        self._slam_map = slam_map
        self.keyframes = slam_map.in_time_order(np.concatenate([free, fixed]).astype(np.int64))
        self.times_s = slam_map.times_s[self.keyframes]
        camera_of = np.full(slam_map.keyframe_count, -1)
        camera_of[self.keyframes] = np.arange(len(self.keyframes))
        if landmarks is None:
            landmarks = slam_map.landmarks_of(free)
        observations, starts = slam_map.observations_of(landmarks)
        layout = _Layout(camera_of, starts, observations, slam_map.observers)
        used, free_points, starts, self._observations, cameras, self._single = _select(
            layout, slam_map.poses
        )
        self.landmarks = landmarks[used]
        is_free = np.zeros(len(self.keyframes), dtype=bool)
        is_free[camera_of[free]] = True
        self.bundle = Bundle(
            poses=slam_map.poses[self.keyframes],
            free_cameras=is_free,
            points=slam_map.positions.take(self.landmarks, axis=0),
            free_points=free_points,
            starts=starts,
            cameras=cameras,
            measurements=slam_map.measurements.take(self._observations, axis=0).astype(float),
            motions=slam_map.motions[self.keyframes] if inertial else None,
        )

    def run(
        self,
        iterations: int,
        factors: Sequence[Factors] = (),
        tolerance: float = 1e-3,
        calibration: Calibration | None = None,
    ) -> None:
        """Optimise, and store the result in the map. A refined calibration is the caller's."""
        slam_map, bundle = self._slam_map, self.bundle
        poses = bundle.poses
        adjust(bundle, iterations, factors, tolerance, calibration=calibration)
        if calibration is not None and bundle.poses is poses:
            return
        hosts, hosted = slam_map.observers[self._single], slam_map.observed[self._single]
        before = slam_map.poses[hosts]
        slam_map.poses[self.keyframes] = bundle.poses
        slam_map.positions[self.landmarks] = bundle.points
        _carry(before, hosts, hosted, slam_map.poses, slam_map.positions)
        if bundle.motions is not None:
            slam_map.motions[self.keyframes] = bundle.motions

    def threshold_scales(self) -> Array:
        """For each observation, a factor on the outlier threshold that suits its keyframe.

        Blur or a rolling shutter leaves a keyframe's corners with errors in common. A tight
        threshold would keep only those that agree with a wrong pose.
        """
        cameras, squares = self.bundle.cameras, np.minimum(self.bundle.errors_px(), OUTLIER_PX) ** 2
        views = np.maximum(np.bincount(cameras), 1)
        typical_px = np.sqrt(np.bincount(cameras, squares) / views)
        return np.clip(_OUTLIER_RMS * typical_px / OUTLIER_PX, 1.0, _MAX_THRESHOLD_SCALE)[cameras]

    def remove_outliers(self, threshold_scale: Array | float = 1.0) -> int:
        """Remove outlying observations and depths from the map; return the number of the former."""
        bundle = self.bundle
        # Against a landmark that was fixed, the fault may as well be the keyframe's.
        checked = np.repeat(bundle.free_points, np.diff(bundle.starts))
        in_image, in_depth = checked & (bundle.all_errors_px() > threshold_scale * OUTLIER_PX)
        self._slam_map.measurements[self._observations[in_depth], INVERSE_DEPTH:] = 0.0
        outliers = self._observations[in_image]
        self._slam_map.remove_observations(outliers)
        return len(outliers)


def refine_landmarks(slam_map: Map, landmarks: Array, iterations: int = 2) -> None:
    """Structure-only bundle adjustment: optimise landmarks with all their observers fixed."""
    observers = np.flatnonzero(
        np.bincount(slam_map.observers[slam_map.observations_of(landmarks)[0]])
    )
    BundleAdjustment(slam_map, observers[:0], observers, landmarks=landmarks).run(iterations)


@kernel
def _select(layout: _Layout, poses: Array) -> tuple[Array, Array, Array, Array, Array, Array]:
    """The indices of the landmarks to use, which of those are free, where their observations in
    the bundle begin, those observations, their cameras, and the observations that stand alone.

    A landmark with a single observation constrains nothing; it moves with its keyframe.
    """
    camera_of, starts, observations, observers = layout
    size, total = len(starts), len(observations)
    used, begins, single = (
        np.empty(size, np.int64),
        np.empty(size, np.int64),
        np.empty(size, np.int64),
    )
    included, cameras = np.empty(total, np.int64), np.empty(total, np.int64)
    free = np.empty(size, np.bool_)
    landmarks = count = singles = begins[0] = 0
    for landmark in range(size - 1):
        begin, end = starts[landmark], starts[landmark + 1]
        if end - begin == 1:
            single[singles] = observations[begin]
            singles += 1
            continue
        for index in range(begin, end):
            included[count] = observations[index]
            cameras[count] = camera_of[observers[observations[index]]]
            count += cameras[count] >= 0
        views = count - begins[landmarks]
        if not views:
            continue
        whole = part = 1e-18  # the squared extents of all its observers, and of the bundle's
        for axis in range(3 if 1 < views < end - begin else 0):
            low, high, part_low, part_high = np.inf, -np.inf, np.inf, -np.inf
            for index in range(begin, end):
                observer = observers[observations[index]]
                value = poses[observer, axis, 3]
                low, high = min(low, value), max(high, value)
                if camera_of[observer] >= 0:
                    part_low, part_high = min(part_low, value), max(part_high, value)
            whole += (high - low) ** 2
            part += (part_high - part_low) ** 2
        used[landmarks] = landmark
        free[landmarks] = views > 1 and part >= _MIN_BASELINE_SHARE**2 * whole
        landmarks += 1
        begins[landmarks] = count
    return (
        used[:landmarks],
        free[:landmarks],
        begins[: landmarks + 1],
        included[:count],
        cameras[:count],
        single[:singles],
    )


@kernel
def _carry(before: Array, hosts: Array, hosted: Array, poses: Array, positions: Array) -> None:
    """Move landmarks along with their keyframes, which had the poses `before`."""
    for index in range(len(hosts)):
        x, y, z = in_camera(before, index, positions, np.int64(hosted[index]))
        for i in range(3):
            a, b, c = (
                poses[hosts[index], i, 0],
                poses[hosts[index], i, 1],
                poses[hosts[index], i, 2],
            )
            positions[hosted[index], i] = a * x + b * y + c * z + poses[hosts[index], i, 3]
