"""The parts that compact keyframes and corrections share."""

import numpy as np

from slam_core.arrays import Array
from slam_core.geometry import exp_rotation, log_rotation, make_pose
from slam_core.protocol.compact.bits import BitReader, BitWriter
from slam_core.protocol.reference_depths import REFERENCE_DEPTHS

ID_LIMIT = 2**32
_OCTAVES = 16  # distances run from 2^-16 to just under 2^16, as those of plain keyframes do
_REFERENCE_DEPTH_STEPS = 512  # to a doubling


def levels_of(distances: Array, steps: int) -> Array:
    """Distances on a logarithmic scale of so many steps to a doubling; zero stays zero."""
    levels = np.rint(steps * (np.log2(np.maximum(distances, 2.0**-_OCTAVES)) + _OCTAVES))
    return np.where(distances > 0, bounded_levels(levels, steps), 0).astype(np.int64)


def bounded_levels(levels: Array, steps: int) -> Array:
    return np.clip(levels, 1, 2 * _OCTAVES * steps - 1)


def distances_of(levels: Array, steps: int) -> Array:
    return np.where(levels > 0, np.exp2(levels / steps - _OCTAVES), 0.0)


def pose_vectors(poses: Array) -> Array:
    """Rotation vectors and positions, rounded as they travel."""
    vectors = np.concatenate([log_rotation(poses[..., :3, :3]), poses[..., :3, 3]], axis=-1)
    return vectors.astype(np.float32).astype(float)


def poses_of(vectors: Array) -> Array:
    return make_pose(exp_rotation(np.ascontiguousarray(vectors[..., :3])), vectors[..., 3:])


def write_motions(out: BitWriter, motions: Array) -> None:
    """Write velocities and biases. Without an IMU they are zero, and take a bit a row."""
    moving = np.asarray(motions.any(axis=1))
    out.flags(moving)
    out.raw(motions[moving], "<f4")


def read_motions(bits: BitReader, count: int) -> Array:
    moving = bits.flags(count)
    motions = np.zeros((count, 9))
    motions[moving] = bits.raw(9 * int(moving.sum()), "<f4").reshape(-1, 9)
    return motions


def write_reference_depths(out: BitWriter, landmarks: Array, distances: Array) -> None:
    """Write rows of reference depths, by id. Those without a distance are left out."""
    order = np.lexsort((landmarks, distances <= 0), axis=1)
    ids = np.take_along_axis(landmarks.astype(np.int64), order, axis=1)
    levels = levels_of(np.take_along_axis(distances, order, axis=1), _REFERENCE_DEPTH_STEPS)
    used = levels > 0
    out.counts(REFERENCE_DEPTHS - used.sum(axis=1))
    for values in (ids, levels):
        out.signed(np.diff(values[used[:, 0], 0], prepend=0))
        out.signed(np.diff(values, axis=1)[used[:, 1:]])


def read_reference_depths(bits: BitReader, count: int) -> tuple[Array, Array]:
    used = np.arange(REFERENCE_DEPTHS) < REFERENCE_DEPTHS - bits.counts(count)[:, None]
    columns = []
    for _ in range(2):
        steps = np.zeros((count, REFERENCE_DEPTHS))  # floats cannot overflow
        steps[used[:, 0], 0] = np.cumsum(bits.signed(int(used[:, 0].sum())), dtype=float)
        steps[:, 1:][used[:, 1:]] = bits.signed(int(used[:, 1:].sum()))
        columns.append(np.cumsum(steps, axis=1) * used)
    ids, levels = columns
    bits.require(((ids >= 0) & (ids < ID_LIMIT)).all(), "a landmark's id is out of range")
    levels = bounded_levels(levels, _REFERENCE_DEPTH_STEPS) * used
    return ids.astype(np.int64), distances_of(levels, _REFERENCE_DEPTH_STEPS)
