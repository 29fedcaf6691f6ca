"""Compact IMU samples. Each payload stands alone.

What is rounded is the running sum of each axis, so the rounding errors do not add up when the
samples are integrated.
"""

import numpy as np

from slam_core.arrays import Array
from slam_core.protocol.compact.bits import LIMIT, BitReader, BitWriter

# Seconds; rad/s; m/s^2. The last two are a tenth or so of a good sensor's noise a sample.
STEPS = np.array([1e-6, *[2.0**-12] * 3, *[2.0**-8] * 3])
_MOST_SAMPLES = 2**16
_MOST_BYTES = 2**22


def can_encode(samples: Array) -> bool:
    """Whether the samples are few and small enough, as those of any real sensor are."""
    if not 0 < len(samples) <= _MOST_SAMPLES:
        return False
    extents = np.concatenate([[np.ptp(samples[:, 0])], abs(samples[:, 1:]).sum(axis=0)])
    return bool((extents / STEPS < LIMIT / 8).all())


def encode_imu(samples: Array) -> bytes:
    sums = np.column_stack([samples[:, 0] - samples[0, 0], np.cumsum(samples[:, 1:], axis=0)])
    steps = np.diff(np.rint(sums / STEPS).astype(np.int64), axis=0, prepend=0)
    out = BitWriter()
    out.counts([len(samples) - 1])
    out.raw(samples[0, 0], "<f8")
    for column in np.diff(steps, axis=0, prepend=0).T:
        out.signed(column)
    return out.payload()


def decode_imu(payload: bytes) -> Array:
    bits = BitReader("IMU samples", payload, _MOST_BYTES)
    count = int(bits.counts(1)[0]) + 1
    bits.require(count <= _MOST_SAMPLES, "they are too many")
    start_s = bits.raw(1, "<f8")[0]
    changes = np.column_stack([bits.signed(count) for _ in STEPS])
    bits.finish()
    samples = np.cumsum(changes, axis=0, dtype=float) * STEPS
    samples[:, 0] = start_s + np.cumsum(samples[:, 0])
    return samples
