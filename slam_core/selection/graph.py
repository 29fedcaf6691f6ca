"""The weighted graph between keyframes."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from types import MappingProxyType

import numpy as np

from slam_core.arrays import Array
from slam_core.selection.rows import Rows


class Graph:
    """Symmetric positive weights between keyframes, whose ids rise with time.

    Selectors read `neighbours`, `weight` and `times`. The rest gives compiled code the same graph
    as flat arrays, in which a keyframe is known by its slot: a small number that it keeps for good.
    """

    def __init__(self) -> None:
        self._weights: dict[int, dict[int, float]] = {}
        self._times_s: dict[int, float] = {}
        self._slots: dict[int, int] = {}
        self._ids: list[int] = []
        self._stale: set[int] = set()
        self._rows = _empty_rows(0, 0)
        self._used = 0

    def set_weights(
        self, keyframe: int, neighbours: Sequence[int], weights: Sequence[float]
    ) -> None:
        """Set the given pairs in both directions; zero removes a pair. Other pairs stay."""
        keyframe = int(keyframe)
        row = self._row(keyframe)
        for other, weight in zip(map(int, neighbours), map(float, weights), strict=True):
            if other == keyframe or row.get(other, 0.0) == weight:
                continue
            if weight == 0:
                del row[other], self._weights[other][keyframe]
            elif 0 < weight < float("inf"):
                row[other] = self._row(other)[keyframe] = weight
            else:
                raise ValueError(f"the weight between {keyframe} and {other} is {weight}")
            self._stale.add(other)
            self._stale.add(keyframe)

    def set_time(self, keyframe: int, time_s: float) -> None:
        self._times_s[int(keyframe)] = float(time_s)

    def remove(self, keyframe: int) -> None:
        others = list(self.neighbours(keyframe))
        self.set_weights(keyframe, others, [0.0] * len(others))
        self._times_s.pop(keyframe, None)

    def neighbours(self, keyframe: int) -> Mapping[int, float]:
        """A read-only view of the keyframe's weights, by neighbour."""
        return MappingProxyType(self._weights.get(keyframe, {}))

    def weight(self, first: int, second: int) -> float:
        return self._weights.get(first, {}).get(second, 0.0)

    def times(self, keyframes: Sequence[int]) -> list[float]:
        """Their times in seconds or, unless all of these are known, their ids."""
        try:
            return [self._times_s[keyframe] for keyframe in keyframes]
        except KeyError:
            return [float(keyframe) for keyframe in keyframes]

    def slots(self, keyframes: Collection[int]) -> Array:
        try:
            return np.fromiter(map(self._slots.__getitem__, keyframes), np.int64, len(keyframes))
        except KeyError:
            for keyframe in keyframes:
                self._row(int(keyframe))
            return self.slots(keyframes)

    def ids(self, slots: Iterable[int]) -> list[int]:
        return [self._ids[slot] for slot in slots]

    def rows(self) -> Rows:
        """The graph as arrays, valid until it changes or `slots` meets a new keyframe.

        Changed rows are written at the end of the arrays, which are packed afresh when full, so
        the cost follows what changed and not the size of the graph.
        """
        needed = sum(len(self._weights[keyframe]) for keyframe in self._stale)
        room = len(self._rows.slots) - self._used
        if needed > room or len(self._ids) > len(self._rows.starts):
            self._repack(needed)
        starts, ends, slots, weights = self._rows
        for keyframe in self._stale:
            row, slot, start = self._weights[keyframe], self._slots[keyframe], self._used
            self._used += len(row)
            starts[slot], ends[slot] = start, self._used
            slots[start : self._used] = self.slots(row)
            weights[start : self._used] = np.fromiter(row.values(), np.float64, len(row))
        self._stale.clear()
        return Rows(starts[: len(self._ids)], ends[: len(self._ids)], slots, weights)

    def _repack(self, extra: int) -> None:
        old = self._rows
        counts = old.ends - old.starts
        ends = np.cumsum(counts)
        self._used = int(counts.sum())
        source = np.repeat(old.starts - (ends - counts), counts) + np.arange(self._used)
        new = _empty_rows(max(2 * len(self._ids), len(counts)), 2 * (self._used + extra))
        new.starts[: len(counts)], new.ends[: len(counts)] = ends - counts, ends
        new.slots[: self._used], new.weights[: self._used] = old.slots[source], old.weights[source]
        self._rows = new

    def _row(self, keyframe: int) -> dict[int, float]:
        if keyframe not in self._weights:
            self._weights[keyframe] = {}
            self._slots[keyframe] = len(self._ids)
            self._ids.append(keyframe)
        return self._weights[keyframe]


def _empty_rows(keyframes: int, entries: int) -> Rows:
    starts, ends = np.zeros(keyframes, np.int64), np.zeros(keyframes, np.int64)
    return Rows(starts, ends, np.zeros(entries, np.int64), np.zeros(entries))
