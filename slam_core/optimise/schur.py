"""Kernels of bundle adjustment: eliminate the landmarks, then recover their steps.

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
    """What is optimised."""

    poses: Array
    points: Array
    free_points: Array


class Observations(NamedTuple):
    """Grouped by landmark."""

    starts: Array  # where each landmark's begin
    cameras: Array
    measurements: Array


class CameraSystem(NamedTuple):
    """The cameras' normal equations, as a skyline matrix and a gradient."""

    values: Array
    offsets: Array
    gradient: Array


class Eliminated(NamedTuple):
    """What elimination leaves of the landmarks, from which their steps follow."""

    seen_columns: Array  # (observations,) the camera's first column; -1 if it is fixed
    couplings: Array  # (observations, 3, 6) W
    factors: Array  # (landmarks, 3, 3) L
    whitened: Array  # (landmarks, 3) w


class Tuning(NamedTuple):
    huber_px: float
    damping: float  # Levenberg-Marquardt's, as a share of the diagonal


@kernel
def write_errors(estimate: Estimate, observations: Observations, out: Array) -> None:
    """The errors (2, observations) in the image and in depth, in pixels."""
    poses, points, _ = estimate
    starts, cameras, measurements = observations
    for point in range(len(points)):
        for seen in range(starts[point], starts[point + 1]):
            local = in_camera(poses, cameras[seen], points, point)
            out[0, seen], out[1, seen] = BEHIND_PX, 0.0
            for part in range(parts_of(measurements, seen) if local[2] > 1e-9 else 0):
                u, v = residual(local, measurements, seen, part)
                out[part, seen] = min(math.sqrt(u * u + v * v), BEHIND_PX)


@kernel
def write_outline(observations: Observations, columns: Array, free: Array, out: Array) -> None:
    """Lower each camera's entry to the first column that it shares a free landmark with."""
    starts, cameras, _ = observations
    for point in range(len(free)):
        lowest = 1 << 60
        for seen in range(starts[point], starts[point + 1]):
            if free[point] and columns[cameras[seen]] >= 0:
                lowest = min(lowest, columns[cameras[seen]])
        for seen in range(starts[point], starts[point + 1]):
            out[cameras[seen]] = min(out[cameras[seen]], lowest)


@kernel
def _step_directions(offset: Vector) -> tuple[Vector, Vector, Vector]:
    """How a landmark moves for a unit step in its two bearings and its inverse distance."""
    x, y, z = offset
    length = math.sqrt(x * x + y * y + z * z) + 1e-12
    a, b, c = (-y, x, 0.0) if abs(x) > abs(z) else (0.0, -z, y)
    gain = length / (math.sqrt(a * a + b * b + c * c) + 1e-12)
    a, b, c = a * gain, b * gain, c * gain
    across = ((y * c - z * b) / length, (z * a - x * c) / length, (x * b - y * a) / length)
    return (a, b, c), across, (-x, -y, -z)


@kernel
def _along(row: Row, direction: Vector) -> float:
    """A residual's change when the point moves; the camera's translation does the opposite."""
    return -(row[0] * direction[0] + row[1] * direction[1] + row[2] * direction[2])


@kernel
def _whiten(factor: Array, x: float, y: float, z: float) -> Vector:
    x = x / factor[0, 0]
    y = (y - factor[1, 0] * x) / factor[1, 1]
    return x, y, (z - factor[2, 0] * x - factor[2, 1] * y) / factor[2, 2]


@kernel
def _load(couplings: Array, seen: int, k: int) -> Row:
    return (
        couplings[seen, k, 0],
        couplings[seen, k, 1],
        couplings[seen, k, 2],
        couplings[seen, k, 3],
        couplings[seen, k, 4],
        couplings[seen, k, 5],
    )


@kernel
def _subtract_pairs(begin: int, end: int, eliminated: Eliminated, system: CameraSystem) -> None:
    """Take one landmark's W'W from the blocks of the cameras that see it."""
    seen_columns, couplings = eliminated.seen_columns, eliminated.couplings
    values, offsets = system.values, system.offsets
    for right in range(begin, end):
        column = seen_columns[right]
        if column < 0:
            continue
        x, y, z = _load(couplings, right, 0), _load(couplings, right, 1), _load(couplings, right, 2)
        for left in range(begin, end):
            row = seen_columns[left]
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
    tuning: Tuning,
    system: CameraSystem,
    eliminated: Eliminated,
) -> None:
    """Add B - sum W'W and J_c' r - sum W'w to `system`, and fill `eliminated`."""
    poses, points, free = estimate
    starts, cameras, measurements = observations
    huber_px, damping = tuning
    values, offsets, gradient = system
    seen_columns, couplings, factors, whitened = eliminated
    for point in range(len(points)):
        begin, end = starts[point], starts[point + 1]
        directions = _step_directions(offset_from(poses, cameras[begin], points, point))
        hessian = factors[point]
        for i in range(3):
            whitened[point, i] = hessian[i, 0] = hessian[i, 1] = hessian[i, 2] = 0.0
        for seen in range(begin, end):
            camera, column = cameras[seen], seen_columns[seen]
            local = in_camera(poses, camera, points, point)
            first = rotate_back(poses, camera, *directions[0])
            second = rotate_back(poses, camera, *directions[1])
            third = rotate_back(poses, camera, *directions[2])
            ahead = local[2] > 1e-9
            local = local if ahead else (0.0, 0.0, 1.0)
            for part in range(parts_of(measurements, seen)):
                u, v = residual(local, measurements, seen, part)
                counts = ahead and u * u + v * v < BEHIND_PX * BEHIND_PX
                weight = huber_root_weight(u, v, huber_px) if counts else 0.0
                top, bottom = camera_jacobian(local, measurements, seen, part, weight)
                u, v = u * weight, v * weight
                upper = (_along(top, first), _along(top, second), _along(top, third))
                lower = (_along(bottom, first), _along(bottom, second), _along(bottom, third))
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
                        so_far = couplings[seen, k, i] if part else 0.0
                        couplings[seen, k, i] = so_far + top[i] * upper[k] + bottom[i] * lower[k]
        if not free[point]:
            continue
        for i in range(3):
            hessian[i, i] = hessian[i, i] * (1.0 + damping) + _DEPTH_DAMPING
        factor_in_place(hessian)
        x, y, z = _whiten(hessian, whitened[point, 0], whitened[point, 1], whitened[point, 2])
        whitened[point, 0], whitened[point, 1], whitened[point, 2] = x, y, z
        for seen in range(begin, end):
            if seen_columns[seen] < 0:
                continue
            for i in range(6):
                a, b, c = _whiten(
                    hessian, couplings[seen, 0, i], couplings[seen, 1, i], couplings[seen, 2, i]
                )
                couplings[seen, 0, i], couplings[seen, 1, i], couplings[seen, 2, i] = a, b, c
                gradient[seen_columns[seen] + i] -= a * x + b * y + c * z
        _subtract_pairs(begin, end, eliminated, system)


@kernel
def step_landmarks(
    estimate: Estimate, observations: Observations, eliminated: Eliminated, camera_steps: Array
) -> None:
    """Move each free landmark by -L'^-1 (w + W x), for the cameras' steps x."""
    poses, points, free = estimate
    starts, cameras, _ = observations
    seen_columns, couplings, factors, whitened = eliminated
    for point in range(len(points)):
        if not free[point]:
            continue
        x, y, z = -whitened[point, 0], -whitened[point, 1], -whitened[point, 2]
        for seen in range(starts[point], starts[point + 1]):
            if seen_columns[seen] >= 0:
                for i in range(6):
                    step = camera_steps[seen_columns[seen] + i]
                    x -= couplings[seen, 0, i] * step
                    y -= couplings[seen, 1, i] * step
                    z -= couplings[seen, 2, i] * step
        z = z / factors[point, 2, 2]
        y = (y - factors[point, 2, 1] * z) / factors[point, 1, 1]
        x = (x - factors[point, 1, 0] * y - factors[point, 2, 0] * z) / factors[point, 0, 0]
        host = cameras[starts[point]]
        offset = offset_from(poses, host, points, point)
        first, second, _ = _step_directions(offset)
        growth = 1.0 / max(1.0 + z, 1.0 / _MAX_GROWTH)
        for i in range(3):
            points[point, i] = poses[host, i, 3] + growth * (
                offset[i] + x * first[i] + y * second[i]
            )
