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

from slam_core import work
from slam_core.arrays import Array, kernel
from slam_core.optimise.pose import COARSE_WIDTHS_PX, refine_pose, step_between, twist_between
from slam_core.optimise.reprojection import in_camera, residual
from slam_core.sensors.depth import points_of
from slam_core.sensors.lens import rays_of
from slam_device.tracking.frame import Frame
from slam_device.tracking.pose_optimisation import PoseOptimiser
from slam_device.tracking.tracks import (
    TrackDetector,
    Tracks,
    find_rows,
    inverse_distances_from_parallax,
    moved_rays,
    nearest,
)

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

    @property
    def are_evident(self) -> bool:
        """Whether enough corners move to be sure that something does."""
        return bool(np.count_nonzero(self._is_moving) >= _MIN_MOVING)

    def outnumber(self, static: Tracks) -> bool:
        """Whether most of the view's corners move."""
        return bool(np.count_nonzero(self._is_moving) > max(len(static), 2 * _MIN_LANDMARKS))

    def note_keyframe(self, time_s: float, ids: Array) -> Array:
        """Note a keyframe's landmarks; return the ids of those that moved since the last one."""
        last = int(ids.max(initial=0))
        if not self._births or last > self._births[-1][0]:
            self._births.append((last, time_s))
        while len(self._births) > 1 and self._births[1][1] < time_s - _TRUSTED_S:
            self._births.popleft()
        moved, self._moved_ids = np.array(self._moved_ids, dtype=np.int64), []
        return moved[find_rows(moved, ids) < 0] if len(moved) else moved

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
        rows = tracks.located.nonzero()[0]
        if len(rows) < 2 * _MIN_LANDMARKS:
            return None
        work.count("mover_search")
        known = int(np.count_nonzero(self._is_moving))
        trust = _trust(
            time_s, np.array(self._births), tracks.ids[rows], tracks.inverse_distances[rows]
        )
        hypotheses = _Hypotheses(tracks, rows, trust, predicted, fitted.prior, threshold_scale)
        pose = hypotheses.best(fitted.pose, thorough=known > 0)
        after_from_before = step_between(pose, old_pose)
        rays, nearest_seen = rays_of(tracks.measurements), tracks.inverse_distances[rows].max()
        directions = _static_directions(rays, old_rays, after_from_before, _NEAREST * nearest_seen)
        errors_px = _static_errors(directions, pose[None], tracks.positions, tracks.measurements)
        outliers = _outliers(
            errors_px, rows, trust, rays - old_rays, tracks.measurements, threshold_scale
        )
        if np.count_nonzero(outliers) + known < _MIN_MOVING:
            return None
        moving = clustered(
            tracks.pixels,
            errors_px,
            outliers,
            self.tracks.pixels[self._is_moving],
            _CLUSTER_SPACINGS * self._detector.spacing_px,
        )
        scores = tracks.scores[moving]
        if not len(scores) or np.count_nonzero(scores) + known < _MIN_MOVING:
            return None
        return Segmentation(pose, moving, ~outliers)

    def follow(
        self, before: Frame, frame: Frame, after_from_before: Array, threshold_scale: float
    ) -> None:
        """Follow the corners into a frame, and drop those that have come to rest."""
        if not (old := self.tracks):
            return
        tracks, old_rays = old.follow(
            before.pyramid, frame.pyramid, self._detector.lens, after_from_before, self._flows_px
        )
        rows = find_rows(tracks.ids, old.ids)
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
        neighbours, to_moving = nearest(new.pixels, self.tracks.pixels[rows])
        to_static = nearest(new.pixels, static.pixels)[1]
        claimed = to_moving < np.minimum(to_static, _CLAIM_SPACINGS * self._detector.spacing_px)
        self._append(time_s, new[claimed], self._flows_px[rows[neighbours[claimed]]], False)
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
        static = moved_rays(old_rays, tracks.inverse_distances, after_from_before)
        return np.nan_to_num(tracks.pixels - self._detector.lens.project(static)[0])


class _Hypotheses:
    """Poses that are fitted to subsets of the located tracks, from a predicted one."""

    def __init__(
        self,
        tracks: Tracks,
        rows: Array,
        trust: Array,
        predicted: Array,
        prior: tuple[Array, Array] | None,
        threshold_scale: float,
    ) -> None:
        self._points = tracks.positions.take(rows, 0)
        self._measurements = tracks.measurements.take(rows, 0)
        self._trust, self._predicted, self._prior = trust, predicted, prior
        self._width_px = threshold_scale

    def best(self, fitted: Array, thorough: bool) -> Array:
        """The hypothesis of the lowest cost, or `fitted` if that is nearly as good."""
        trusted = _most_trusted(self._trust, np.arange(len(self._trust)))
        poses = [fitted, self._fit(trusted)]
        costs = [_MARGIN * self._cost(fitted), self._cost(poses[1])]
        if thorough or min(costs) > _DOUBTFUL_COST:  # what stood still for long may have set off
            across = np.argsort(self._measurements[:, 0])
            half, third = len(across) // 2, len(across) // 3
            sides = across[:half], across[half:], np.concatenate([across[:third], across[-third:]])
            poses += [self._fit(_most_trusted(self._trust, rows)) for rows in sides]
            poses.append(self._fit(trusted, _NARROW_WIDTHS_PX))
            costs += map(self._cost, poses[2:])
        return poses[costs.index(min(costs))]

    def _fit(self, rows: Array, widths_px: tuple[float, ...] = COARSE_WIDTHS_PX) -> Array:
        points, measurements = self._points.take(rows, 0), self._measurements.take(rows, 0)
        return refine_pose(self._predicted, points, measurements, widths_px, self._prior)[0]

    def _cost(self, pose: Array) -> float:
        """The trust-weighted mean of the Geman-McClure loss, plus the IMU's squared error."""
        cost = _mean_loss(pose[None], self._points, self._measurements, self._trust, self._width_px)
        if self._prior is not None:
            offset = twist_between(self._prior[0], pose)
            cost += offset @ self._prior[1] @ offset / _INDEPENDENT_LANDMARKS
        return float(cost)


@kernel
def weighted_quantile(values: Array, weights: Array, total: float) -> float:
    """The least value such that those up to it weigh `total`; infinite if all weigh less."""
    low, high = -np.inf, np.inf
    for i in range(len(values)):
        # Scattered pivots halve the bracket as they go, even if the values are sorted.
        pivot = values[i * 1_000_003 % len(values)]
        if low < pivot < high:
            below = 0.0
            for k in range(len(values)):
                below += weights[k] * (values[k] <= pivot)
            low, high = (low, pivot) if below >= total else (pivot, high)
    return high


@kernel
def _trust(time_s: float, births: Array, ids: Array, inverse_distances: Array) -> Array:
    """The weight of each landmark in the choice of a pose. They sum to one."""
    trust, total = np.ones(len(ids)), 0.0
    far = weighted_quantile(inverse_distances, trust, int(_FAR_SHARE * len(ids)) + 1.0)
    for i in range(len(ids)):
        birth = 0
        while birth < len(births) - 1 and births[birth, 0] < ids[i]:
            birth += 1
        trust[i] = min(max((time_s - births[birth, 1]) / _TRUSTED_S, _MIN_TRUST), 1.0)
        trust[i] *= min(far / inverse_distances[i], 1.0) ** _DISTANCE_POWER
        total += trust[i]
    for i in range(len(ids)):
        trust[i] /= total
    return trust


@kernel
def _most_trusted(trust: Array, rows: Array) -> Array:
    """The fewest of these rows that hold most of their trust, and are enough for a pose."""
    doubts, weights, total = np.empty(len(rows)), np.empty(len(rows)), 0.0
    for i, row in enumerate(rows):
        doubts[i], weights[i], total = -trust[row], trust[row], total + trust[row]
    least = -max(
        weighted_quantile(doubts, weights, _SUBSET_TRUST * total),
        weighted_quantile(doubts, np.ones(len(rows)), float(_MIN_LANDMARKS)),
    )
    chosen, count, held = np.empty(len(rows), dtype=np.int64), 0, 0.0
    for row in rows:
        if trust[row] > least:
            chosen[count], count, held = row, count + 1, held + trust[row]
    for row in rows:
        is_needed = held + least < _SUBSET_TRUST * total or count < _MIN_LANDMARKS
        if trust[row] == least and is_needed:
            chosen[count], count, held = row, count + 1, held + least
    return chosen[:count]


@kernel
def _mean_loss(
    poses: Array, points: Array, measurements: Array, trust: Array, width_px: float
) -> float:
    loss = 1.0
    for i in range(len(points)):
        local = in_camera(poses, np.int64(0), points, i)
        if local[2] > 1e-9:
            u, v = residual(local, measurements, i, np.int64(0))
            loss -= trust[i] / (1 + (u * u + v * v) / width_px**2)
    return loss


def _static_directions(
    rays: Array, old_rays: Array, after_from_before: Array, most: float
) -> Array:
    """Where static points would be seen, each at the inverse distance, up to `most`, that best
    explains its flow."""
    none = np.zeros(len(rays))
    fitting = inverse_distances_from_parallax(none, 1e-18, rays, old_rays, after_from_before)
    return moved_rays(old_rays, np.minimum(fitting, most), after_from_before)


@kernel
def _static_errors(directions: Array, poses: Array, positions: Array, measurements: Array) -> Array:
    """Each track's error (n, 2) in pixels, from its landmark or else from its direction."""
    errors_px = np.empty((len(positions), 2))
    for i in range(len(positions)):
        x, y, z = in_camera(poses, np.int64(0), positions, i)
        if math.isnan(x):
            x, y, z = directions[i, 0], directions[i, 1], directions[i, 2]
        point = x, y, max(z, 1e-9)
        errors_px[i, 0], errors_px[i, 1] = residual(point, measurements, i, np.int64(0))
    return errors_px


@kernel
def _outliers(
    errors_px: Array, rows: Array, trust: Array, flows: Array, measurements: Array, scale: float
) -> Array:
    """Which errors stand out from those of the landmarks in `rows`. `flows` are those of rays."""
    sizes_px, flow_px = np.empty(len(rows)), 0.0
    for i, row in enumerate(rows):
        sizes_px[i] = math.sqrt(errors_px[row, 0] ** 2 + errors_px[row, 1] ** 2)
        flow = math.sqrt(flows[row, 0] ** 2 + flows[row, 1] ** 2 + flows[row, 2] ** 2)
        flow_px += trust[i] * measurements[row, 2] * flow
    typical_px = weighted_quantile(sizes_px, trust, 0.5)
    least_px = max(scale * _OUTLIER_PX, _OUTLIER_MEDIANS * typical_px, _FLOW_SHARE * flow_px)
    outliers = np.empty(len(errors_px), dtype=np.bool_)
    for i in range(len(outliers)):
        outliers[i] = errors_px[i, 0] ** 2 + errors_px[i, 1] ** 2 > least_px**2
    return outliers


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
