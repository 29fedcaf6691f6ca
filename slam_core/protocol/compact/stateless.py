"""Compact corrections and IMU samples, whose payloads need no earlier one to be decoded.

Of IMU samples, what is rounded is the running sum of each axis, so the rounding errors do not add
up when the samples are integrated.
"""

import numpy as np

from slam_core.arrays import Array
from slam_core.protocol.compact import fields
from slam_core.protocol.compact.bits import LIMIT, BitReader, BitWriter
from slam_core.protocol.payloads import MapCorrection

_MOST_CORRECTION_BYTES = 2**24  # some 200,000 keyframes

# Of IMU samples: seconds; rad/s; m/s^2. The last two are a tenth or so of a good sensor's noise.
IMU_STEPS = np.array([1e-6, *[2.0**-12] * 3, *[2.0**-8] * 3])
_MOST_SAMPLES = 2**16
_MOST_IMU_BYTES = 2**22


def encode_correction(correction: MapCorrection) -> bytes:
    out = BitWriter()
    out.counts([len(correction.keyframe_ids), len(correction.loops)])
    for ids in (correction.keyframe_ids, correction.map_ids, correction.loops.ravel()):
        out.signed(np.diff(ids, prepend=0))
    out.flags(correction.gravity_aligned > 0)
    out.raw(fields.pose_vectors(correction.poses), "<f4")
    fields.write_motions(out, correction.motions)
    fields.write_reference_depths(
        out, correction.reference_landmarks, correction.reference_distances
    )
    return out.payload()


def decode_correction(payload: bytes) -> MapCorrection:
    bits = BitReader("correction", payload, _MOST_CORRECTION_BYTES)
    count, loop_count = bits.counts(2).tolist()
    keyframe_ids, map_ids, loops = (_ids(bits, each) for each in (count, count, 2 * loop_count))
    aligned = bits.flags(count)
    poses = fields.poses_of(bits.raw(6 * count, "<f4").reshape(-1, 6))
    motions = fields.read_motions(bits, count)
    depths = fields.read_reference_depths(bits, count)
    bits.finish()
    return MapCorrection(
        keyframe_ids, map_ids, aligned, poses, motions, *depths, loops.reshape(-1, 2)
    )


def _ids(bits: BitReader, count: int) -> Array:
    ids = np.cumsum(bits.signed(count), dtype=float)
    bits.require(((ids >= 0) & (ids < fields.ID_LIMIT)).all(), "an id is out of range")
    return ids.astype(np.int64)


def can_encode_imu(samples: Array) -> bool:
    """Whether the samples are few and small enough, as those of any real sensor are."""
    if not 0 < len(samples) <= _MOST_SAMPLES:
        return False
    extents = np.concatenate([[np.ptp(samples[:, 0])], abs(samples[:, 1:]).sum(axis=0)])
    return bool((extents / IMU_STEPS < LIMIT / 8).all())


def encode_imu(samples: Array) -> bytes:
    sums = np.column_stack([samples[:, 0] - samples[0, 0], np.cumsum(samples[:, 1:], axis=0)])
    steps = np.diff(np.rint(sums / IMU_STEPS).astype(np.int64), axis=0, prepend=0)
    out = BitWriter()
    out.counts([len(samples) - 1])
    out.raw(samples[0, 0], "<f8")
    for column in np.diff(steps, axis=0, prepend=0).T:
        out.signed(column)
    return out.payload()


def decode_imu(payload: bytes) -> Array:
    bits = BitReader("IMU samples", payload, _MOST_IMU_BYTES)
    count = int(bits.counts(1)[0]) + 1
    bits.require(count <= _MOST_SAMPLES, "they are too many")
    start_s = bits.raw(1, "<f8")[0]
    changes = np.column_stack([bits.signed(count) for _ in IMU_STEPS])
    bits.finish()
    samples = np.cumsum(changes, axis=0, dtype=float) * IMU_STEPS
    samples[:, 0] = start_s + np.cumsum(samples[:, 0])
    return samples
