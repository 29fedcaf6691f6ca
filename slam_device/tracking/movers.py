"""Tells corners on moving objects from the static scene, and keeps them apart.

A robust kernel does not reject a large object. If it is near, a false translation and rotation fit
both it and the background, and its corners may be the majority. So poses are also fitted to subsets
of the landmarks, and compared by a cost in which each landmark counts by its *trust*. That grows
with the time for which it has stood still, and with its distance, since the background is behind
what moves. Outliers of the best pose that lie together and err alike are on a mover.

They are still followed, outside the map, so that new corners on the same object never enter it.
They are dropped when they have stood still for a while.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array, kernel
from slam_core.geometry import invert, rotate
from slam_core.optimise.pose import COARSE_WIDTHS_PX, refine_pose
from slam_core.sensors.depth import points_of
from slam_core.sensors.lens import pixel_errors, rays_of
from slam_device.tracking.frame import Frame
from slam_device.tracking.pose_optimisation import PoseOptimiser
from slam_device.tracking.prediction import twist_of
from slam_device.tracking.tracks import TrackDetector, Tracks, inverse_distances_from_parallax

_TRUSTED_S = 1.0  # a landmark of this age has full trust
_MIN_TRUST = 0.05  # that of a new one
_FAR_SHARE = 0.3  # of the landmarks, the farthest, have full trust
_DISTANCE_POWER = 3  # that of a nearer one falls with this power of its distance

_MIN_LANDMARKS = 20  # for a pose hypothesis
_SUBSET_TRUST = 0.75  # a hypothesis is fitted to the landmarks that hold this share of the trust
_NARROW_WIDTHS_PX = (3.0, 1.5, 1.0)  # they keep a pose near the prediction
_DOUBTFUL_COST = 0.4  # of at most one; with a higher cost, more hypotheses are tried
_MARGIN = 0.9  # a hypothesis must cost less than this share of what the fit to all landmarks does
_INDEPENDENT_LANDMARKS = 50  # what all of them count for against the IMU, as their errors correlate

# An outlier's error exceeds all three of these.
_OUTLIER_PX = 1.5
_OUTLIER_MEDIANS = 4.0  # times the typical error of the trusted landmarks
_FLOW_SHARE = 0.1  # of the static flow, for errors of the depth, the lens and the shutter
_NEAREST = 3.0  # a corner of unknown distance may be this many times as near as any landmark
_CLUSTER_SPACINGS = 2.5  # the radius within which a mover's corners support each other
_MIN_CLUSTER = 4
_MIN_MOVING = 12  # fewer moving corners do no harm, and are mostly outlines and wrong depths

_CLAIM_SPACINGS = 4.0  # how far from a moving corner a new one may be taken for its like
_DRIFT_S = 0.5  # the time constant with which a corner's past motion is forgotten
_DRIFT_PX = 3.0  # a corner moves while its drift is greater
_STILL_S = 0.4  # a corner that has not moved for this long is dropped


class Segmentation(NamedTuple):
    """The pose against the static scene, and masks of the tracks."""

    pose: Array
    moving: Array
    static: Array  # a track that is neither is an outlier that lies alone


class Movers:
    """The corners that move, and those that began beside them and may."""

    def __init__(self, detector: TrackDetector) -> None:
        self._detector = detector
        self._births: deque[tuple[int, float]] = deque()  # recent keyframes' last id and time
        self._moved_ids: list[int] = []  # since the last keyframe
        self.clear()

    def clear(self) -> None:
        """Drop all corners."""
        self.tracks = self._detector.empty()
        self._flows_px = np.zeros((0, 2))  # in the last frame, beyond that of a static point
        self._drifts_px = np.zeros((0, 2))  # the fading sum of those
        self._static_drift_px = 0.0  # the same of a static point's mean flow
        self._moved_s = np.zeros(0)  # when each was last seen to move, or else began
        self._is_moving = np.zeros(0, dtype=bool)

    def outnumber(self, static: Tracks) -> bool:
        """Whether most of the view's corners move."""
        return bool(self._is_moving.sum() > max(len(static), 2 * _MIN_LANDMARKS))

    def note_keyframe(self, time_s: float, ids: Array) -> Array:
        """Note a keyframe's landmarks; return the ids of those that moved since the last one."""
        last = int(ids.max(initial=0))
        if not self._births or last > self._births[-1][0]:
            self._births.append((last, time_s))
        while len(self._births) > 1 and self._births[1][1] < time_s - _TRUSTED_S:
            self._births.popleft()
        moved, self._moved_ids = np.array(self._moved_ids, dtype=np.int64), []
        return moved[~np.isin(moved, ids)]

    def segment(
        self,
        time_s: float,
        tracks: Tracks,
        old_rays: Array,
        old_pose: Array,
        predicted: Array,
        fitted: PoseOptimiser,
        threshold_scale: float,
    ) -> Segmentation | None:
        """Look for movers among tracks that had `old_rays` in the previous frame, at `old_pose`.

        `fitted` holds the pose that was fitted to all of them, from the `predicted` one.
        """
        located = tracks.located
        if located.sum() < 2 * _MIN_LANDMARKS:
            return None
        trust = self._trust(time_s, tracks.ids[located], tracks.inverse_distances[located])
        hypotheses = _Hypotheses(tracks, trust, predicted, fitted.prior, threshold_scale)
        pose = hypotheses.best(fitted.pose, thorough=bool(self._is_moving.any()))
        errors_px, flows_px = _static_errors(tracks, old_rays, old_pose, pose)
        sizes_px = np.hypot(*errors_px.T)
        least_px = max(
            threshold_scale * _OUTLIER_PX,
            _OUTLIER_MEDIANS * _weighted_median(sizes_px[located], trust),
            _FLOW_SHARE * (trust @ flows_px[located]),
        )
        outliers = sizes_px > least_px
        moving = clustered(
            tracks.pixels,
            errors_px,
            outliers,
            self.tracks.pixels[self._is_moving],
            _CLUSTER_SPACINGS * self._detector.spacing_px,
        )
        evidence = np.count_nonzero(tracks.scores[moving]) + self._is_moving.sum()
        if not moving.any() or evidence < _MIN_MOVING:
            return None
        return Segmentation(pose, moving, ~outliers)

    def _trust(self, time_s: float, ids: Array, inverse_distances: Array) -> Array:
        """The weight of each landmark in the choice of a pose. They sum to one."""
        last_ids, times_s = np.array(self._births).T
        ages_s = time_s - times_s[np.searchsorted(last_ids[:-1], ids)]
        far = np.sort(inverse_distances)[int(_FAR_SHARE * len(ids))]
        trust = np.clip(ages_s / _TRUSTED_S, _MIN_TRUST, 1)
        trust *= np.minimum(far / inverse_distances, 1) ** _DISTANCE_POWER
        return trust / trust.sum()

    def follow(
        self, before: Frame, frame: Frame, after_from_before: Array, threshold_scale: float
    ) -> None:
        """Follow the corners into a frame, and drop those that have come to rest."""
        if not (old := self.tracks):
            return
        tracks, old_rays = old.follow(
            before.pyramid, frame.pyramid, self._detector.lens, after_from_before, self._flows_px
        )
        rows = np.flatnonzero(np.isin(old.ids, tracks.ids))
        known = tracks.inverse_distances
        tracks.update_inverse_distances(old_rays, after_from_before)
        tracks.inverse_distances = np.where(tracks.located, known, tracks.inverse_distances)
        flows_px = self._own_flow(tracks, old_rays, after_from_before)
        static_px = np.hypot(*(tracks.pixels - old.pixels[rows] - flows_px).T)
        fading = math.exp((before.time_s - frame.time_s) / _DRIFT_S)
        self._static_drift_px = fading * self._static_drift_px + static_px.sum() / max(len(rows), 1)
        drifts_px = fading * self._drifts_px[rows] + flows_px
        least_px = threshold_scale * _DRIFT_PX + _FLOW_SHARE * self._static_drift_px
        is_moving = np.hypot(*drifts_px.T) > least_px
        moved_s = np.where(is_moving, frame.time_s, self._moved_s[rows])
        kept = moved_s > frame.time_s - _STILL_S
        self.tracks, self._moved_s, self._is_moving = tracks[kept], moved_s[kept], is_moving[kept]
        self._flows_px, self._drifts_px = flows_px[kept], drifts_px[kept]

    def add(self, time_s: float, tracks: Tracks, old_rays: Array, after_from_before: Array) -> None:
        """Take over tracks that `segment` found to move."""
        tracks.measurements = self._detector.lens.measure(tracks.pixels)
        self._append(time_s, tracks, self._own_flow(tracks, old_rays, after_from_before), True)
        self._moved_ids += tracks.ids.tolist()

    def claim(self, time_s: float, new: Tracks, static: Tracks) -> Tracks:
        """Take over the new tracks that are nearer to a moving corner than to a static one;
        return the others."""
        rows = np.flatnonzero(self._is_moving)
        if len(rows) < _MIN_MOVING or not new:
            return new
        to_moving = _distances(new.pixels, self.tracks.pixels[rows])
        to_static = _distances(new.pixels, static.pixels)
        reach_px = to_static.min(axis=1, initial=_CLAIM_SPACINGS * self._detector.spacing_px)
        claimed = to_moving.min(axis=1) < reach_px
        nearest = rows[to_moving.argmin(axis=1)[claimed]]
        self._append(time_s, new[claimed], self._flows_px[nearest], False)
        return new[~claimed]

    def set_depths(self, measurements: Array) -> None:
        """Take the corners' distances from these measurements. The rest are fitted to the flow."""
        self.tracks.positions = points_of(measurements)
        self.tracks.set_inverse_distances(np.eye(4))

    def _append(self, time_s: float, tracks: Tracks, flows_px: Array, is_moving: bool) -> None:
        self.tracks += tracks
        self._flows_px = np.vstack([self._flows_px, flows_px])
        self._drifts_px = np.vstack([self._drifts_px, is_moving * flows_px])
        self._moved_s = np.append(self._moved_s, np.full(len(tracks), time_s))
        self._is_moving = np.append(self._is_moving, np.full(len(tracks), is_moving))

    def _own_flow(self, tracks: Tracks, old_rays: Array, after_from_before: Array) -> Array:
        """How far each corner is from where a static one would have gone, in pixels."""
        static = rotate(after_from_before[:3, :3], old_rays)
        static += tracks.inverse_distances[:, None] * after_from_before[:3, 3]
        return np.nan_to_num(tracks.pixels - self._detector.lens.project(static)[0])


class _Hypotheses:
    """Poses that are fitted to subsets of the located tracks, from a predicted one."""

    def __init__(
        self,
        tracks: Tracks,
        trust: Array,
        predicted: Array,
        prior: tuple[Array, Array] | None,
        threshold_scale: float,
    ) -> None:
        located = tracks.located
        self._points, self._measurements = tracks.positions[located], tracks.measurements[located]
        self._trust, self._predicted, self._prior = trust, predicted, prior
        self._width_px = threshold_scale

    def best(self, fitted: Array, thorough: bool) -> Array:
        """The hypothesis of the lowest cost, or `fitted` if that is nearly as good."""
        trusted = self._most_trusted(np.arange(len(self._trust)))
        poses = [fitted, self._fit(trusted)]
        costs = [_MARGIN * self._cost(fitted), self._cost(poses[1])]
        if thorough or min(costs) > _DOUBTFUL_COST:  # what stood still for long may have set off
            across = np.argsort(self._measurements[:, 0])
            half, third = len(across) // 2, len(across) // 3
            sides = across[:half], across[half:], np.delete(across, slice(third, -third))
            poses += [self._fit(self._most_trusted(rows)) for rows in sides]
            poses.append(self._fit(trusted, _NARROW_WIDTHS_PX))
            costs += map(self._cost, poses[2:])
        return poses[int(np.argmin(costs))]

    def _most_trusted(self, rows: Array) -> Array:
        rows = rows[np.argsort(-self._trust[rows], kind="stable")]
        totals = np.cumsum(self._trust[rows])
        return rows[: max(int(np.searchsorted(totals, _SUBSET_TRUST * totals[-1])), _MIN_LANDMARKS)]

    def _fit(self, rows: Array, widths_px: tuple[float, ...] = COARSE_WIDTHS_PX) -> Array:
        points, measurements = self._points[rows], self._measurements[rows]
        return refine_pose(self._predicted, points, measurements, widths_px, self._prior)[0]

    def _cost(self, pose: Array) -> float:
        """The trust-weighted mean of the Geman-McClure loss, plus the IMU's squared error."""
        errors = pixel_errors((self._points - pose[:3, 3]) @ pose[:3, :3], self._measurements)
        cost = 1 - self._trust @ (1 / (1 + np.square(errors / self._width_px)))
        if self._prior is not None:
            offset = twist_of(invert(self._prior[0]) @ pose)
            cost += offset @ self._prior[1] @ offset / _INDEPENDENT_LANDMARKS
        return float(cost)


def _static_errors(
    tracks: Tracks, old_rays: Array, old_pose: Array, pose: Array
) -> tuple[Array, Array]:
    """Each track's error (n, 2) if it is static, and the length of its flow, in pixels.

    A track with no landmark is given the distance that best explains its flow.
    """
    after_from_before, located = invert(pose) @ old_pose, tracks.located
    rays, translation = rays_of(tracks.measurements), after_from_before[:3, 3].copy()
    rotated = rotate(after_from_before[:3, :3], old_rays)
    fitting = inverse_distances_from_parallax(
        np.zeros(len(rays)), 1e-18, rays, rotated, translation
    )
    fitting = np.minimum(fitting, _NEAREST * tracks.inverse_distances[located].max())
    points = rotated + fitting[:, None] * translation
    points[located] = (tracks.positions[located] - pose[:3, 3]) @ pose[:3, :3]
    x, y = (tracks.measurements[:, :2] - points[:, :2] / np.maximum(points[:, 2:], 1e-9)).T
    a, b, c = tracks.measurements[:, 2:5].T
    return np.column_stack([a * x + b * y, c * y]), a * np.linalg.norm(rays - old_rays, axis=1)


@kernel
def clustered(
    pixels: Array, errors_px: Array, outliers: Array, known: Array, radius_px: float
) -> Array:
    """The outliers around which others that err alike, and the `known` moving pixels, outnumber
    the inliers."""
    moving = np.zeros(len(pixels), dtype=np.bool_)
    for i in range(len(pixels)):
        if not outliers[i]:
            continue
        x, y, u, v = pixels[i, 0], pixels[i, 1], errors_px[i, 0], errors_px[i, 1]
        alike, inliers = 0, 0
        for j in range(len(known)):
            alike += (known[j, 0] - x) ** 2 + (known[j, 1] - y) ** 2 < radius_px**2
        for j in range(len(pixels)):
            if (pixels[j, 0] - x) ** 2 + (pixels[j, 1] - y) ** 2 < radius_px**2:
                apart = (errors_px[j, 0] - u) ** 2 + (errors_px[j, 1] - v) ** 2
                alike += outliers[j] and 4 * apart < u * u + v * v
                inliers += not outliers[j]
        moving[i] = alike >= _MIN_CLUSTER and alike > inliers
    return moving


def _weighted_median(values: Array, weights: Array) -> float:
    order = np.argsort(values)
    return float(values[order[np.searchsorted(np.cumsum(weights[order]), 0.5)]])


def _distances(pixels: Array, others: Array) -> Array:
    return np.hypot(pixels[:, :1] - others[:, 0], pixels[:, 1:] - others[:, 1])
