"""The Schur complement for bundle adjustment: eliminate the landmarks, then back-substitute.

With J_c and J_l the derivatives of the weighted residuals r by the cameras and by one landmark,

    B = J_c' J_c     E = J_l' J_c     C = J_l' J_l = L L'     W = L^-1 E     w = L^-1 J_l' r

the cameras' steps solve (B - sum W'W) x = -(J_c' r - sum W'w), summed over the landmarks, and each
landmark's step is then -L'^-1 (w + W x).

A landmark steps in bearing and relative inverse distance as seen from the first camera that
observes it. Distant and barely triangulated points then converge like near ones.

Calibration terms, with the derivatives J_t, touch every camera. So they border the cameras' sparse
matrix as dense rows, from which V = L^-1 J_l' J_t eliminates the landmarks in the same way.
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
DEPTH_DAMPING = 0.04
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


class Border(NamedTuple):
    """The calibration terms' part of the normal equations, with the landmarks eliminated."""

    by_cameras: Array  # (camera columns, terms) J_c' J_t - sum W'V
    hessian: Array  # (terms, terms) J_t' J_t - sum V'V
    gradient: Array  # (terms,) J_t' r - sum V'w
    couplings: Array  # (landmarks, 3, terms) V


class Steps(NamedTuple):
    cameras: Array  # (cameras, 6 or 15)
    landmarks: Array  # (landmarks, 3) in two bearings and the inverse distance
    depth_information: Array  # (landmarks,) on the last of those


class Options(NamedTuple):
    huber_px: float
    damping: float  # Levenberg-Marquardt's, as a share of the diagonal
    depth_damping: float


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
def write_points_in_cameras(estimate: Estimate, observations: Observations, out: Array) -> None:
    """The landmark of each observation in the frame of its camera."""
    poses, points, _ = estimate
    starts, cameras, _ = observations
    for point in range(len(points)):
        for index in range(starts[point], starts[point + 1]):
            x, y, z = in_camera(poses, cameras[index], points, point)
            out[index, 0], out[index, 1], out[index, 2] = x, y, z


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
    huber_px, damping, depth_damping = options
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
            hessian[i, i] = hessian[i, i] * (1.0 + damping) + depth_damping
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
def write_border(
    estimate: Estimate,
    observations: Observations,
    by_terms: Array,
    huber_px: float,
    eliminated: Eliminated,
    border: Border,
) -> None:
    """Add the observations to `border`, after `eliminate_landmarks`. `by_terms` holds the
    derivatives (observations, 3, terms) of their residuals, two in the image and one in depth."""
    poses, points, free = estimate
    starts, cameras, measurements = observations
    camera_columns, couplings, cholesky, whitened = eliminated
    by_cameras, hessian, gradient, term_couplings = border
    terms = by_terms.shape[2]
    for point in range(len(points)):
        begin, end = starts[point], starts[point + 1]
        basis = _tangent_basis(offset_from(poses, cameras[begin], points, point))
        own = term_couplings[point]
        for index in range(begin, end):
            camera, column = cameras[index], camera_columns[index]
            local = in_camera(poses, camera, points, point)
            first = rotate_back(poses, camera, *basis[0])
            second = rotate_back(poses, camera, *basis[1])
            third = rotate_back(poses, camera, *basis[2])
            for part in range(parts_of(measurements, index) if local[2] > 1e-9 else 0):
                u, v = residual(local, measurements, index, part)
                if u * u + v * v >= BEHIND_PX * BEHIND_PX:
                    continue
                weight = huber_root_weight(u, v, huber_px) ** 2
                rows = camera_jacobian(local, measurements, index, part, 1.0)
                for axis in range(2 - part):
                    row, at = rows[axis], 2 * part + axis
                    for k in range(terms):
                        slope = weight * by_terms[index, at, k]
                        if slope == 0.0:
                            continue
                        gradient[k] += slope * (v if axis else u)
                        own[0, k] += slope * _point_derivative(row, first)
                        own[1, k] += slope * _point_derivative(row, second)
                        own[2, k] += slope * _point_derivative(row, third)
                        for j in range(terms):
                            hessian[k, j] += slope * by_terms[index, at, j]
                        for i in range(6 if column >= 0 else 0):
                            by_cameras[column + i, k] += slope * row[i]
        for k in range(terms if free[point] else 0):
            x, y, z = _whiten(cholesky[point], own[0, k], own[1, k], own[2, k])
            own[0, k], own[1, k], own[2, k] = x, y, z
            gradient[k] -= x * whitened[point, 0] + y * whitened[point, 1] + z * whitened[point, 2]
            for j in range(k + 1):
                hessian[k, j] -= x * own[0, j] + y * own[1, j] + z * own[2, j]
                hessian[j, k] = hessian[k, j]
            for index in range(begin, end):
                for i in range(6 if camera_columns[index] >= 0 else 0):
                    a, b, c = couplings[index, 0, i], couplings[index, 1, i], couplings[index, 2, i]
                    by_cameras[camera_columns[index] + i, k] -= a * x + b * y + c * z


@kernel
def landmark_steps(
    starts: Array, free: Array, eliminated: Eliminated, camera_steps: Array
) -> Array:
    """Each free landmark's step -L'^-1 (w + W x), for the cameras' steps x."""
    camera_columns, couplings, cholesky, whitened = eliminated
    steps = np.zeros((len(free), 3))
    for point in range(len(free)):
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
        steps[point, 0], steps[point, 1], steps[point, 2] = x, y, z
    return steps


@kernel
def move_landmarks(estimate: Estimate, observations: Observations, steps: Array) -> None:
    """Move each free landmark by its step, as seen from the first camera that observes it."""
    poses, points, free = estimate
    starts, cameras, _ = observations
    for point in range(len(points)):
        if not free[point]:
            continue
        x, y, z = steps[point, 0], steps[point, 1], steps[point, 2]
        host = cameras[starts[point]]
        offset = offset_from(poses, host, points, point)
        first, second, _ = _tangent_basis(offset)
        growth = 1.0 / max(1.0 + z, 1.0 / _MAX_GROWTH)
        for i in range(3):
            points[point, i] = poses[host, i, 3] + growth * (
                offset[i] + x * first[i] + y * second[i]
            )


@kernel
def carry_landmarks(
    estimate: Estimate, observations: Observations, steps: Steps, moved_poses: Array
) -> None:
    """Like `move_landmarks` to first order, for steps that shift, turn and scale whole parts of a
    map by much. Each landmark goes with its first camera and with the scale of that camera's
    landmarks, and only the rest of its step is taken in bearing and inverse distance."""
    poses, points, free = estimate
    starts, cameras, _ = observations
    radial, across = np.zeros(len(points)), np.zeros((len(points), 3))
    sums, weights = np.zeros(len(poses)), np.full(len(poses), DEPTH_DAMPING)
    for point in range(len(points)):
        if not free[point]:
            continue
        host = cameras[starts[point]]
        basis, step = (
            _tangent_basis(offset_from(poses, host, points, point)),
            steps.landmarks[point],
        )
        a, b, c = rotate_back(
            poses,
            host,
            step[0] * basis[0][0] + step[1] * basis[1][0] + step[2] * basis[2][0],
            step[0] * basis[0][1] + step[1] * basis[1][1] + step[2] * basis[2][1],
            step[0] * basis[0][2] + step[1] * basis[1][2] + step[2] * basis[2][2],
        )
        (x, y, z), own = in_camera(poses, host, points, point), steps.cameras[host]
        a -= own[0] + own[4] * z - own[5] * y
        b -= own[1] + own[5] * x - own[3] * z
        c -= own[2] + own[3] * y - own[4] * x
        radial[point] = along = (a * x + b * y + c * z) / (x * x + y * y + z * z + 1e-24)
        across[point, 0], across[point, 1] = a - along * x, b - along * y
        across[point, 2] = c - along * z
        sums[host] += steps.depth_information[point] * along
        weights[host] += steps.depth_information[point]
    for point in range(len(points)):
        if not free[point]:
            continue
        host, known = cameras[starts[point]], steps.depth_information[point]
        scale = max(1.0 + sums[host] / weights[host], 1.0 / _MAX_GROWTH)
        rest = ((1.0 + radial[point]) / scale - 1.0) * known / (known + DEPTH_DAMPING)
        growth = 1.0 / min(max(1.0 - rest, 1.0 / _MAX_GROWTH), _MAX_GROWTH)
        local = in_camera(poses, host, points, point)
        for i in range(3):
            points[point, i] = moved_poses[host, i, 3]
            for j in range(3):
                points[point, i] += (
                    moved_poses[host, i, j] * growth * (scale * local[j] + across[point, j])
                )
