"""Fits motion, depths and, if asked, the lens to clips: a bundle adjustment of all at once.

A corner is the ray through its first pixel and an inverse distance along it, so that far points
and cameras that only turn need no special case. In view v it lies along R_v ray + nearness t_v.
The SLAM's solver cannot serve, as its measurements have the lens taken out.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import exp_rotation, invert, log_rotation, unit
from slam_core.ransac import propose_motions
from slam_core.sensors.camera import Camera
from testbed.diagnosis.clips import Clips

FOCAL, K1, K2, CENTRE_X, CENTRE_Y = range(5)  # the terms of a lens that can be set free
_ROBUST_PX = 0.5  # errors beyond this count less and less
_LOST_PX = 100.0  # the error of a point that the lens cannot show
_MIN_COSINE = 0.1  # of a ray with the axis
_MIN_PAIRS = 10
_STEP = 1e-5  # of finite differences
_CONVERGED = 0.002  # share by which a step lowers the cost


@dataclass(frozen=True)
class Fit:
    """Arrays are by clip, then by view after the first, then by corner."""

    clips: Clips
    camera: Camera
    rotations: Array
    shifts: Array
    nearness: Array

    @cached_property
    def seen(self) -> Array:
        return np.isfinite(self.clips.pixels[:, 1:, :, 0])

    @cached_property
    def turned(self) -> Array:
        rays = _rays(self.camera, self.clips.pixels[:, 0])
        return rays[:, None] @ self.rotations.swapaxes(-1, -2)

    @cached_property
    def points(self) -> Array:
        return self.turned + self.nearness[:, None, :, None] * self.shifts[:, :, None]

    @cached_property
    def misses_px(self) -> Array:
        return self.misses_of(self.points)

    def misses_of(self, points: Array) -> Array:
        """Where points appear less where their corners were seen; zero where they were not."""
        ahead = points[..., 2:] > _MIN_COSINE * np.linalg.norm(points, axis=-1, keepdims=True)
        pixels = self.camera.project(np.where(ahead, points, 1.0).reshape(-1, 3))
        misses = (pixels.reshape(*ahead.shape[:-1], 2) - self.clips.pixels[:, 1:]).clip(
            -_LOST_PX * self.clips.pixel_px, _LOST_PX * self.clips.pixel_px
        )
        misses = np.where(ahead, misses / self.clips.pixel_px, _LOST_PX)
        return np.where(self.seen[..., None], misses, 0.0)

    @cached_property
    def costs(self) -> Array:
        """Each clip's mean of Cauchy's loss."""
        losses = np.log1p(np.square(self.misses_px / _ROBUST_PX).sum(axis=-1))
        return losses.sum(axis=(1, 2)) / self.seen.sum(axis=(1, 2))

    @property
    def errors_px(self) -> Array:
        """Each clip's typical error: the one that, if all had it, would cost the same."""
        return _ROBUST_PX * np.sqrt(np.expm1(self.costs))

    @property
    def error_px(self) -> float:
        return float(_ROBUST_PX * np.sqrt(np.expm1(self.costs.mean())))


def fit_turns(clips: Clips, camera: Camera) -> Fit:
    """The clips as a camera that only turns would explain them."""
    rays = _rays(camera, clips.pixels)
    weights = np.isfinite(clips.pixels[:, 1:, :, :1]).astype(float)
    left, _, right = np.linalg.svd((weights * rays[:, 1:]).swapaxes(-1, -2) @ rays[:, :1])
    left[..., 2] *= np.linalg.det(left @ right)[..., None]
    rotations = left @ right
    far = np.zeros(rays[:, 0].shape[:-1])
    return refine(Fit(clips, camera, rotations, np.zeros(rotations.shape[:-1]), far), (), 4)


def fit_motion(turns: Fit) -> Fit:
    """The clips as a camera that moves explains them: for each, the better of two starts."""
    nearby = refine(replace(turns, nearness=np.ones_like(turns.nearness)), (), 8)
    return better(nearby, refine(_from_end_views(turns), (), 8))


def refine(fit: Fit, free: tuple[int, ...], iterations: int) -> Fit:
    """Levenberg-Marquardt. With no term of the lens free, each clip steps on its own."""
    dampings = np.full(len(fit.costs), 1e-4)
    for _ in range(iterations):
        equations, before = _Equations(fit, free), fit.costs
        for _ in range(4):
            trial = equations.step(dampings)
            gains = trial.costs - before
            improved = np.full(len(gains), gains.sum() < 0) if free else gains < 0
            dampings *= np.where(improved, 0.2, 20.0)
            if improved.any():
                fit = trial if free else better(fit, trial)
                break
        if before.sum() - fit.costs.sum() < _CONVERGED * before.sum() and improved.all():
            break
        if not improved.any():
            break
    return fit


def changed_lens(camera: Camera, free: tuple[int, ...], steps: Array) -> Camera:
    """The focal length's step is a logarithm, and the centre's are in focal lengths."""
    every = np.zeros(5)
    every[list(free)] = np.clip(steps, -0.3, 0.3)
    factor, (k1, k2, *_) = float(np.exp(every[FOCAL])), (*camera.distortion, 0.0, 0.0)
    return replace(
        camera,
        fx=camera.fx * factor,
        fy=camera.fy * factor,
        cx=float(camera.cx + every[CENTRE_X] * camera.fx),
        cy=float(camera.cy + every[CENTRE_Y] * camera.fy),
        distortion=(float(k1 + every[K1]), float(k2 + every[K2]), *camera.distortion[2:]),
    )


class _Equations:
    """The normal equations of each clip. Its unknowns are the views' motions, then the lens."""

    def __init__(self, fit: Fit, free: tuple[int, ...]) -> None:
        self._fit, self._free = fit, free
        misses = fit.misses_px
        clips, views, corners, _ = misses.shape
        by_point = np.stack(
            [(fit.misses_of(fit.points + _STEP * axis) - misses) / _STEP for axis in np.eye(3)], -1
        )
        by_point[np.abs(by_point).max(axis=(-1, -2)) > 0.1 / _STEP] = 0  # it crossed out of view
        design = np.zeros((clips, views, corners, 2, 6 * views + len(free)))
        by_turn = np.cross(fit.turned[..., None, :], by_point)
        by_motion = np.concatenate([by_turn, fit.nearness[:, None, :, None, None] * by_point], -1)
        for view in range(views):
            design[:, view, ..., 6 * view : 6 * view + 6] = by_motion[:, view]
        for column, steps in enumerate(_STEP * np.eye(len(free)), 6 * views):
            changed = replace(fit, camera=changed_lens(fit.camera, free, steps))
            design[..., column] = (changed.misses_px - misses) / _STEP
        by_nearness = (by_point @ fit.shifts[:, :, None, :, None])[..., 0]
        weights = 1 / (1 + np.square(misses / _ROBUST_PX).sum(axis=-1, keepdims=True))
        weights *= (np.abs(misses) < _LOST_PX).all(axis=-1, keepdims=True)
        weights /= fit.seen.sum(axis=(1, 2))[:, None, None, None]
        weighted = (weights[..., None] * design).reshape(clips, -1, design.shape[-1])
        self._motion = weighted.swapaxes(1, 2) @ design.reshape(weighted.shape)
        self._motion_slope = (weighted.swapaxes(1, 2) @ misses.reshape(clips, -1, 1))[..., 0]
        self._mixed = np.einsum("cvpk,cvpkm->cpm", weights * by_nearness, design)
        self._depth = (weights * by_nearness**2).sum(axis=(1, 3))
        self._depth_slope = (weights * by_nearness * misses).sum(axis=(1, 3))
        self._depth[(fit.nearness <= 0) & (self._depth_slope > 0)] = 1e30  # nothing is beyond far

    def step(self, dampings: Array) -> Fit:
        """Eliminate the depths, then the motions; solve for the lens, and substitute back."""
        fit, own = self._fit, 6 * self._fit.shifts.shape[1]
        depth = self._depth * (1 + dampings[:, None]) + 1e-4
        diagonal = dampings[:, None] * np.einsum("cmm->cm", self._motion) + 1e-6
        scaled = (self._mixed / depth[..., None]).swapaxes(1, 2)
        matrix = self._motion - scaled @ self._mixed
        matrix += diagonal[..., None] * np.eye(diagonal.shape[1])
        slope = self._motion_slope[..., None] - scaled @ self._depth_slope[..., None]
        sides = np.concatenate([matrix[..., own:], slope], axis=-1)
        solved = np.linalg.solve(matrix[:, :own, :own], sides[:, :own])
        lens = (sides[:, own:] - matrix[:, own:, :own] @ solved).sum(axis=0)
        lens_step = -np.linalg.solve(lens[:, :-1], lens[:, -1]).clip(-0.3, 0.3)
        motion_step = -solved @ np.append(lens_step, 1.0)
        steps = np.hstack([motion_step, np.tile(lens_step, (len(solved), 1))])
        nearer = -(self._depth_slope + (self._mixed @ steps[..., None])[..., 0]) / depth
        turns, shifts = np.split(motion_step.reshape(len(solved), -1, 6), 2, axis=-1)
        return Fit(
            fit.clips,
            changed_lens(fit.camera, self._free, lens_step) if self._free else fit.camera,
            exp_rotation(turns) @ fit.rotations,
            fit.shifts + shifts,
            np.maximum(fit.nearness + nearer, 0.0),
        )


def _rays(camera: Camera, pixels: Array) -> Array:
    known = np.where(np.isfinite(pixels), pixels, (camera.cx, camera.cy))
    return np.nan_to_num(camera.unproject(known.reshape(-1, 2))).reshape(*pixels.shape[:-1], 3)


def better(one: Fit, other: Fit) -> Fit:
    """For each clip, the fit that costs less. Both have the same lens."""
    wins = other.costs < one.costs
    if wins.all() or not wins.any():
        return other if wins.all() else one
    parts = [
        np.where(wins.reshape(-1, *[1] * (ours.ndim - 1)), theirs, ours)
        for ours, theirs in (
            (one.rotations, other.rotations),
            (one.shifts, other.shifts),
            (one.nearness, other.nearness),
        )
    ]
    return Fit(one.clips, one.camera, *parts)


def _from_end_views(turns: Fit) -> Fit:
    """A start from the motion between each clip's first and last view, made at an even pace."""
    rays, focal_px = _rays(turns.camera, turns.clips.pixels), turns.camera.fx / turns.clips.pixel_px
    rotations, shifts, nearness = turns.rotations.copy(), turns.shifts.copy(), turns.nearness.copy()
    shares = np.linspace(0, 1, rays.shape[1])[1:, None]
    for clip, (first, *_, last) in enumerate(rays):
        both = turns.seen[clip, -1] & (np.minimum(first[:, 2], last[:, 2]) > _MIN_COSINE)
        if both.sum() < _MIN_PAIRS:
            continue
        here, there = (each[both, :2] / each[both, 2:] for each in (first, last))
        least = np.inf
        for pose in map(invert, propose_motions(here, there, focal_px, seed=0)):
            turned, shift = first @ pose[:3, :3].T, pose[:3, 3]
            lever, miss = np.cross(last, shift), np.cross(last, turned)
            found = (-(lever * miss).sum(axis=1) / (np.square(lever).sum(axis=1) + 1e-9)).clip(0)
            misses = np.linalg.norm(unit(turned + found[:, None] * shift) - last, axis=1)[both]
            if (cost := np.log1p(np.square(focal_px * misses)).sum()) < least:
                least, typical = cost, max(float(np.median(found[both])), 1e-6)
                rest = log_rotation(pose[:3, :3] @ turns.rotations[clip, -1].T)
                rotations[clip] = exp_rotation(shares * rest) @ turns.rotations[clip]
                shifts[clip] = shares * shift * typical
                nearness[clip] = np.where(both, found / typical, 1.0)
    return Fit(turns.clips, turns.camera, rotations, shifts, nearness)
