"""Pose optimisation for a frame, from landmarks and from epipolar constraints.

In a fast rotation the landmarks crowd at one side of the image, where rotation and translation are
ambiguous, and then leave it. So untriangulated tracks constrain the pose too. Each lies on a ray of
the last keyframe: it has full weight across its epipolar line, and along it only that of a weak
prior on its inverse distance.
"""

from dataclasses import dataclass

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import rotate, transform
from slam_core.optimise.pose import COARSE_WIDTHS_PX, FINE_WIDTHS_PX, refine_pose, step_between
from slam_core.sensors.lens import INVERSE_DEPTH
from slam_device.tracking.tracks import Tracks

INLIER_PX = 2.5
MIN_POINTS = 6
_ENOUGH_LANDMARKS = 30  # these give a better pose alone than with epipolar constraints
_PRIOR_SIGMA = 0.5  # of a guessed inverse distance, as a share of the scene's
_FARTHEST, _NEAREST = 0.02, 3.0  # the range of an inverse distance, likewise
_EPIPOLAR_ERROR_PX = 0.7


@dataclass
class PoseOptimiser:
    """One frame's pose estimate, which each call of `optimise` refines."""

    pose: Array
    keyframe_pose: Array
    prior: tuple[Array, Array] | None = None  # the IMU's pose and its information
    epipolar_inliers: int = 0  # untriangulated tracks that agreed with the last result

    def optimise(self, tracks: Tracks, threshold_scale: float, coarse: bool = False) -> Array:
        """Optimise the pose, from wide robust kernels if `coarse`; return the inlier mask."""
        located = tracks.located
        widths_px = COARSE_WIDTHS_PX if coarse else FINE_WIDTHS_PX
        self.epipolar_inliers = 0
        if np.count_nonzero(located) >= _ENOUGH_LANDMARKS:
            self.pose, errors = refine_pose(
                self.pose, tracks.positions, tracks.measurements, widths_px, self.prior
            )
            return (errors < threshold_scale * INLIER_PX) | ~located
        points, measurements = tracks.positions[located], tracks.measurements[located]
        epipolar_rows = np.flatnonzero(~located & np.isfinite(tracks.keyframe_rays[:, 0]))
        errors = np.zeros(len(points))
        use_epipolar = len(epipolar_rows) >= MIN_POINTS
        if self.prior or (len(points) >= MIN_POINTS and not use_epipolar):
            self.pose, errors = refine_pose(self.pose, points, measurements, widths_px, self.prior)
        elif use_epipolar and coarse:
            untriangulated = tracks[epipolar_rows]
            guessed = transform(
                self.keyframe_pose,
                untriangulated.keyframe_rays / untriangulated.keyframe_inverse_distances[:, None],
            )
            self.pose, _ = refine_pose(
                self.pose,
                np.vstack([points, guessed]),
                np.vstack([measurements, untriangulated.measurements]),
            )
        if use_epipolar:
            placed, weighted = _epipolar_constraints(
                tracks[epipolar_rows], step_between(self.pose, self.keyframe_pose)
            )
            self.pose, errors = refine_pose(
                self.pose,
                np.vstack([points, transform(self.keyframe_pose, placed)]),
                np.vstack([measurements, weighted]),
                widths_px[-3:],
                self.prior,
            )
            self.epipolar_inliers = int((errors[len(points) :] < _EPIPOLAR_ERROR_PX).sum())
        inliers = np.ones(len(tracks), dtype=bool)
        inliers[located] = errors[: len(points)] < threshold_scale * INLIER_PX
        return inliers


def _epipolar_constraints(tracks: Tracks, camera_from_keyframe: Array) -> tuple[Array, Array]:
    """Each track's likeliest point in the keyframe, and a measurement that is loose along the
    epipolar line.

    With A the measurement's weight, j the pixels that a point moves for a unit of inverse distance
    and s the error of the guess, the weight becomes the root of A' (I - j j' / (j'j + 1 / s^2)) A.
    """
    priors, translation = tracks.keyframe_inverse_distances, camera_from_keyframe[:3, 3]
    typical = max(float(np.median(priors)), 1e-9)
    predicted = (
        rotate(camera_from_keyframe[:3, :3], tracks.keyframe_rays) + priors[:, None] * translation
    )
    depths, (x, y, a, b, c) = np.maximum(predicted[:, 2], 0.05), tracks.measurements[:, :5].T
    slope_x, slope_y = (
        (translation[:2] - translation[2] * tracks.measurements[:, :2]) / depths[:, None]
    ).T
    error_x, error_y = x - predicted[:, 0] / depths, y - predicted[:, 1] / depths
    j0, j1 = a * slope_x + b * slope_y, c * slope_y
    prior_weight = (_EPIPOLAR_ERROR_PX / (_PRIOR_SIGMA * typical)) ** 2
    total = j0 * j0 + j1 * j1 + prior_weight
    change = (j0 * (a * error_x + b * error_y) + j1 * c * error_y) / total
    inverse_distances = np.clip(priors + change, _FARTHEST * typical, _NEAREST * typical)
    along_x, along_y = a * j0, b * j0 + c * j1
    first = np.sqrt(np.maximum(a * a - along_x * along_x / total, 1e-12))
    second = (a * b - along_x * along_y / total) / first
    weighted = tracks.measurements.copy()
    weighted[:, 2:5] = np.column_stack(
        [first, second, a * c * np.sqrt(prior_weight / total) / first]
    )
    weighted[:, INVERSE_DEPTH:] = 0.0
    return tracks.keyframe_rays / inverse_distances[:, None], weighted
