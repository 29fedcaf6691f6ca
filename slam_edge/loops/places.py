"""Place recognition without a vocabulary: descriptors are hashed by their own bits as they come.

Two views of one corner differ in a tenth or so of their bits, so they very likely agree on at
least one of the sixteen 16-bit pieces of a descriptor. Each piece has a hash table.
"""

from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array, grown, kernel
from slam_core.map import DESCRIPTOR_BYTES
from slam_core.matching import as_words, hamming
from slam_core.work import count
from slam_edge.mapping.global_map import GlobalMap

_TABLES = DESCRIPTOR_BYTES // 2
_MAX_DISTANCE_BITS = 45
_VIEWS_AN_ENTRY = 5
_MAX_VIEWS = 40  # of one landmark that are indexed, however many devices pass it
_MAX_SCANNED = 60  # entries of one bucket; this bounds a query however large the map grows


class _Tables(NamedTuple):
    """A linked list of entries for each value of each piece."""

    heads: Array  # (tables, values) the latest entry
    earlier: Array  # (entries, tables) the next in the list


class _Entries(NamedTuple):
    words: Array
    keyframes: Array


class _Queries(NamedTuple):
    words: Array
    pieces: Array


class PlaceIndex:
    """Descriptors, each with the keyframe that it came from."""

    def __init__(self) -> None:
        self._count = 0
        self._descriptors = np.zeros((0, DESCRIPTOR_BYTES), dtype=np.uint8)
        self._keyframes = np.zeros(0, dtype=np.int32)
        self._heads = np.full((_TABLES, 1 << 16), -1, dtype=np.int32)
        self._earlier = np.zeros((0, _TABLES), dtype=np.int32)
        self._views = np.zeros(0, dtype=np.int32)  # of each landmark, so far

    def remember(self, slam_map: GlobalMap, keyframe: int) -> None:
        """Index a keyframe's descriptors, but only every few views of each landmark."""
        seen = slam_map.described_in(keyframe)
        self._views = grown(self._views, slam_map.landmark_count)
        views = self._views[slam_map.observed[seen]]
        due = (views % _VIEWS_AN_ENTRY == 0) & (views < _MAX_VIEWS)
        self._views[slam_map.observed[seen]] += 1
        self.add(keyframe, slam_map.descriptors[seen[due]])

    def add(self, keyframe: int, descriptors: Array) -> None:
        begin, end = self._count, self._count + len(descriptors)
        self._descriptors = grown(self._descriptors, end)
        self._keyframes = grown(self._keyframes, end)
        self._earlier = grown(self._earlier, end)
        self._descriptors[begin:end], self._keyframes[begin:end] = descriptors, keyframe
        _link(self._descriptors.view(np.uint16), begin, end, _Tables(self._heads, self._earlier))
        self._count = end

    def votes(self, descriptors: Array, eligible: Array) -> Array:
        """For each keyframe, how many descriptors find their best eligible match in it."""
        count("place_query", len(descriptors))
        votes = np.zeros(len(eligible), dtype=np.int64)
        queries = _Queries(as_words(descriptors), np.ascontiguousarray(descriptors).view(np.uint16))
        entries = _Entries(as_words(self._descriptors), self._keyframes)
        _vote(queries, entries, _Tables(self._heads, self._earlier), eligible, votes)
        return votes


@kernel
def _link(pieces: Array, begin: int, end: int, tables: _Tables) -> None:
    heads, earlier = tables
    for entry in range(begin, end):
        for table in range(_TABLES):
            earlier[entry, table] = heads[table, pieces[entry, table]]
            heads[table, pieces[entry, table]] = entry


@kernel
def _vote(
    sought: _Queries, entries: _Entries, tables: _Tables, eligible: Array, votes: Array
) -> None:
    (queries, pieces), (words, keyframes), (heads, earlier) = sought, entries, tables
    for query in range(len(queries)):
        nearest, winner = _MAX_DISTANCE_BITS + 1, -1
        for table in range(_TABLES):
            entry = np.int64(heads[table, pieces[query, table]])
            for _ in range(_MAX_SCANNED):
                if entry < 0:
                    break
                if eligible[keyframes[entry]]:
                    distance = hamming(queries, query, words, entry)
                    if distance < nearest:
                        nearest, winner = distance, keyframes[entry]
                entry = np.int64(earlier[entry, table])
        if winner >= 0:
            votes[winner] += 1
