"""Motion-only bundle adjustment: one camera's pose from fixed points, with an optional prior."""

import math

import numpy as np

from slam_core import work
from slam_core.arrays import Array, kernel
from slam_core.geometry import write_rotation
from slam_core.optimise.dense import factor_in_place, solve_in_place
from slam_core.optimise.reprojection import (
    camera_jacobian,
    in_camera,
    parts_of,
    residual,
)

# Widths of the Cauchy loss, one a step: wide first to reach the basin, then narrow to shed
# outliers.
COARSE_WIDTHS_PX = (20.0, 8.0, 3.0, 1.5, 1.0)
FINE_WIDTHS_PX = (1.0, 1.0)
_NO_PRIOR = np.eye(4), np.zeros((6, 6))


def refine_pose(
    pose: Array,
    points: Array,
    measurements: Array,
    widths_px: tuple[float, ...] = COARSE_WIDTHS_PX,
    prior: tuple[Array, Array] | None = None,
) -> tuple[Array, Array]:
    """The refined pose and each point's error in pixels. `prior` is a pose and its information.

    A point that is NaN or behind the camera is left out, and its error is infinite.
    """
    if len(points) != len(measurements):
        raise ValueError(f"{len(points)} points for {len(measurements)} measurements")
    points, measurements = np.ascontiguousarray(points), np.ascontiguousarray(measurements)
    pose, errors = np.array(pose, order="C"), np.empty(len(points))
    mean, information = map(np.ascontiguousarray, prior or _NO_PRIOR)
    used = _refine(pose[None], points, measurements, np.array(widths_px), mean, information, errors)
    work.count("pose_fit")
    work.count("pose_point", used)
    return pose, errors


def step_between(before: Array, after: Array) -> Array:
    """`invert(before) @ after`, at a fifth of the cost for one pair of poses."""
    return _step_between(np.ascontiguousarray(before), np.ascontiguousarray(after))


def twist_between(before: Array, after: Array) -> Array:
    """The step from one pose to another, in the first one's frame: a translation and a rotation
    vector of less than half a turn."""
    return _twist_between(np.ascontiguousarray(before), np.ascontiguousarray(after))


@kernel
def _step_between(before: Array, after: Array) -> Array:
    step = np.zeros((4, 4))
    step[3, 3] = 1.0
    for i in range(3):
        for k in range(3):
            for j in range(3):
                step[i, j] += before[k, i] * after[k, j]
            step[i, 3] += before[k, i] * (after[k, 3] - before[k, 3])
    return step


@kernel
def _twist_between(before: Array, after: Array) -> Array:
    step, twist = _step_between(before, after), np.empty(6)
    x, y, z = step[2, 1] - step[1, 2], step[0, 2] - step[2, 0], step[1, 0] - step[0, 1]
    length = math.sqrt(x * x + y * y + z * z)  # twice the angle's sine
    angle = math.atan2(length, step[0, 0] + step[1, 1] + step[2, 2] - 1)
    factor = angle / length if length > 1e-9 else 0.5
    twist[0], twist[1], twist[2] = step[0, 3], step[1, 3], step[2, 3]
    twist[3], twist[4], twist[5] = factor * x, factor * y, factor * z
    return twist


@kernel
def write_normal_equations(columns: Array, rows: int, hessian: Array, gradient: Array) -> None:
    """J'J's lower triangle and J'r, from the first `rows` of J's columns, which r follows."""
    for i in range(len(columns)):
        for j in range(min(i + 1, len(gradient))):
            total = 0.0
            for k in range(rows):
                total += columns[i, k] * columns[j, k]
            if i < len(gradient):
                hessian[i, j] = total
            else:
                gradient[j] = total


@kernel
def _step(pose: Array, hessian: Array, gradient: Array) -> None:
    """One Gauss-Newton step in place, as `geometry.retract` takes it."""
    for i in range(6):
        hessian[i, i], gradient[i] = hessian[i, i] * (1 + 1e-9) + 1e-6, -gradient[i]
    if not factor_in_place(hessian):
        return
    solve_in_place(hessian, gradient)
    rotation = np.zeros((3, 3))
    write_rotation(gradient[3], gradient[4], gradient[5], rotation)
    for i in range(3):
        x, y, z = pose[i, 0], pose[i, 1], pose[i, 2]
        pose[i, 3] += x * gradient[0] + y * gradient[1] + z * gradient[2]
        for j in range(3):
            pose[i, j] = x * rotation[0, j] + y * rotation[1, j] + z * rotation[2, j]


@kernel
def _linearise(
    poses: Array, points: Array, measurements: Array, width: float, columns: Array
) -> int:
    """Write J and r, times the root of Cauchy's weight 1 / (1 + |r|^2 / width^2); return the
    number of their rows."""
    rows = 0
    for point in range(len(points)):
        local = in_camera(poses, np.int64(0), points, point)
        if not local[2] > 1e-9:
            continue
        for part in range(parts_of(measurements, point)):
            u, v = residual(local, measurements, point, part)
            weight = 1.0 / math.sqrt(1.0 + (u * u + v * v) / (width * width))
            top, bottom = camera_jacobian(local, measurements, point, part, weight)
            upper, lower = np.uint64(rows), np.uint64(rows + 1)
            for i in range(6):
                columns[i, upper], columns[i, lower] = top[i], bottom[i]
            columns[6, upper], columns[6, lower] = weight * u, weight * v
            rows += 2 - part  # a depth's second row is zero
    return rows


@kernel
def _refine(
    poses: Array,
    points: Array,
    measurements: Array,
    widths: Array,
    mean: Array,
    information: Array,
    errors: Array,
) -> int:
    """Refine `poses[0]` and write the errors; return the number of points linearised."""
    columns = np.empty((7, 3 * len(points) + 1))
    hessian, gradient, used = np.zeros((6, 6)), np.empty(6), 0
    for width in widths:
        rows = _linearise(poses, points, measurements, width, columns)
        write_normal_equations(columns, rows, hessian, gradient)
        offset = _twist_between(mean, poses[0])
        for i in range(6):
            for j in range(6):
                hessian[i, j] += information[i, j]
                gradient[i] += information[i, j] * offset[j]
        _step(poses[0], hessian, gradient)
    for point in range(len(points)):
        local = in_camera(poses, np.int64(0), points, point)
        u, v = residual(local, measurements, point, np.int64(0))
        errors[point] = math.sqrt(u * u + v * v) if local[2] > 1e-9 else np.inf
        used += local[2] > 1e-9
    return used * len(widths)
