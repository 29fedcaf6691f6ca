"""Compact corrections. Each stands alone."""

import numpy as np

from slam_core.arrays import Array
from slam_core.protocol.compact import fields
from slam_core.protocol.compact.bits import BitReader, BitWriter
from slam_core.protocol.payloads import MapCorrection

_MOST_BYTES = 2**24  # some 200,000 keyframes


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
    bits = BitReader("correction", payload, _MOST_BYTES)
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
