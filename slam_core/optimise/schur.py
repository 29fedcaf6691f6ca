"""The Schur complement for bundle adjustment: eliminate the landmarks, then back-substitute.

With J_c and J_l the derivatives of the weighted residuals r by the cameras and by one landmark,

    B = J_c' J_c     E = J_l' J_c     C = J_l' J_l = L L'     W = L^-1 E     w = L^-1 J_l' r

the cameras' steps solve (B - sum W'W) x = -(J_c' r - sum W'w), summed over the landmarks, and each
landmark's step is then -L'^-1 (w + W x).

A landmark steps in bearing and relative inverse distance as seen from the first camera that
observes it. Distant and barely triangulated points then converge like near ones.
"""

import math
from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array, kernel
from slam_core.optimise.dense import factor_in_place
from slam_core.optimise.reprojection import (
    BEHIND_PX,
    Row,
    Vector,
    camera_jacobian,
    huber_root_weight,
    in_camera,
    offset_from,
    parts_of,
    residual,
    rotate_back,
)

# Damps a depth that the views say nothing about: doubling it costs like 0.1 pixel.
_DEPTH_DAMPING = 0.04
_MAX_GROWTH = 5.0  # a landmark's distance grows by at most this factor in one step


class Estimate(NamedTuple):
    """The variables: camera poses and landmark positions."""

    poses: Array
    points: Array
    free_points: Array


class Observations(NamedTuple):
    """The observations of a bundle, grouped by landmark."""

    starts: Array  # the index of each landmark's first observation
    cameras: Array
    measurements: Array


class CameraSystem(NamedTuple):
    """The cameras' normal equations, as a skyline matrix and a gradient."""

    values: Array
    offsets: Array
    gradient: Array


class Eliminated(NamedTuple):
    """The per-landmark blocks that back-substitution needs."""

    camera_columns: Array  # (observations,) the camera's first column; -1 if it is fixed
    couplings: Array  # (observations, 3, 6) W
    cholesky: Array  # (landmarks, 3, 3) L
    whitened: Array  # (landmarks, 3) w


class Options(NamedTuple):
    huber_px: float
    damping: float  # Levenberg-Marquardt's, as a share of the diagonal


@kernel
def write_errors(estimate: Estimate, observations: Observations, out: Array) -> None:
    """The errors (2, observations) in the image and in depth, in pixels."""
    poses, points, _ = estimate
    starts, cameras, measurements = observations
    for point in range(len(points)):
        for index in range(starts[point], starts[point + 1]):
            local = in_camera(poses, cameras[index], points, point)
            out[0, index], out[1, index] = BEHIND_PX, 0.0
            for part in range(parts_of(measurements, index) if local[2] > 1e-9 else 0):
                u, v = residual(local, measurements, index, part)
                out[part, index] = min(math.sqrt(u * u + v * v), BEHIND_PX)


@kernel
def write_envelope(observations: Observations, columns: Array, free: Array, out: Array) -> None:
    """Lower each camera's entry to the first column of any camera that shares a free landmark."""
    starts, cameras, _ = observations
    for point in range(len(free)):
        lowest = 1 << 60
        for index in range(starts[point], starts[point + 1]):
            if free[point] and columns[cameras[index]] >= 0:
                lowest = min(lowest, columns[cameras[index]])
        for index in range(starts[point], starts[point + 1]):
            out[cameras[index]] = min(out[cameras[index]], lowest)


@kernel
def _tangent_basis(offset: Vector) -> tuple[Vector, Vector, Vector]:
    """How a landmark moves for a unit step in its two bearings and its inverse distance."""
    x, y, z = offset
    length = math.sqrt(x * x + y * y + z * z) + 1e-12
    a, b, c = (-y, x, 0.0) if abs(x) > abs(z) else (0.0, -z, y)
    gain = length / (math.sqrt(a * a + b * b + c * c) + 1e-12)
    a, b, c = a * gain, b * gain, c * gain
    across = ((y * c - z * b) / length, (z * a - x * c) / length, (x * b - y * a) / length)
    return (a, b, c), across, (-x, -y, -z)


@kernel
def _point_derivative(row: Row, direction: Vector) -> float:
    """A residual's derivative as the point moves along a direction, from its camera Jacobian."""
    return -(row[0] * direction[0] + row[1] * direction[1] + row[2] * direction[2])


@kernel
def _whiten(factor: Array, x: float, y: float, z: float) -> Vector:
    x = x / factor[0, 0]
    y = (y - factor[1, 0] * x) / factor[1, 1]
    return x, y, (z - factor[2, 0] * x - factor[2, 1] * y) / factor[2, 2]


@kernel
def _load(couplings: Array, index: int, k: int) -> Row:
    return (
        couplings[index, k, 0],
        couplings[index, k, 1],
        couplings[index, k, 2],
        couplings[index, k, 3],
        couplings[index, k, 4],
        couplings[index, k, 5],
    )


@kernel
def _subtract_pairs(begin: int, end: int, eliminated: Eliminated, system: CameraSystem) -> None:
    """Take one landmark's W'W from the blocks of the cameras that see it."""
    camera_columns, couplings = eliminated.camera_columns, eliminated.couplings
    values, offsets = system.values, system.offsets
    for right in range(begin, end):
        column = camera_columns[right]
        if column < 0:
            continue
        x, y, z = _load(couplings, right, 0), _load(couplings, right, 1), _load(couplings, right, 2)
        for left in range(begin, end):
            row = camera_columns[left]
            if row < column:
                continue
            for i in range(6):
                a, b, c = couplings[left, 0, i], couplings[left, 1, i], couplings[left, 2, i]
                at = np.uint64(offsets[np.uint64(row + i)] + column)
                for j in range(6):
                    values[at + np.uint64(j)] -= a * x[j] + b * y[j] + c * z[j]


@kernel
def eliminate_landmarks(
    estimate: Estimate,
    observations: Observations,
    options: Options,
    system: CameraSystem,
    eliminated: Eliminated,
) -> None:
    """Add B - sum W'W and J_c' r - sum W'w to `system`, and fill `eliminated`."""
    poses, points, free = estimate
    starts, cameras, measurements = observations
    huber_px, damping = options
    values, offsets, gradient = system
    camera_columns, couplings, cholesky, whitened = eliminated
    for point in range(len(points)):
        begin, end = starts[point], starts[point + 1]
        basis = _tangent_basis(offset_from(poses, cameras[begin], points, point))
        hessian = cholesky[point]
        for i in range(3):
            whitened[point, i] = hessian[i, 0] = hessian[i, 1] = hessian[i, 2] = 0.0
        for index in range(begin, end):
            camera, column = cameras[index], camera_columns[index]
            local = in_camera(poses, camera, points, point)
            first = rotate_back(poses, camera, *basis[0])
            second = rotate_back(poses, camera, *basis[1])
            third = rotate_back(poses, camera, *basis[2])
            in_front = local[2] > 1e-9
            local = local if in_front else (0.0, 0.0, 1.0)
            for part in range(parts_of(measurements, index)):
                u, v = residual(local, measurements, index, part)
                is_valid = in_front and u * u + v * v < BEHIND_PX * BEHIND_PX
                weight = huber_root_weight(u, v, huber_px) if is_valid else 0.0
                top, bottom = camera_jacobian(local, measurements, index, part, weight)
                u, v = u * weight, v * weight
                upper = (
                    _point_derivative(top, first),
                    _point_derivative(top, second),
                    _point_derivative(top, third),
                )
                lower = (
                    _point_derivative(bottom, first),
                    _point_derivative(bottom, second),
                    _point_derivative(bottom, third),
                )
                for i in range(3):
                    whitened[point, i] += upper[i] * u + lower[i] * v
                    for j in range(3):
                        hessian[i, j] += upper[i] * upper[j] + lower[i] * lower[j]
                if column < 0:
                    continue
                for i in range(6):
                    gradient[column + i] += top[i] * u + bottom[i] * v
                    at = np.uint64(offsets[column + i] + column)
                    for j in range(i + 1):
                        values[at + np.uint64(j)] += top[i] * top[j] + bottom[i] * bottom[j]
                    for k in range(3):
                        so_far = couplings[index, k, i] if part else 0.0
                        couplings[index, k, i] = so_far + top[i] * upper[k] + bottom[i] * lower[k]
        if not free[point]:
            continue
        for i in range(3):
            hessian[i, i] = hessian[i, i] * (1.0 + damping) + _DEPTH_DAMPING
        factor_in_place(hessian)
        x, y, z = _whiten(hessian, whitened[point, 0], whitened[point, 1], whitened[point, 2])
        whitened[point, 0], whitened[point, 1], whitened[point, 2] = x, y, z
        for index in range(begin, end):
            if camera_columns[index] < 0:
                continue
            for i in range(6):
                a, b, c = _whiten(
                    hessian, couplings[index, 0, i], couplings[index, 1, i], couplings[index, 2, i]
                )
                couplings[index, 0, i], couplings[index, 1, i], couplings[index, 2, i] = a, b, c
                gradient[camera_columns[index] + i] -= a * x + b * y + c * z
        _subtract_pairs(begin, end, eliminated, system)


@kernel
def step_landmarks(
    estimate: Estimate, observations: Observations, eliminated: Eliminated, camera_steps: Array
) -> None:
    """Move each free landmark by -L'^-1 (w + W x), for the cameras' steps x."""
    poses, points, free = estimate
    starts, cameras, _ = observations
    camera_columns, couplings, cholesky, whitened = eliminated
    for point in range(len(points)):
        if not free[point]:
            continue
        x, y, z = -whitened[point, 0], -whitened[point, 1], -whitened[point, 2]
        for index in range(starts[point], starts[point + 1]):
            if camera_columns[index] >= 0:
                for i in range(6):
                    step = camera_steps[camera_columns[index] + i]
                    x -= couplings[index, 0, i] * step
                    y -= couplings[index, 1, i] * step
                    z -= couplings[index, 2, i] * step
        z = z / cholesky[point, 2, 2]
        y = (y - cholesky[point, 2, 1] * z) / cholesky[point, 1, 1]
        x = (x - cholesky[point, 1, 0] * y - cholesky[point, 2, 0] * z) / cholesky[point, 0, 0]
        host = cameras[starts[point]]
        offset = offset_from(poses, host, points, point)
        first, second, _ = _tangent_basis(offset)
        growth = 1.0 / max(1.0 + z, 1.0 / _MAX_GROWTH)
        for i in range(3):
            points[point, i] = poses[host, i, 3] + growth * (
                offset[i] + x * first[i] + y * second[i]
            )
