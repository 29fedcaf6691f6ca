"""The reprojection error and its derivatives, for use inside kernels.

For a point (X, Y, Z) in the camera's frame and a measurement (x, y, a, b, c, d, w), the residual
has two parts, each of two rows and each with a robust weight of its own:

    in the image    u = a (X / Z - x) + b (Y / Z - y)     v = c (Y / Z - y)
    in depth        u = w (1 / Z - d)                     v = 0

So a wrong depth does not spoil a good pixel.

A camera steps in its own frame, translation first (see `geometry.retract`).
"""

import math

from slam_core.arrays import Array, Whole, kernel
from slam_core.optimise.rows import Row
from slam_core.sensors.lens import DEPTH_WEIGHT, INVERSE_DEPTH

Vector = tuple[float, float, float]


BEHIND_PX = 100.0  # the error charged for a point that is behind its camera


@kernel
def rotate_back(poses: Array, camera: Whole, x: float, y: float, z: float) -> Vector:
    """A direction of the world in the frame of a camera."""
    return (
        poses[camera, 0, 0] * x + poses[camera, 1, 0] * y + poses[camera, 2, 0] * z,
        poses[camera, 0, 1] * x + poses[camera, 1, 1] * y + poses[camera, 2, 1] * z,
        poses[camera, 0, 2] * x + poses[camera, 1, 2] * y + poses[camera, 2, 2] * z,
    )


@kernel
def offset_from(poses: Array, camera: Whole, points: Array, point: Whole) -> Vector:
    """The vector from a camera's centre to a point, in the world's frame."""
    return (
        points[point, 0] - poses[camera, 0, 3],
        points[point, 1] - poses[camera, 1, 3],
        points[point, 2] - poses[camera, 2, 3],
    )


@kernel
def in_camera(poses: Array, camera: Whole, points: Array, point: Whole) -> Vector:
    """A point in the frame of a camera."""
    x, y, z = offset_from(poses, camera, points, point)
    return rotate_back(poses, camera, x, y, z)


@kernel
def parts_of(measurements: Array, index: Whole) -> int:
    """The number of residual blocks: two if the measurement has a depth, else one."""
    return 2 if measurements[index, DEPTH_WEIGHT] > 0 else 1


@kernel
def residual(point: Vector, measurements: Array, index: Whole, part: Whole) -> tuple[float, float]:
    """Projection minus measurement, in pixels."""
    if part:
        error = 1 / point[2] - measurements[index, INVERSE_DEPTH]
        return measurements[index, DEPTH_WEIGHT] * error, 0.0
    x = point[0] / point[2] - measurements[index, 0]
    y = point[1] / point[2] - measurements[index, 1]
    return measurements[index, 2] * x + measurements[index, 3] * y, measurements[index, 4] * y


@kernel
def _camera_row(point: Vector, gain_x: float, gain_y: float) -> Row:
    x, y, z = point
    a, b = gain_x / z, gain_y / z
    c = -(a * x + b * y) / z
    return -a, -b, -c, b * z - c * y, c * x - a * z, a * y - b * x


@kernel
def camera_jacobian(
    point: Vector, measurements: Array, index: Whole, part: Whole, weight: float
) -> tuple[Row, Row]:
    """The two rows of the residual's derivative by the camera's step, times `weight`."""
    if part:
        x, y, z = point
        slope = weight * measurements[index, DEPTH_WEIGHT] / (z * z)
        return (0.0, 0.0, slope, slope * y, -slope * x, 0.0), (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    return (
        _camera_row(point, weight * measurements[index, 2], weight * measurements[index, 3]),
        _camera_row(point, 0.0, weight * measurements[index, 4]),
    )


@kernel
def huber_root_weight(u: float, v: float, threshold: float) -> float:
    """The factor on a residual that makes least squares follow the Huber loss."""
    square = u * u + v * v
    return 1.0 if square <= threshold * threshold else math.sqrt(threshold / math.sqrt(square))
