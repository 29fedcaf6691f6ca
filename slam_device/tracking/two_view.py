"""Two-view reconstruction for monocular initialisation.

A flat scene fits two motions equally well, so the essential matrix and the homography both
propose motions, and a third view between the two decides.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from slam_core import work
from slam_core.arrays import Array
from slam_core.geometry import make_pose, rotate, unit
from slam_core.optimise.bundle import Bundle, adjust
from slam_core.optimise.pose import refine_pose
from slam_core.ransac import two_view_hypotheses
from slam_core.sensors.lens import pixel_errors, rays_of
from slam_core.triangulation import triangulate
from slam_device.tracking.tracks import Tracks

MIN_TRACKS = 60
_MIN_SURVIVING_SHARE = 0.25
_MIN_RESIDUAL_FLOW_PX = 1.5  # flow that no rotation explains; below it no attempt is made
_MIN_FLOW_CHANGE_PX = 0.2  # of that, since an attempt that found too little parallax
_MIN_PARALLAX_PX = 8.0  # median, under the chosen motion
_POINT_PARALLAX_PX = 3.0
_DECISIVE_PARALLAX_PX = 40.0  # from here on, waiting will not tell two motions apart any better
_MAX_ERROR_PX = 1.5
_MIN_INLIER_SHARE = 0.7
# With fewer tracks than this the reference frame is about to be given up, and every frame since
# with it. A motion that clearly beats the others is then taken with a lower share.
_LAST_CHANCE_TRACKS, _LAST_CHANCE_INLIER_SHARE = 100, 0.6
_AMBIGUITY_RATIO = 1.3  # another motion must fit this much worse
_SAME_DIRECTION_COSINE = 0.97
_KEPT_VIEWS = 200


@dataclass(frozen=True)
class View:
    """The tracks of one frame."""

    time_s: float
    ids: Array
    measurements: Array

    def of(self, ids: Array) -> Array:
        """The measurements of tracks that this view has."""
        return self.measurements[np.searchsorted(self.ids, ids)]


@dataclass(frozen=True)
class Reconstruction:
    """The second view's pose relative to the first, and the tracks' points (NaN if too far), scaled
    to a median distance of one."""

    pose: Array
    points: Array
    inliers: Array
    cost: float
    parallax_px: float


class TwoViewInitialiser:
    """Collects views of the tracks of one reference frame, and reconstructs from them."""

    def __init__(self, time_s: float, tracks: Tracks, focal_px: float, seed: int) -> None:
        self._reference = View(time_s, tracks.ids, tracks.measurements)
        self._views: deque[View] = deque(maxlen=_KEPT_VIEWS)
        self._residual_flow_px: deque[float] = deque(maxlen=_KEPT_VIEWS)
        self._narrow_flow_px = 0.0  # at the last attempt, if that found too little parallax
        self._focal_px = focal_px
        self._seed = seed % 2**31

    def can_use(self, tracks: Tracks) -> bool:
        """Whether enough of the reference frame is still in view."""
        return len(tracks) >= max(MIN_TRACKS, _MIN_SURVIVING_SHARE * len(self._reference.ids))

    def add(self, time_s: float, tracks: Tracks) -> Array:
        """Add a frame; return its pose as a pure rotation, since translation is not known yet."""
        first, rays = rays_of(self._reference.of(tracks.ids)), rays_of(tracks.measurements)
        work.count("initialiser_view")
        weights = np.ones(len(rays))
        for _ in range(3):
            left, _, right = np.linalg.svd((first * weights[:, None]).T @ rays)
            rotation = left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right
            residuals_px = self._focal_px * np.linalg.norm(first - rays @ rotation.T, axis=1)
            weights = 1 / np.maximum(residuals_px, 1.0)
        self._views.append(View(time_s, tracks.ids, tracks.measurements))
        self._residual_flow_px.append(float(np.percentile(residuals_px, 70)))
        return make_pose(rotation, np.zeros(3))

    def attempt(self) -> Reconstruction | None:
        """Reconstruct from the reference frame and the latest; None if poor or ambiguous."""
        if len(self._views) < 2 or self._residual_flow_px[-1] < _MIN_RESIDUAL_FLOW_PX:
            return None
        if abs(self._residual_flow_px[-1] - self._narrow_flow_px) < _MIN_FLOW_CHANGE_PX:
            return None
        last = self._views[-1]
        halfway = np.abs(np.array(self._residual_flow_px)[:-1] - self._residual_flow_px[-1] / 2)
        middle = self._views[int(halfway.argmin())]
        views = [self._reference.of(last.ids), middle.of(last.ids), last.measurements]
        hypotheses = two_view_hypotheses(views[0], views[2], self._focal_px, self._seed)
        results = [self._evaluate(pose, views) for pose in hypotheses]
        ranked = sorted((result for result in results if result), key=lambda result: result.cost)
        if not ranked:
            return None
        best = ranked[0]
        is_narrow = best.parallax_px < _MIN_PARALLAX_PX
        self._narrow_flow_px = self._residual_flow_px[-1] if is_narrow else 0.0
        if is_narrow:
            return None
        ambiguous = any(
            other.cost < _AMBIGUITY_RATIO * best.cost
            and unit(other.pose[:3, 3]) @ unit(best.pose[:3, 3]) < _SAME_DIRECTION_COSINE
            for other in ranked[1:]
        )
        is_decisive, share = best.parallax_px >= _DECISIVE_PARALLAX_PX, best.inliers.mean()
        if share >= _MIN_INLIER_SHARE:
            return None if ambiguous and not is_decisive else best
        is_last_chance = len(last.ids) < _LAST_CHANCE_TRACKS and share >= _LAST_CHANCE_INLIER_SHARE
        return best if is_last_chance and is_decisive and not ambiguous else None

    def poses_between(self, ids: Array, result: Reconstruction) -> dict[float, Array]:
        """The full poses of the frames before the second view, by time."""
        known = np.isfinite(result.points[:, 0])
        poses, pose = {}, result.pose
        for view in reversed(self._views):
            pose, _ = refine_pose(pose, result.points[known], view.of(ids[known]))
            poses[view.time_s] = pose
        return poses

    def _evaluate(self, pose: Array, views: list[Array]) -> Reconstruction | None:
        """Triangulate under one pose hypothesis, and bundle-adjust the three views."""
        first = rays_of(views[0])
        last = rotate(pose[:3, :3], rays_of(views[2]))
        points, _ = triangulate(np.zeros(3), first, pose[:3, 3], last)
        in_front = np.isfinite(points[:, 0])
        if in_front.mean() < _MIN_INLIER_SHARE:
            return None
        far = 20 * np.median(np.linalg.norm(points[in_front], axis=1))
        points[~in_front] = far * first[~in_front]
        between, _ = refine_pose(pose, points, views[1])
        count = len(points)
        bundle = Bundle(
            np.stack([np.eye(4), between, pose]), np.array([False, True, True]), points,
            np.ones(count, dtype=bool), 3 * np.arange(count + 1), np.tile(np.arange(3), count),
            np.stack(views, axis=1).reshape(3 * count, -1),
        )  # fmt: skip
        adjust(bundle, 10)
        errors = bundle.errors_px().reshape(-1, 3).max(axis=1)
        pose, points = bundle.poses[2], bundle.points
        parallax_px = self._focal_px * np.linalg.norm(
            unit(points) - unit(points - pose[:3, 3]), axis=1
        )
        inliers = (errors < _MAX_ERROR_PX) & np.isfinite(pixel_errors(points, views[0]))
        usable = inliers & (parallax_px > _POINT_PARALLAX_PX)
        cost = float(np.square(np.minimum(errors, _MAX_ERROR_PX)).mean())
        if usable.sum() < MIN_TRACKS // 2:
            return Reconstruction(pose, points, inliers, cost, 0.0)
        distance = np.median(np.linalg.norm(points[usable], axis=1))
        return Reconstruction(
            make_pose(pose[:3, :3], pose[:3, 3] / distance),
            np.where(usable[:, None], points / distance, np.nan),
            inliers,
            cost,
            float(np.median(parallax_px[inliers])),
        )
