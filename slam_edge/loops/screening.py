"""A quick geometric test of a loop candidate, on the matches that place recognition found anyway.

Nearly all candidates are false, and their votes do not tell. Verification would take milliseconds
to find that out. This is a RANSAC of three-point poses that only counts inliers. A true candidate
saw the landmarks from nearby, so Newton's method finds each pose from that keyframe's distances.
"""

import math

import numpy as np

from slam_core.arrays import Array, kernel
from slam_core.optimise.reprojection import Vector
from slam_core.optimise.schur import Matrix, dot, times
from slam_core.sensors.lens import rays_of
from slam_core.work import count
from slam_edge.mapping.global_map import GlobalMap

_MIN_INLIERS = 5  # any three matches have a pose
_INLIER_PX = 6.0  # loose, since the poses are not refined
_SAMPLES_A_MATCH = 8
_DRAWS = np.random.default_rng(0).random((500, 3))  # the most samples
_NEWTON_STEPS = 5


def is_promising(slam_map: GlobalMap, seen: Array, matches: Array, candidate: int) -> bool:
    """Whether one pose explains enough of those matches of a keyframe's observations `seen` that
    lie around the candidate. The closest matches come first."""
    count("loop_screening")
    is_near = slam_map.shared_with(np.array([candidate])) > 0
    landmarks = slam_map.observed[matches]
    usable = is_near[slam_map.observers[matches]] & (landmarks >= 0) & slam_map.located[landmarks]
    first = np.sort(np.unique(landmarks[usable], return_index=True)[1])
    if len(first) < _MIN_INLIERS:
        return False
    seen, points = seen[usable][first], slam_map.positions[landmarks[usable][first]]
    distances = np.linalg.norm(points - slam_map.poses[candidate, :3, 3], axis=1)
    angle = _INLIER_PX / slam_map.lens_at(slam_map.observers[seen[0]]).focal_px
    rays = rays_of(slam_map.measurements[seen])
    return most_inliers(points, rays, distances, angle) >= _MIN_INLIERS


def most_inliers(points: Array, rays: Array, distances: Array, angle: float) -> int:
    """The most points that a sampled pose puts within `angle` of their unit rays. `distances` are
    a guess of how far the points are from the camera. As in PROSAC, the first are tried most."""
    draws, least = _DRAWS[: _SAMPLES_A_MATCH * len(points)], min(_MIN_INLIERS, len(points))
    among = least + (len(points) - least) / len(draws) * np.arange(1, len(draws) + 1)
    samples = (among[:, None] * draws).astype(np.int64)
    return _most_inliers(points, rays, distances, samples, math.cos(angle))


@kernel
def _at(vectors: Array, index: int, factor: float) -> Vector:
    return factor * vectors[index, 0], factor * vectors[index, 1], factor * vectors[index, 2]


@kernel
def _minus(one: Vector, other: Vector) -> Vector:
    return one[0] - other[0], one[1] - other[1], one[2] - other[2]


@kernel
def _unit_cross(one: Vector, other: Vector) -> Vector:
    (a, b, c), (x, y, z) = one, other
    x, y, z = b * z - c * y, c * x - a * z, a * y - b * x
    length = math.sqrt(x * x + y * y + z * z)
    return x / length, y / length, z / length


@kernel
def _axes(first: Vector, second: Vector, third: Vector) -> Matrix:
    """A triangle's own frame, as rows."""
    side = _minus(second, first)
    normal = _unit_cross(side, _minus(third, first))
    across = _unit_cross(normal, side)
    return _unit_cross(across, normal), across, normal


@kernel
def _distances(squares: Vector, cosines: Vector, guess: Vector) -> Vector:
    """How far a triangle's corners are, by the law of cosines. The squares of its sides and the
    cosines between its rays are in the order of the corners 1-2, 2-3 and 3-1."""
    (x, y, z), (p, q, r) = guess, cosines
    for step in range(_NEWTON_STEPS + 1):
        sides = (
            x * x + y * y - 2 * p * x * y,
            y * y + z * z - 2 * q * y * z,
            z * z + x * x - 2 * r * z * x,
        )
        if not step:
            scale = math.sqrt(
                (squares[0] + squares[1] + squares[2]) / (sides[0] + sides[1] + sides[2])
            )
            x, y, z = scale * x, scale * y, scale * z
            continue
        u, v, w = _minus(sides, squares)
        a, b, c, d, e, f = x - p * y, y - p * x, y - q * z, z - q * y, z - r * x, x - r * z
        gain = 0.5 / (a * c * e + b * d * f)
        x -= gain * (c * e * u - b * e * v + b * d * w)
        y -= gain * (d * f * u + a * e * v - a * d * w)
        z -= gain * (b * f * v - c * f * u + a * c * w)
    return x, y, z


@kernel
def _most_inliers(points: Array, rays: Array, guesses: Array, samples: Array, cosine: float) -> int:
    most = 0
    for sample in range(len(samples)):
        i, j, k = samples[sample, 0], samples[sample, 1], samples[sample, 2]
        first, second, third = _at(points, i, 1.0), _at(points, j, 1.0), _at(points, k, 1.0)
        a, b, c = _minus(first, second), _minus(second, third), _minus(third, first)
        p, q, r = _at(rays, i, 1.0), _at(rays, j, 1.0), _at(rays, k, 1.0)
        x, y, z = _distances(
            (dot(a, a), dot(b, b), dot(c, c)),
            (dot(p, q), dot(q, r), dot(r, p)),
            (guesses[i], guesses[j], guesses[k]),
        )
        # A sample that repeats a match gives NaN, here or in the axes, and so no inliers.
        if not (x > 0 and y > 0 and z > 0):
            continue
        in_world = _axes(first, second, third)
        in_camera = _axes(_at(rays, i, x), _at(rays, j, y), _at(rays, k, z))
        camera, inliers = times(in_camera, _at(rays, i, -x)), 0
        for each in range(len(points)):
            offset = _minus(times(in_world, _minus(_at(points, each, 1.0), first)), camera)
            along = dot(offset, times(in_camera, _at(rays, each, 1.0)))
            inliers += along * abs(along) > cosine * cosine * dot(offset, offset)
        most = max(most, inliers)
    return most
