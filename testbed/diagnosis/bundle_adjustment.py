"""Bundle adjustment of clips' poses and points and, if asked, of the intrinsics.

A point is the ray through its first pixel and an inverse distance d along it, so that far points
and pure rotation need no special case. In view v it lies along R_v ray + d t_v. The SLAM's solver
cannot serve, as its measurements are already undistorted.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import exp_rotation, invert, log_rotation, unit
from slam_core.ransac import two_view_hypotheses
from slam_core.sensors.camera import Camera
from testbed.diagnosis.clips import Clips

FOCAL, K1, K2, CX, CY = range(5)  # the intrinsics that can be set free
_CAUCHY_SCALE_PX = 0.5  # errors beyond this count less and less
_LOST_PX = 100.0  # the error of a point that the lens cannot show
_MIN_COSINE = 0.1  # of a ray with the axis
_MIN_PAIRS = 10
_STEP = 1e-5  # of finite differences
_CONVERGED = 0.002  # share by which a step lowers the cost


@dataclass(frozen=True)
class Fit:
    """An estimate for all clips. Arrays are by clip, by view after the first, and by corner."""

    clips: Clips
    camera: Camera
    rotations: Array
    translations: Array
    inverse_distances: Array

    @cached_property
    def seen(self) -> Array:
        return np.isfinite(self.clips.pixels[:, 1:, :, 0])

    @cached_property
    def rotated(self) -> Array:
        rays = _rays(self.camera, self.clips.pixels[:, 0])
        return rays[:, None] @ self.rotations.swapaxes(-1, -2)

    @cached_property
    def points(self) -> Array:
        return (
            self.rotated + self.inverse_distances[:, None, :, None] * self.translations[:, :, None]
        )

    @cached_property
    def residuals_px(self) -> Array:
        return self.residuals_of(self.points)

    def residuals_of(self, points: Array) -> Array:
        """The reprojection errors of points in the views; zero where a corner was not seen."""
        in_front = points[..., 2:] > _MIN_COSINE * np.linalg.norm(points, axis=-1, keepdims=True)
        pixels = self.camera.project(np.where(in_front, points, 1.0).reshape(-1, 3))
        residuals = (pixels.reshape(*in_front.shape[:-1], 2) - self.clips.pixels[:, 1:]).clip(
            -_LOST_PX * self.clips.pixel_px, _LOST_PX * self.clips.pixel_px
        )
        residuals = np.where(in_front, residuals / self.clips.pixel_px, _LOST_PX)
        return np.where(self.seen[..., None], residuals, 0.0)

    @cached_property
    def costs(self) -> Array:
        """Each clip's mean of Cauchy's loss."""
        losses = np.log1p(np.square(self.residuals_px / _CAUCHY_SCALE_PX).sum(axis=-1))
        return losses.sum(axis=(1, 2)) / self.seen.sum(axis=(1, 2))

    @property
    def errors_px(self) -> Array:
        """Each clip's typical error: the constant reprojection error of the same Cauchy loss."""
        return _CAUCHY_SCALE_PX * np.sqrt(np.expm1(self.costs))

    @property
    def error_px(self) -> float:
        return float(_CAUCHY_SCALE_PX * np.sqrt(np.expm1(self.costs.mean())))


def fit_rotation(clips: Clips, camera: Camera) -> Fit:
    """The fit of pure rotation, with every point at infinity."""
    rays = _rays(camera, clips.pixels)
    weights = np.isfinite(clips.pixels[:, 1:, :, :1]).astype(float)
    left, _, right = np.linalg.svd((weights * rays[:, 1:]).swapaxes(-1, -2) @ rays[:, :1])
    left[..., 2] *= np.linalg.det(left @ right)[..., None]
    rotations = left @ right
    far = np.zeros(rays[:, 0].shape[:-1])
    return refine(Fit(clips, camera, rotations, np.zeros(rotations.shape[:-1]), far), (), 4)


def fit_motion(rotation: Fit) -> Fit:
    """The fit of general motion: for each clip, the better of two initialisations."""
    nearby = refine(
        replace(rotation, inverse_distances=np.ones_like(rotation.inverse_distances)), (), 8
    )
    return better(nearby, refine(_from_end_views(rotation), (), 8))


def refine(fit: Fit, free: tuple[int, ...], iterations: int) -> Fit:
    """Levenberg-Marquardt. With no term of the lens free, each clip steps on its own."""
    dampings = np.full(len(fit.costs), 1e-4)
    for _ in range(iterations):
        equations, before = _NormalEquations(fit, free), fit.costs
        for _ in range(4):
            trial = equations.step(dampings)
            gains = trial.costs - before
            improved = np.full(len(gains), gains.sum() < 0) if free else gains < 0
            dampings *= np.where(improved, 0.2, 20.0)
            if improved.any():
                fit = trial if free else better(fit, trial)
                break
        converged = before.sum() - fit.costs.sum() < _CONVERGED * before.sum() and improved.all()
        if converged or not improved.any():
            break
    return fit


def _updated_camera(camera: Camera, free: tuple[int, ...], steps: Array) -> Camera:
    """The camera after a step in log focal length, k1, k2, and cx and cy in focal lengths."""
    every = np.zeros(5)
    every[list(free)] = np.clip(steps, -0.3, 0.3)
    factor, (k1, k2, *_) = float(np.exp(every[FOCAL])), (*camera.distortion, 0.0, 0.0)
    return replace(
        camera,
        fx=camera.fx * factor,
        fy=camera.fy * factor,
        cx=float(camera.cx + every[CX] * camera.fx),
        cy=float(camera.cy + every[CY] * camera.fy),
        distortion=(float(k1 + every[K1]), float(k2 + every[K2]), *camera.distortion[2:]),
    )


class _NormalEquations:
    """The normal equations of each clip. Its unknowns are the views' motions, then the lens."""

    def __init__(self, fit: Fit, free: tuple[int, ...]) -> None:
        self._fit, self._free = fit, free
        residuals = fit.residuals_px
        clips, views, corners, _ = residuals.shape
        moved = [fit.residuals_of(fit.points + _STEP * axis) for axis in np.eye(3)]
        by_point = (np.stack(moved, -1) - residuals[..., None]) / _STEP
        by_point[np.abs(by_point).max(axis=(-1, -2)) > 0.1 / _STEP] = 0  # it crossed out of view
        jacobian = np.zeros((clips, views, corners, 2, 6 * views + len(free)))
        by_rotation = np.cross(fit.rotated[..., None, :], by_point)
        by_motion = np.concatenate(
            [by_rotation, fit.inverse_distances[:, None, :, None, None] * by_point], -1
        )
        for view in range(views):
            jacobian[:, view, ..., 6 * view : 6 * view + 6] = by_motion[:, view]
        for column, steps in enumerate(_STEP * np.eye(len(free)), 6 * views):
            changed = replace(fit, camera=_updated_camera(fit.camera, free, steps))
            jacobian[..., column] = (changed.residuals_px - residuals) / _STEP
        by_distance = (by_point @ fit.translations[:, :, None, :, None])[..., 0]
        weights = 1 / (1 + np.square(residuals / _CAUCHY_SCALE_PX).sum(axis=-1, keepdims=True))
        weights *= (np.abs(residuals) < _LOST_PX).all(axis=-1, keepdims=True)
        weights /= fit.seen.sum(axis=(1, 2))[:, None, None, None]
        weighted = (weights[..., None] * jacobian).reshape(clips, -1, jacobian.shape[-1])
        self._hessian = weighted.swapaxes(1, 2) @ jacobian.reshape(weighted.shape)
        self._gradient = (weighted.swapaxes(1, 2) @ residuals.reshape(clips, -1, 1))[..., 0]
        self._cross_hessian = np.einsum("cvpk,cvpkm->cpm", weights * by_distance, jacobian)
        self._point_hessian = (weights * by_distance**2).sum(axis=(1, 3))
        self._point_gradient = (weights * by_distance * residuals).sum(axis=(1, 3))
        stays_at_infinity = (fit.inverse_distances <= 0) & (self._point_gradient > 0)
        self._point_hessian[stays_at_infinity] = 1e30

    def step(self, dampings: Array) -> Fit:
        """One damped step, by Schur complements: first of the points, then of the poses."""
        fit, pose_size = self._fit, 6 * self._fit.translations.shape[1]
        point_hessian = self._point_hessian * (1 + dampings[:, None]) + 1e-4
        diagonal = dampings[:, None] * np.einsum("cmm->cm", self._hessian) + 1e-6
        scaled = (self._cross_hessian / point_hessian[..., None]).swapaxes(1, 2)
        schur = self._hessian - scaled @ self._cross_hessian
        schur += diagonal[..., None] * np.eye(diagonal.shape[1])
        gradient = self._gradient[..., None] - scaled @ self._point_gradient[..., None]
        sides = np.concatenate([schur[..., pose_size:], gradient], axis=-1)
        solved = np.linalg.solve(schur[:, :pose_size, :pose_size], sides[:, :pose_size])
        lens = (sides[:, pose_size:] - schur[:, pose_size:, :pose_size] @ solved).sum(axis=0)
        lens_step = -np.linalg.solve(lens[:, :-1], lens[:, -1]).clip(-0.3, 0.3)
        motion_step = -solved @ np.append(lens_step, 1.0)
        steps = np.hstack([motion_step, np.tile(lens_step, (len(solved), 1))])
        point_gradient = self._point_gradient + (self._cross_hessian @ steps[..., None])[..., 0]
        rotation_step, translation_step = np.split(motion_step.reshape(len(solved), -1, 6), 2, -1)
        return Fit(
            fit.clips,
            _updated_camera(fit.camera, self._free, lens_step) if self._free else fit.camera,
            exp_rotation(rotation_step) @ fit.rotations,
            fit.translations + translation_step,
            np.maximum(fit.inverse_distances - point_gradient / point_hessian, 0.0),
        )


def _rays(camera: Camera, pixels: Array) -> Array:
    known = np.where(np.isfinite(pixels), pixels, (camera.cx, camera.cy))
    return np.nan_to_num(camera.unproject(known.reshape(-1, 2))).reshape(*pixels.shape[:-1], 3)


def better(one: Fit, other: Fit) -> Fit:
    """For each clip, the fit that costs less. Both have the same lens."""
    wins = other.costs < one.costs
    if wins.all() or not wins.any():
        return other if wins.all() else one
    return replace(
        one,
        rotations=np.where(wins[:, None, None, None], other.rotations, one.rotations),
        translations=np.where(wins[:, None, None], other.translations, one.translations),
        inverse_distances=np.where(wins[:, None], other.inverse_distances, one.inverse_distances),
    )


def _from_end_views(rotation: Fit) -> Fit:
    """Two-view initialisation from each clip's ends, interpolated to the views between."""
    rays = _rays(rotation.camera, rotation.clips.pixels)
    focal_px = rotation.camera.fx / rotation.clips.pixel_px
    rotations = rotation.rotations.copy()
    translations = rotation.translations.copy()
    inverse_distances = rotation.inverse_distances.copy()
    shares = np.linspace(0, 1, rays.shape[1])[1:, None]
    for clip, (first, *_, last) in enumerate(rays):
        both = rotation.seen[clip, -1] & (np.minimum(first[:, 2], last[:, 2]) > _MIN_COSINE)
        if both.sum() < _MIN_PAIRS:
            continue
        first_xy, last_xy = (each[both, :2] / each[both, 2:] for each in (first, last))
        least = np.inf
        for pose in map(invert, two_view_hypotheses(first_xy, last_xy, focal_px, seed=0)):
            rotated, translation = first @ pose[:3, :3].T, pose[:3, 3]
            lever, offset = np.cross(last, translation), np.cross(last, rotated)
            found = (-(lever * offset).sum(axis=1) / (np.square(lever).sum(axis=1) + 1e-9)).clip(0)
            predicted = unit(rotated + found[:, None] * translation)
            residuals = np.linalg.norm(predicted - last, axis=1)[both]
            if (cost := np.log1p(np.square(focal_px * residuals)).sum()) < least:
                least, typical = cost, max(float(np.median(found[both])), 1e-6)
                rest = log_rotation(pose[:3, :3] @ rotation.rotations[clip, -1].T)
                rotations[clip] = exp_rotation(shares * rest) @ rotation.rotations[clip]
                translations[clip] = shares * translation * typical
                inverse_distances[clip] = np.where(both, found / typical, 1.0)
    return Fit(rotation.clips, rotation.camera, rotations, translations, inverse_distances)
