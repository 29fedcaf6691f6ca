"""Motion-only bundle adjustment: one camera's pose from fixed points, with an optional prior."""

import math

import numpy as np

from slam_core import work
from slam_core.arrays import Array, kernel
from slam_core.geometry import invert, log_rotation, write_rotation
from slam_core.optimise.dense import factor_in_place, solve_in_place
from slam_core.optimise.reprojection import camera_jacobian, in_camera, parts_of, residual
from slam_core.sensors.lens import pixel_errors

# Widths of the Cauchy loss, one a step: wide first to reach the basin, then narrow to shed
# outliers.
COARSE_WIDTHS_PX = (20.0, 8.0, 3.0, 1.5, 1.0)
FINE_WIDTHS_PX = (1.0, 1.0)


def refine_pose(
    pose: Array,
    points: Array,
    measurements: Array,
    widths_px: tuple[float, ...] = COARSE_WIDTHS_PX,
    prior: tuple[Array, Array] | None = None,
) -> tuple[Array, Array]:
    """The refined pose and each point's error in pixels. `prior` is a pose and its information."""
    points, measurements = np.ascontiguousarray(points), np.ascontiguousarray(measurements)
    pose = np.array(pose, order="C")
    work.count("pose_step", len(widths_px))
    work.count("pose_point", len(widths_px) * len(points))
    for width in widths_px:
        hessian, gradient = _normal_equations(pose[None], points, measurements, width)
        if prior is not None:
            offset = invert(prior[0]) @ pose
            hessian += prior[1]
            gradient += prior[1] @ np.concatenate([offset[:3, 3], log_rotation(offset[:3, :3])])
        _step(pose, hessian, gradient)
    return pose, pixel_errors((points - pose[:3, 3]) @ pose[:3, :3], measurements)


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
def _normal_equations(
    poses: Array, points: Array, measurements: Array, width: float
) -> tuple[Array, Array]:
    """The sums of k J'J and k J'r, with Cauchy's weight k = 1 / (1 + |r|^2 / width^2)."""
    hessian, gradient = np.zeros((6, 6)), np.zeros(6)
    for point in range(len(points)):
        local = in_camera(poses, 0, points, point)
        if not local[2] > 1e-9:
            continue
        for part in range(parts_of(measurements, point)):
            u, v = residual(local, measurements, point, part)
            weight = 1.0 / math.sqrt(1.0 + (u * u + v * v) / (width * width))
            top, bottom = camera_jacobian(local, measurements, point, part, weight)
            for i in range(6):
                gradient[i] += weight * (top[i] * u + bottom[i] * v)
                for j in range(6):
                    hessian[i, j] += top[i] * top[j] + bottom[i] * bottom[j]
    return hessian, gradient
