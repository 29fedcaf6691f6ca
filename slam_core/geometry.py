"""Rotations, rigid poses and similarities. Functions take one matrix or a stack of them.

A pose is a 4x4 matrix. A similarity is a 4x4 matrix whose upper left block is a rotation times
a scale.
"""

import math

import numpy as np

from slam_core.arrays import Array, kernel


@kernel
def write_rotation(x: float, y: float, z: float, out: Array) -> None:
    """Write the rotation of the vector (x, y, z) into `out`."""
    square = x * x + y * y + z * z
    if square < 1e-12:
        a, b = 1.0, 0.5
    else:
        angle = math.sqrt(square)
        a, b = math.sin(angle) / angle, (1.0 - math.cos(angle)) / square
    out[0, 0] = 1.0 - b * (y * y + z * z)
    out[1, 1] = 1.0 - b * (x * x + z * z)
    out[2, 2] = 1.0 - b * (x * x + y * y)
    out[0, 1], out[1, 0] = b * x * y - a * z, b * x * y + a * z
    out[0, 2], out[2, 0] = b * x * z + a * y, b * x * z - a * y
    out[1, 2], out[2, 1] = b * y * z - a * x, b * y * z + a * x


@kernel
def _write_rotations(vectors: Array, out: Array) -> None:
    for i in range(len(vectors)):
        write_rotation(vectors[i, 0], vectors[i, 1], vectors[i, 2], out[i])


def exp_rotation(vectors: Array) -> Array:
    """Rotation matrices of rotation vectors."""
    flat = np.array(vectors, dtype=float, order="C").reshape(-1, 3)
    out = np.empty((len(flat), 3, 3))
    _write_rotations(flat, out)
    return out.reshape(*np.shape(vectors), 3)


@kernel
def _write_vectors(rotations: Array, out: Array) -> None:
    for n in range(len(rotations)):
        r = rotations[n]
        x, y, z = 0.5 * (r[2, 1] - r[1, 2]), 0.5 * (r[0, 2] - r[2, 0]), 0.5 * (r[1, 0] - r[0, 1])
        sine, cosine = math.sqrt(x * x + y * y + z * z), 0.5 * (r[0, 0] + r[1, 1] + r[2, 2] - 1)
        factor = math.atan2(sine, cosine) / sine if sine > 1e-9 else 1.0
        if cosine < -0.99:  # Near half a turn the skew part loses the axis; the rest has it.
            i = 0 if r[0, 0] > r[1, 1] else 1
            i = i if r[i, i] > r[2, 2] else 2
            a = r[0, i] + r[i, 0] - 2 * cosine * (i == 0)
            b = r[1, i] + r[i, 1] - 2 * cosine * (i == 1)
            c = r[2, i] + r[i, 2] - 2 * cosine * (i == 2)
            angle = math.copysign(math.atan2(sine, cosine), a * x + b * y + c * z)
            x, y, z, factor = a, b, c, angle / math.sqrt(a * a + b * b + c * c)
        out[n, 0], out[n, 1], out[n, 2] = factor * x, factor * y, factor * z


def log_rotation(rotations: Array) -> Array:
    """Rotation vectors of rotation matrices."""
    flat = np.array(rotations, dtype=float, order="C").reshape(-1, 3, 3)
    out = np.empty((len(flat), 3))
    _write_vectors(flat, out)
    return out.reshape(rotations.shape[:-1])


def skew(vectors: Array) -> Array:
    """Matrices that take the cross product with `vectors` from the left."""
    out = np.zeros((*vectors.shape, 3))
    out[..., (2, 0, 1), (1, 2, 0)] = vectors
    out[..., (1, 2, 0), (2, 0, 1)] = -vectors
    return out


def inverse_right_jacobian(vectors: Array) -> Array:
    """How log(exp(v) exp(d)) changes with a small d."""
    angle = np.maximum(np.linalg.norm(vectors, axis=-1), 1e-3)[..., None, None]
    cross = skew(vectors)
    factor = 1 / angle**2 - 0.5 / (angle * np.tan(angle / 2))
    return np.eye(3) + 0.5 * cross + factor * (cross @ cross)


def transposed(matrices: Array) -> Array:
    """Each matrix of a stack, transposed."""
    return np.swapaxes(matrices, -1, -2)


def rotate(matrices: Array, vectors: Array) -> Array:
    """Each vector multiplied by its matrix, or all by the same one."""
    if matrices.ndim == 2:
        return vectors @ matrices.T
    return np.einsum("...ij,...j->...i", matrices, vectors)


def make_pose(rotation: Array, translation: Array) -> Array:
    """Poses (or similarities) from their two parts."""
    pose = np.zeros((*rotation.shape[:-2], 4, 4))
    pose[..., :3, :3] = rotation
    pose[..., :3, 3] = translation
    pose[..., 3, 3] = 1.0
    return pose


def invert(poses: Array) -> Array:
    """Inverses of rigid poses."""
    rotation = transposed(poses[..., :3, :3])
    return make_pose(rotation, -rotate(rotation, poses[..., :3, 3]))


def transform(poses: Array, points: Array) -> Array:
    """Points moved by poses or similarities."""
    return rotate(poses[..., :3, :3], points) + poses[..., :3, 3]


def scale_of(similarities: Array) -> Array:
    """The factor by which similarities scale lengths."""
    return np.linalg.norm(similarities[..., :3, 0], axis=-1)


def similarity_between(before: Array, after: Array, scale: Array | float = 1.0) -> Array:
    """The similarity of this scale that takes the pose `before` to `after`."""
    scaled = after.copy()
    scaled[..., :3, :3] *= np.asarray(scale)[..., None, None]
    return scaled @ invert(before)


def move_poses(similarities: Array, poses: Array) -> Array:
    """Rigid poses after a similarity of the world."""
    moved = similarities @ poses
    rotation = moved[..., :3, :3] / scale_of(similarities)[..., None, None]
    # One Newton step towards the nearest rotation, so that rounding never builds up.
    moved[..., :3, :3] = 1.5 * rotation - 0.5 * rotation @ transposed(rotation) @ rotation
    return moved


def blend_changes(one: Array, other: Array, shares: Array, poses: Array) -> Array:
    """Similarities that take poses a share of the way from where `one` puts them to `other`."""
    blended, rows = one.copy(), np.flatnonzero(shares)
    one, other, shares, poses = one[rows], other[rows], shares[rows], poses[rows]
    start, end = move_poses(one, poses), move_poses(other, poses)
    step = invert(start) @ end
    steps = shares[:, None] * np.hstack([step[:, :3, 3], log_rotation(step[:, :3, :3])])
    scales = scale_of(one) ** (1 - shares) * scale_of(other) ** shares
    blended[rows] = similarity_between(poses, retract(start, steps), scales)
    return blended


def retract(poses: Array, steps: Array) -> Array:
    """Poses after steps (translation, rotation vector) in their own frames."""
    return poses @ make_pose(exp_rotation(steps[..., 3:6]), steps[..., :3])


def rotation_angle(rotations: Array) -> Array:
    """Angles of rotations in radians."""
    return np.arccos(np.clip(0.5 * (np.trace(rotations, axis1=-2, axis2=-1) - 1), -1, 1))


def unit(vectors: Array) -> Array:
    """Vectors scaled to length one."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)


def yaw_only(rotation: Array) -> Array:
    """The rotation about the vertical that is nearest to `rotation`."""
    yaw = math.atan2(rotation[1, 0] - rotation[0, 1], rotation[0, 0] + rotation[1, 1])
    return exp_rotation(np.array([0.0, 0.0, yaw]))
