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
    earlier: Array  # (tables, entries) the next in the list


class _Entries(NamedTuple):
    words: Array
    keyframes: Array


class Votes(NamedTuple):
    """Each descriptor that has a match votes for the keyframe of its best one."""

    counts: Array  # for each keyframe
    queries: Array  # the indices of those descriptors, the closest match first
    observations: Array  # their matches in the map


class _Queries(NamedTuple):
    words: Array
    pieces: Array


class PlaceIndex:
    """Descriptors, each with the observation and the keyframe that it came from."""

    def __init__(self) -> None:
        self._count = 0
        self._descriptors = np.zeros((0, DESCRIPTOR_BYTES), dtype=np.uint8)
        self._keyframes = np.zeros(0, dtype=np.int32)
        self._observations = np.zeros(0, dtype=np.int32)
        self._heads = np.full((_TABLES, 1 << 16), -1, dtype=np.int32)
        self._earlier = np.zeros((_TABLES, 0), dtype=np.int32)
        self._views = np.zeros(0, dtype=np.int32)  # of each landmark, so far

    def remember(self, slam_map: GlobalMap, keyframe: int) -> None:
        """Index a keyframe's descriptors, but only every few views of each landmark."""
        seen = slam_map.described_in(keyframe)
        self._views = grown(self._views, slam_map.landmark_count)
        views = self._views[slam_map.observed[seen]]
        due = (views % _VIEWS_AN_ENTRY == 0) & (views < _MAX_VIEWS)
        self._views[slam_map.observed[seen]] += 1
        self.add(keyframe, seen[due], slam_map.descriptors[seen[due]])

    def add(self, keyframe: int, seen: Array, descriptors: Array) -> None:
        begin, end = self._count, self._count + len(descriptors)
        self._descriptors = grown(self._descriptors, end)
        self._keyframes = grown(self._keyframes, end)
        self._observations = grown(self._observations, end)
        self._earlier = np.ascontiguousarray(grown(self._earlier.T, end).T)
        self._observations[begin:end] = seen
        self._descriptors[begin:end], self._keyframes[begin:end] = descriptors, keyframe
        _link(self._descriptors.view(np.uint16), begin, end, _Tables(self._heads, self._earlier))
        self._count = end

    def votes(self, descriptors: Array, eligible: Array) -> Votes:
        """Match descriptors with those of the eligible keyframes."""
        count("place_query", len(descriptors))
        queries = _Queries(as_words(descriptors), np.ascontiguousarray(descriptors).view(np.uint16))
        entries = _Entries(as_words(self._descriptors), self._keyframes)
        best, distances, scanned = _nearest(
            queries, entries, _Tables(self._heads, self._earlier), eligible
        )
        count("place_entry", scanned)
        matched = np.flatnonzero(best >= 0)
        matched = matched[np.argsort(distances[matched], kind="stable")]
        counts = np.bincount(self._keyframes[best[matched]], minlength=len(eligible))
        return Votes(counts, matched, self._observations[best[matched]])


@kernel
def _link(pieces: Array, begin: int, end: int, tables: _Tables) -> None:
    heads, earlier = tables
    for entry in range(begin, end):
        for table in range(_TABLES):
            earlier[table, entry] = heads[table, pieces[entry, table]]
            heads[table, pieces[entry, table]] = entry


@kernel
def _nearest(
    sought: _Queries, entries: _Entries, tables: _Tables, eligible: Array
) -> tuple[Array, Array, int]:
    """Each query's nearest eligible entry, or -1; its distance; and the number of entries compared.

    A table's lists advance together, a step a round, so that the processor can wait for many of
    their scattered entries at once.
    """
    (queries, pieces), (words, keyframes), (heads, earlier) = sought, entries, tables
    best, nearest = np.empty(len(queries), np.int64), np.empty(len(queries), np.int64)
    askers, cursors = np.empty(len(queries), np.uint32), np.empty(len(queries), np.int32)
    for query in range(len(queries)):
        best[query], nearest[query] = -1, _MAX_DISTANCE_BITS + 1
    distances, following = np.empty(len(queries), np.int32), np.empty(len(queries), np.int32)
    scanned = 0
    for table in range(_TABLES):
        active = 0
        for query in range(len(queries)):
            following[query] = heads[table, pieces[query, table]]
        for query in range(len(queries)):
            askers[active], cursors[active] = query, following[query]
            active += following[query] >= 0
        for _ in range(_MAX_SCANNED):
            before, active = active, 0
            scanned += before
            for i in range(before):
                entry = np.uint32(cursors[i])
                distances[i] = hamming(queries, askers[i], words, np.int64(entry))
                following[i] = earlier[table, entry]
            for i in range(before):
                entry, asker = np.uint32(cursors[i]), askers[i]
                if distances[i] < nearest[asker] and eligible[keyframes[entry]]:
                    best[asker], nearest[asker] = entry, distances[i]
                askers[active], cursors[active] = asker, following[i]
                active += following[i] >= 0
    return best, nearest, scanned
