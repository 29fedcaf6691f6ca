"""Fits a frame's pose to its tracks, with or without landmarks.

In a turn the landmarks crowd at one side of the image, where turning and stepping look alike, and
at last they leave it. So a track without a landmark *guides* the pose too. It began on a ray of
the last keyframe and can be anywhere along that: it counts in full across its epipolar line, and
along it only as far as its distance can be guessed.
"""

from dataclasses import dataclass

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import invert, rotate, skew, transform, unit
from slam_core.optimise.pose import FROM_AFAR_PX, FROM_NEARBY_PX, refine_pose
from slam_core.sensors.lens import INVERSE_DEPTH, rays_of
from slam_device.tracking.shutter import SweptLens, fit_beside_pose
from slam_device.tracking.tracks import Tracks

INLIER_PX = 2.5
MIN_POINTS = 6
_ENOUGH_LANDMARKS = 30  # these give a better pose alone than with guides
_GUESS_ERROR = 0.5  # of a guessed inverse distance, as a share of the scene's
_FARTHEST, _NEAREST = 0.02, 3.0  # the range of an inverse distance, likewise
_GUIDE_ERROR_PX = 0.7
# A sweep takes only this share of what the landmarks ask for. They were placed under earlier
# sweeps, whose errors would otherwise add up.
_SWEEP_GAIN = 0.8
_SWEEP_ERROR = 0.3  # of a sweep that was worked out from the poses, as a share


@dataclass
class PoseFit:
    """One frame's pose in the making."""

    pose: Array
    anchor: Array  # the pose of the last keyframe
    prior: tuple[Array, Array] | None = None  # the IMU's pose and its information
    guides: int = 0  # how many agreed with the last fit

    def improve(self, tracks: Tracks, slack: float, from_afar: bool = False) -> Array:
        """Fit the pose; return which tracks are not at odds with it."""
        located = tracks.located
        points, measurements = tracks.positions[located], tracks.measurements[located]
        guiding = np.flatnonzero(~located & np.isfinite(tracks.anchor_rays[:, 0]))
        widths_px = FROM_AFAR_PX if from_afar else FROM_NEARBY_PX
        errors, self.guides = np.zeros(len(points)), 0
        guided = len(points) < _ENOUGH_LANDMARKS and len(guiding) >= MIN_POINTS
        if self.prior or (len(points) >= MIN_POINTS and not guided):
            self.pose, errors = refine_pose(self.pose, points, measurements, widths_px, self.prior)
        elif guided and from_afar:
            guides = tracks[guiding]
            guessed = transform(self.anchor, guides.anchor_rays / guides.guesses[:, None])
            self.pose, _ = refine_pose(
                self.pose,
                np.vstack([points, guessed]),
                np.vstack([measurements, guides.measurements]),
            )
        if guided:
            placed, weighed = _place_guides(tracks[guiding], invert(self.pose) @ self.anchor)
            self.pose, errors = refine_pose(
                self.pose,
                np.vstack([points, transform(self.anchor, placed)]),
                np.vstack([measurements, weighed]),
                widths_px[-3:],
                self.prior,
            )
            self.guides = int((errors[len(points) :] < _GUIDE_ERROR_PX).sum())
        kept = np.ones(len(tracks), dtype=bool)
        kept[located] = errors[: len(points)] < slack * INLIER_PX
        return kept

    def refine_sweep(self, tracks: Tracks, lens: SweptLens) -> SweptLens:
        """The lens with the turn during readout that fits the landmarks best."""
        tracks = tracks[tracks.located]
        if lens.sweep is None or len(tracks) < 5 * MIN_POINTS:
            return lens
        rays = rays_of(tracks.measurements)
        misses = unit(transform(invert(self.pose), tracks.positions)) - rays
        causes = -lens.heights(tracks.pixels)[:, :, None] * skew(rays)
        sigma = _SWEEP_ERROR * float(np.linalg.norm(lens.sweep[3:])) + 1e-4
        turn, _ = fit_beside_pose(
            rays, tracks.inverse_distances, misses, causes, lens.lens.focal_px, sigma
        )
        return SweptLens(lens.lens, lens.sweep + np.concatenate([np.zeros(3), _SWEEP_GAIN * turn]))


def _place_guides(guides: Tracks, camera_from_anchor: Array) -> tuple[Array, Array]:
    """Each guide's likeliest point in the anchor's frame, and a measurement that lets it slide.

    With A the measurement's weight, j the pixels that a point moves for a unit of inverse distance
    and s the error of the guess, the weight becomes the root of A' (I - j j' / (j'j + 1 / s^2)) A.
    """
    shift, scene = camera_from_anchor[:3, 3], max(float(np.median(guides.guesses)), 1e-9)
    seen = rotate(camera_from_anchor[:3, :3], guides.anchor_rays) + guides.guesses[:, None] * shift
    depths, (x, y, a, b, c) = np.maximum(seen[:, 2], 0.05), guides.measurements[:, :5].T
    slope_x, slope_y = ((shift[:2] - shift[2] * guides.measurements[:, :2]) / depths[:, None]).T
    miss_x, miss_y = x - seen[:, 0] / depths, y - seen[:, 1] / depths
    j0, j1 = a * slope_x + b * slope_y, c * slope_y
    stiffness = (_GUIDE_ERROR_PX / (_GUESS_ERROR * scene)) ** 2
    total = j0 * j0 + j1 * j1 + stiffness
    change = (j0 * (a * miss_x + b * miss_y) + j1 * c * miss_y) / total
    inverse_distances = np.clip(guides.guesses + change, _FARTHEST * scene, _NEAREST * scene)
    along_x, along_y = a * j0, b * j0 + c * j1
    first = np.sqrt(np.maximum(a * a - along_x * along_x / total, 1e-12))
    second = (a * b - along_x * along_y / total) / first
    weighed = guides.measurements.copy()
    weighed[:, 2:5] = np.column_stack([first, second, a * c * np.sqrt(stiffness / total) / first])
    weighed[:, INVERSE_DEPTH:] = 0.0
    return guides.anchor_rays / inverse_distances[:, None], weighed
