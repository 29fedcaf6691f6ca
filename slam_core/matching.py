"""Matching of binary descriptors."""

from typing import NamedTuple

import numpy as np

from slam_core import work
from slam_core.arrays import Array, Whole, kernel

MAX_DISTANCE_BITS = 64  # of 256; unrelated ORB descriptors differ in about 128
_RATIO = 0.85  # Lowe's ratio test, against the nearest descriptor of any other landmark
MATCH_PX = 3.0  # two detections of one corner agree to about this


class _Features(NamedTuple):
    words: Array
    pixels: Array  # unused without a radius


def as_words(descriptors: Array) -> Array:
    """Descriptors as rows of four 64-bit words."""
    return np.ascontiguousarray(descriptors).view(np.uint64)


@kernel
def hamming(left: Array, i: int, right: Array, j: Whole) -> int:
    """The number of bits in which two descriptors differ."""
    total = np.uint64(0)
    for word in range(4):  # the compiler turns this idiom into one instruction
        bits = left[i, word] ^ right[j, word]
        bits -= (bits >> np.uint64(1)) & np.uint64(0x5555555555555555)
        pairs = np.uint64(0x3333333333333333)
        bits = (bits & pairs) + ((bits >> np.uint64(2)) & pairs)
        bits = (bits + (bits >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
        total += (bits * np.uint64(0x0101010101010101)) >> np.uint64(56)
    return int(np.int64(total))


def match(
    queries: Array,
    descriptors: Array,
    labels: Array,
    near: tuple[Array, Array, float] | None = None,
) -> tuple[Array, Array]:
    """Indices of matching queries and descriptors, each query and each label at most once.

    Descriptors with one label are views of one landmark. `near` gives pixels for both sides and
    a radius that a match must lie within.
    """
    work.count("guided_pair" if near else "descriptor_pair", len(queries) * len(descriptors))
    query_pixels, train_pixels, radius = near or (np.zeros((0, 2)), np.zeros((0, 2)), 0.0)
    best, distances = _nearest(
        _Features(as_words(queries), np.ascontiguousarray(query_pixels)),
        _Features(as_words(descriptors), np.ascontiguousarray(train_pixels)),
        labels.astype(np.int64),
        float(radius),
    )
    found = np.flatnonzero(best >= 0)
    found = found[np.argsort(distances[found], kind="stable")]
    found = found[np.unique(labels[best[found]], return_index=True)[1]]
    return found, best[found]


@kernel
def _nearest(
    query: _Features, train: _Features, labels: Array, radius: float
) -> tuple[Array, Array]:
    """Each query's nearest descriptor (-1 if it fails the ratio test) and Hamming distance."""
    (queries, query_pixels), (words, train_pixels) = query, train
    best, distances = np.empty(len(queries), np.int64), np.empty(len(queries), np.int64)
    for i in range(len(queries)):
        first, second, found = 256, 256, -1
        for j in range(len(words)):
            if radius > 0 and (
                abs(query_pixels[i, 0] - train_pixels[j, 0]) > radius
                or abs(query_pixels[i, 1] - train_pixels[j, 1]) > radius
            ):
                continue
            distance = hamming(queries, i, words, j)
            if distance >= second:
                continue
            other = found < 0 or labels[j] != labels[found]
            if distance < first:
                second = first if other else second
                first, found = distance, j
            elif other:
                second = distance
        distinct = first <= MAX_DISTANCE_BITS and first < _RATIO * second
        best[i], distances[i] = found if distinct else -1, first
    return best, distances
