"""Compiled lanes give what their NumPy definitions do."""

import numpy as np

from slam_core.arrays import kernel
from slam_core.lanes import (
    between,
    exceeds,
    larger,
    load,
    root,
    smaller,
    splat,
    store,
    total,
    whole,
)


def everything(image, values, out, rounded):
    offsets = np.zeros(8, dtype=np.uint32)
    x = smaller(larger(load(values, 1), splat(0.5)), splat(20))
    store(offsets, 0, x)
    sampled = between(image, 3, offsets, 0, x - whole(x))
    store(out, 1, root(sampled + load(image, 9) * 2) / x - 1.5)
    store(rounded, 0, sampled)
    return total(x * x), exceeds(x, splat(19.9)), exceeds(x, splat(20.0))


def test_compiled_lanes_agree_with_numpy():
    image = np.random.default_rng(0).integers(0, 256, (4, 8), dtype=np.uint8)
    values = np.array([9, 3.3, np.nan, -4, 7.6, 25, 0.7, 11.1, 14.9], dtype=np.float32)
    results = []
    for function in (everything, kernel(everything)):
        out, rounded = np.zeros(10, dtype=np.float32), np.zeros(8, dtype=np.uint8)
        results.append([*function(image, values, out, rounded), *out, *rounded])
    assert results[0][1:3] == [True, False]
    np.testing.assert_allclose(*results, rtol=1e-5)
