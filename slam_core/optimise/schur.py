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
from slam_core.optimise.reprojection import (
    BEHIND_PX,
    Vector,
    camera_jacobian,
    huber_root_weight,
    in_camera,
    offset_from,
    parts_of,
    residual,
    rotate_back,
)
from slam_core.optimise.rows import ZERO_ROW, Row, add_scaled, load_row, store_row

Matrix = tuple[Vector, Vector, Vector]
Block = tuple[Row, Row, Row]

# Damps a depth that the views say nothing about: doubling it costs like 0.1 pixel.
DEPTH_DAMPING = 0.04
_MAX_GROWTH = 5.0  # a landmark's distance grows by at most this factor in one step
_ZERO = (0.0, 0.0, 0.0)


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
    inverses: Array  # (landmarks, 3, 3) L^-1
    whitened: Array  # (landmarks, 3) w


class Border(NamedTuple):
    """The calibration terms' part of the normal equations, with the landmarks eliminated."""

    by_cameras: Array  # (terms, camera columns) J_t' J_c - sum V'W
    hessian: Array  # (terms, terms) J_t' J_t - sum V'V
    gradient: Array  # (terms,) J_t' r - sum V'w
    couplings: Array  # (landmarks, terms, 3) V'


class Steps(NamedTuple):
    cameras: Array  # (cameras, 6 or 15)
    landmarks: Array  # (landmarks, 3) in two bearings and the inverse distance
    depth_information: Array  # (landmarks,) on the last of those


class Options(NamedTuple):
    huber_px: float
    damping: float  # Levenberg-Marquardt's, as a share of the diagonal
    depth_damping: float


@kernel
def write_errors(
    estimate: Estimate, observations: Observations, huber_px: float, out: Array
) -> float:
    """Write the pixel errors (2, observations) in the image and in depth; return their cost."""
    poses, points, _ = estimate
    starts, cameras, measurements = observations
    cost = 0.0
    for point in range(len(points)):
        for index in range(starts[point], starts[point + 1]):
            local = in_camera(poses, cameras[index], points, point)
            out[0, index], out[1, index] = BEHIND_PX, 0.0
            for part in range(parts_of(measurements, index) if local[2] > 1e-9 else 0):
                u, v = residual(local, measurements, index, part)
                out[part, index] = min(math.sqrt(u * u + v * v), BEHIND_PX)
            for part in range(2):
                clipped = min(out[part, index], huber_px)
                cost += clipped * (out[part, index] - 0.5 * clipped)
    return cost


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
def write_envelope(observations: Observations, columns: Array, free: Array, out: Array) -> int:
    """Lower each camera's entry to the first column of any camera that shares a free landmark.
    Return the number of blocks that eliminating the landmarks will update."""
    starts, cameras, _ = observations
    pairs = 0
    for point in range(len(free)):
        lowest, views = 1 << 60, 0
        for index in range(starts[point], starts[point + 1]):
            if free[point] and columns[cameras[index]] >= 0:
                lowest, views = min(lowest, columns[cameras[index]]), views + 1
                pairs += views
        for index in range(starts[point], starts[point + 1]):
            out[cameras[index]] = min(out[cameras[index]], lowest)
    return pairs


@kernel
def _tangent_basis(offset: Vector) -> Matrix:
    """How a landmark moves for a unit step in its two bearings and its inverse distance."""
    x, y, z = offset
    length = math.sqrt(x * x + y * y + z * z) + 1e-12
    a, b, c = (-y, x, 0.0) if abs(x) > abs(z) else (0.0, -z, y)
    gain = length / (math.sqrt(a * a + b * b + c * c) + 1e-12)
    a, b, c = a * gain, b * gain, c * gain
    across = ((y * c - z * b) / length, (z * a - x * c) / length, (x * b - y * a) / length)
    return (a, b, c), across, (-x, -y, -z)


@kernel
def _by_point(poses: Array, camera: int, row: Row) -> Vector:
    """A residual's derivative by the point in the world, from that by the camera."""
    return (
        -(
            poses[camera, 0, 0] * row[0]
            + poses[camera, 0, 1] * row[1]
            + poses[camera, 0, 2] * row[2]
        ),
        -(
            poses[camera, 1, 0] * row[0]
            + poses[camera, 1, 1] * row[1]
            + poses[camera, 1, 2] * row[2]
        ),
        -(
            poses[camera, 2, 0] * row[0]
            + poses[camera, 2, 1] * row[1]
            + poses[camera, 2, 2] * row[2]
        ),
    )


@kernel
def dot(one: Vector, other: Vector) -> float:
    return one[0] * other[0] + one[1] * other[1] + one[2] * other[2]


@kernel
def times(matrix: Matrix, vector: Vector) -> Vector:
    return dot(matrix[0], vector), dot(matrix[1], vector), dot(matrix[2], vector)


@kernel
def _plus(start: Vector, a: float, one: Vector, b: float, other: Vector) -> Vector:
    """`start + a * one + b * other`."""
    return (
        start[0] + a * one[0] + b * other[0],
        start[1] + a * one[1] + b * other[1],
        start[2] + a * one[2] + b * other[2],
    )


@kernel
def _vector(array: Array, i: int, j: int) -> Vector:
    return array[i, j, 0], array[i, j, 1], array[i, j, 2]


@kernel
def _block(couplings: Array, index: int) -> Block:
    at = 18 * index
    return load_row(couplings, at), load_row(couplings, at + 6), load_row(couplings, at + 12)


@kernel
def _combined(start: Row, weights: Vector, block: Block) -> Row:
    """A row plus a weighted sum of three others."""
    row = add_scaled(start, weights[0], block[0])
    return add_scaled(add_scaled(row, weights[1], block[1]), weights[2], block[2])


@kernel
def _inverse_factor(hessian: Matrix, damping: float, ridge: float) -> Matrix:
    """L^-1 of a landmark's damped Hessian. Rounding cannot take a pivot below the ridge."""
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = hessian
    a = 1 / math.sqrt(max(xx * (1 + damping), 0.0) + ridge)
    yx, zx = xy * a, xz * a
    b = 1 / math.sqrt(max(yy * (1 + damping) - yx * yx, 0.0) + ridge)
    zy = (yz - zx * yx) * b
    c = 1 / math.sqrt(max(zz * (1 + damping) - zx * zx - zy * zy, 0.0) + ridge)
    return (a, 0.0, 0.0), (-yx * a * b, b, 0.0), ((yx * zy * b - zx) * a * c, -zy * b * c, c)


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
    camera_columns, couplings, inverses, whitened = eliminated
    for point in range(len(points)):
        begin, end = starts[point], starts[point + 1]
        # C and J_l' r, and E in `couplings`, are at first by the point's world coordinates.
        hx = hy = hz = pull = _ZERO
        for index in range(begin, end):
            camera, column = cameras[index], camera_columns[index]
            local = in_camera(poses, camera, points, point)
            x = y = z = ZERO_ROW
            for part in range(parts_of(measurements, index) if local[2] > 1e-9 else 0):
                u, v = residual(local, measurements, index, part)
                if not u * u + v * v < BEHIND_PX * BEHIND_PX:
                    continue
                weight = huber_root_weight(u, v, huber_px)
                top, bottom = camera_jacobian(local, measurements, index, part, weight)
                u, v = u * weight, v * weight
                p, q = _by_point(poses, camera, top), _by_point(poses, camera, bottom)
                hx, hy = _plus(hx, p[0], p, q[0], q), _plus(hy, p[1], p, q[1], q)
                hz, pull = _plus(hz, p[2], p, q[2], q), _plus(pull, u, p, v, q)
                if column < 0:
                    continue
                x = add_scaled(add_scaled(x, p[0], top), q[0], bottom)
                y = add_scaled(add_scaled(y, p[1], top), q[1], bottom)
                z = add_scaled(add_scaled(z, p[2], top), q[2], bottom)
                row = add_scaled(load_row(gradient, column), u, top)
                store_row(gradient, column, add_scaled(row, v, bottom))
                for i in range(6):
                    at = offsets[np.uint64(column + i)] + column
                    row = add_scaled(load_row(values, at), top[i], top)
                    store_row(values, at, add_scaled(row, bottom[i], bottom))
            if column >= 0:
                store_row(couplings, 18 * index, x)
                store_row(couplings, 18 * index + 6, y)
                store_row(couplings, 18 * index + 12, z)
        if not free[point]:
            continue
        basis = _tangent_basis(offset_from(poses, cameras[begin], points, point))
        first, second, third = (
            times(basis, times((hx, hy, hz), basis[0])),
            times(basis, times((hx, hy, hz), basis[1])),
            times(basis, times((hx, hy, hz), basis[2])),
        )
        inverse = _inverse_factor((first, second, third), damping, depth_damping)
        own = times(inverse, times(basis, pull))
        for i in range(3):
            whitened[point, i] = own[i]
            for j in range(3):
                inverses[point, i, j] = inverse[i][j]
        whitening = (
            times(inverse, (basis[0][0], basis[1][0], basis[2][0])),
            times(inverse, (basis[0][1], basis[1][1], basis[2][1])),
            times(inverse, (basis[0][2], basis[1][2], basis[2][2])),
        )
        for index in range(begin, end):
            column = camera_columns[index]
            if column < 0:
                continue
            block = _block(couplings, index)
            for k in range(3):
                weights = whitening[0][k], whitening[1][k], whitening[2][k]
                store_row(couplings, 18 * index + 6 * k, _combined(ZERO_ROW, weights, block))
            block = _block(couplings, index)
            row = _combined(load_row(gradient, column), (-own[0], -own[1], -own[2]), block)
            store_row(gradient, column, row)
            for other in range(begin, index + 1):
                if camera_columns[np.uint64(other)] < 0:
                    continue
                # Only the lower triangle is stored.
                is_below = camera_columns[np.uint64(other)] >= column
                left = np.uint64(other if is_below else index)
                right = index if is_below else other
                block = _block(couplings, right)
                first_row, first_column = camera_columns[left], camera_columns[np.uint64(right)]
                for i in range(6):
                    at = offsets[np.uint64(first_row + i)] + first_column
                    weights = -couplings[left, 0, i], -couplings[left, 1, i], -couplings[left, 2, i]
                    store_row(values, at, _combined(load_row(values, at), weights, block))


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
    camera_columns, couplings, inverses, whitened = eliminated
    by_cameras, hessian, gradient, own = border
    terms, columns = by_terms.shape[2], by_cameras.shape[1]
    for point in range(len(points)):
        begin, end = starts[point], starts[point + 1]
        for index in range(begin, end):
            camera, column = cameras[index], camera_columns[index]
            local = in_camera(poses, camera, points, point)
            for part in range(parts_of(measurements, index) if local[2] > 1e-9 else 0):
                u, v = residual(local, measurements, index, part)
                if not u * u + v * v < BEHIND_PX * BEHIND_PX:
                    continue
                weight = huber_root_weight(u, v, huber_px) ** 2
                top, bottom = camera_jacobian(local, measurements, index, part, 1.0)
                p, q = _by_point(poses, camera, top), _by_point(poses, camera, bottom)
                for k in range(terms):
                    a = weight * by_terms[index, 2 * part, k]
                    b = 0.0 if part else weight * by_terms[index, 1, k]
                    if a == 0.0 and b == 0.0:
                        continue
                    gradient[k] += a * u + b * v
                    for i in range(3):
                        own[point, k, i] += a * p[i] + b * q[i]
                    for j in range(k + 1):
                        hessian[k, j] += (
                            a * by_terms[index, 2 * part, j] + b * by_terms[index, 1, j]
                        )
                    if column >= 0:
                        row = add_scaled(load_row(by_cameras, k * columns + column), a, top)
                        store_row(by_cameras, k * columns + column, add_scaled(row, b, bottom))
        if not free[point]:
            continue
        basis = _tangent_basis(offset_from(poses, cameras[begin], points, point))
        for k in range(terms):
            pull = times(basis, _vector(own, point, k))
            x, y, z = (
                dot(_vector(inverses, point, 0), pull),
                dot(_vector(inverses, point, 1), pull),
                dot(_vector(inverses, point, 2), pull),
            )
            own[point, k, 0], own[point, k, 1], own[point, k, 2] = x, y, z
            gradient[k] -= x * whitened[point, 0] + y * whitened[point, 1] + z * whitened[point, 2]
            for j in range(k + 1):
                hessian[k, j] -= dot((x, y, z), _vector(own, point, j))
            for index in range(begin, end):
                if camera_columns[index] >= 0:
                    at = k * columns + camera_columns[index]
                    row = _combined(
                        load_row(by_cameras, at), (-x, -y, -z), _block(couplings, index)
                    )
                    store_row(by_cameras, at, row)
    for k in range(terms):
        for j in range(k):
            hessian[j, k] = hessian[k, j]


@kernel
def landmark_steps(
    starts: Array, free: Array, eliminated: Eliminated, camera_steps: Array
) -> Array:
    """Each free landmark's step -L'^-1 (w + W x), for the cameras' steps x."""
    camera_columns, couplings, inverses, whitened = eliminated
    steps = np.zeros((len(free), 3))
    for point in range(len(free)):
        if not free[point]:
            continue
        x, y, z = -whitened[point, 0], -whitened[point, 1], -whitened[point, 2]
        for index in range(starts[point], starts[point + 1]):
            if camera_columns[index] >= 0:
                step, block = (
                    load_row(camera_steps, camera_columns[index]),
                    _block(couplings, index),
                )
                for i in range(6):
                    x -= block[0][i] * step[i]
                    y -= block[1][i] * step[i]
                    z -= block[2][i] * step[i]
        for i in range(3):
            steps[point, i] = (
                x * inverses[point, 0, i] + y * inverses[point, 1, i] + z * inverses[point, 2, i]
            )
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
