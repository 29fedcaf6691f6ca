"""Bundle adjustment of part of a map: builds the problem, solves it and writes it back."""

from collections.abc import Sequence

import numpy as np

from slam_core.arrays import Array, kernel
from slam_core.geometry import invert, transform
from slam_core.map import Map
from slam_core.optimise.bundle import Bundle, Calibration, Factors, adjust
from slam_core.sensors.lens import INVERSE_DEPTH

OUTLIER_PX = 2.5
_OUTLIER_RMS = 6.0  # times a keyframe's root mean square error, if that is more
_MAX_THRESHOLD_SCALE = 2.0  # as the tracker's under a rolling shutter
# A landmark moves only if the keyframes of the bundle see it over at least this share of the
# baseline of all its observers. Otherwise they would replace a good depth with a worse one.
_MIN_BASELINE_SHARE = 0.5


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
        observers = slam_map.observers[observations]
        counts, shares = _baseline_shares(starts, observers, camera_of, slam_map.poses)
        # A landmark with a single observation constrains nothing; it moves with its keyframe.
        single = np.diff(starts) == 1
        self._single = observations[starts[:-1][single]]
        used = ~single & (counts > 0)
        included = (camera_of[observers] >= 0) & np.repeat(used, np.diff(starts))
        self.landmarks = landmarks[used]
        self._observations = observations[included]
        is_free = np.zeros(len(self.keyframes), dtype=bool)
        is_free[camera_of[free]] = True
        self.bundle = Bundle(
            poses=slam_map.poses[self.keyframes],
            free_cameras=is_free,
            points=slam_map.positions[self.landmarks],
            free_points=((counts > 1) & (shares >= _MIN_BASELINE_SHARE))[used],
            starts=np.concatenate([[0], np.cumsum(counts[used])]),
            cameras=camera_of[observers[included]],
            measurements=slam_map.measurements[self._observations].astype(float),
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
        local = transform(invert(slam_map.poses[hosts]), slam_map.positions[hosted])
        slam_map.poses[self.keyframes] = bundle.poses
        slam_map.positions[self.landmarks] = bundle.points
        slam_map.positions[hosted] = transform(slam_map.poses[hosts], local)
        if bundle.motions is not None:
            slam_map.motions[self.keyframes] = bundle.motions

    def threshold_scales(self) -> Array:
        """For each observation, a factor on the outlier threshold that suits its keyframe.

        Blur or a rolling shutter leaves a keyframe's corners with errors in common. A tight
        threshold would keep only those that agree with a wrong pose.
        """
        cameras, squares = self.bundle.cameras, np.minimum(self.bundle.errors_px(), OUTLIER_PX) ** 2
        typical_px = np.sqrt(np.bincount(cameras, squares)[cameras] / np.bincount(cameras)[cameras])
        return np.clip(_OUTLIER_RMS * typical_px / OUTLIER_PX, 1.0, _MAX_THRESHOLD_SCALE)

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
def _baseline_shares(
    starts: Array, observers: Array, camera_of: Array, poses: Array
) -> tuple[Array, Array]:
    """For each landmark, how many of its observers are in the bundle, and what share of the
    extent of all its observers they span."""
    counts, shares = np.empty(len(starts) - 1, np.int64), np.empty(len(starts) - 1)
    for landmark in range(len(counts)):
        whole, part, count = 1e-18, 1e-18, 0
        for axis in range(3):
            low, high, part_low, part_high, count = np.inf, -np.inf, np.inf, -np.inf, 0
            for index in range(starts[landmark], starts[landmark + 1]):
                value = poses[observers[index], axis, 3]
                low, high = min(low, value), max(high, value)
                if camera_of[observers[index]] >= 0:
                    part_low, part_high = min(part_low, value), max(part_high, value)
                    count += 1
            if count:
                whole += (high - low) ** 2
                part += (part_high - part_low) ** 2
        counts[landmark], shares[landmark] = count, np.sqrt(part / whole)
    return counts, shares
