"""The covisibility graph: as dictionaries for selectors, and as flat arrays for kernels."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from operator import indexOf
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array, grown, kernel

_SPARE_VERTICES = 256


class Adjacency(NamedTuple):
    """Vertex i has the neighbours `vertices[starts[i]:ends[i]]`, and `weights` in that order."""

    starts: Array
    ends: Array
    vertices: Array
    weights: Array


@kernel
def positions(rows: Adjacency, members: Array) -> Array:
    """For every vertex its index in `members`, or -1."""
    index = np.empty(len(rows.starts), np.int64)
    for vertex in range(len(index)):
        index[vertex] = -1
    for place in range(len(members)):
        index[members[place]] = place
    return index


@kernel
def weight_sums(rows: Adjacency, sources: Array, targets: Array) -> Array:
    """The sum of each target's weights to the sources."""
    index = positions(rows, targets)
    total = np.zeros(len(targets))
    for source in sources:
        for entry in range(rows.starts[source], rows.ends[source]):
            if index[rows.vertices[entry]] >= 0:
                total[index[rows.vertices[entry]]] += rows.weights[entry]
    return total


@kernel
def reachable(rows: Adjacency, base: Array, candidates: Array, enough: int) -> Array:
    """The candidates joined to `base` through candidates, nearest first, and at most `enough`."""
    waiting, in_base = positions(rows, candidates), positions(rows, base)
    found = np.empty(len(candidates), np.int64)
    count = 0
    # Start from the smaller side, so that neither a large map nor a long backlog is read whole.
    from_base = len(base) < len(candidates)
    for vertex in base if from_base else candidates:
        for entry in range(rows.starts[vertex], rows.ends[vertex]):
            other = rows.vertices[entry]
            inside, outside = (vertex, other) if from_base else (other, vertex)
            if in_base[inside] >= 0 and waiting[outside] >= 0:
                waiting[outside], found[count] = -1, outside
                count += 1
    visited = 0
    while visited < count < enough:
        for entry in range(rows.starts[found[visited]], rows.ends[found[visited]]):
            if waiting[rows.vertices[entry]] >= 0:
                waiting[rows.vertices[entry]], found[count] = -1, rows.vertices[entry]
                count += 1
        visited += 1
    return found[: min(count, enough)]


@kernel
def pairs(rows: Adjacency, sources: Array, targets: Array) -> tuple[Array, Array, Array]:
    """The weights from sources to targets in compressed rows: weights, columns and row starts."""
    index = positions(rows, targets)
    most = 0
    for source in sources:
        most += rows.ends[source] - rows.starts[source]
    weights, columns = np.empty(most), np.empty(most, np.int64)
    starts = np.zeros(len(sources) + 1, np.int64)
    count = 0
    for place in range(len(sources)):
        for entry in range(rows.starts[sources[place]], rows.ends[sources[place]]):
            if index[rows.vertices[entry]] >= 0:
                weights[count], columns[count] = rows.weights[entry], index[rows.vertices[entry]]
                count += 1
        starts[place + 1] = count
    return weights[:count], columns[:count], starts


def weight_block(rows: Adjacency, sources: Array, targets: Array) -> Array:
    """The weights from sources to targets as a dense matrix."""
    weights, columns, starts = pairs(rows, sources, targets)
    block = np.zeros((len(sources), len(targets)))
    block[np.repeat(np.arange(len(sources)), np.diff(starts)), columns] = weights
    return block


class Graph:
    """Symmetric positive weights between keyframes, whose ids rise with time.

    Selectors read `neighbours`, `weight` and `times`. The rest gives compiled code the same graph
    as flat arrays, in which a keyframe is known by its vertex: an index that it keeps until
    `numbering` changes. That happens when most vertices are those of removed keyframes.
    """

    def __init__(self) -> None:
        self._weights: dict[int, dict[int, float]] = {}
        self._times_s: dict[int, float] = {}
        self._renumber()

    def _renumber(self) -> None:
        self.numbering = object()
        self._ids = list(self._weights)
        self._vertices = {keyframe: vertex for vertex, keyframe in enumerate(self._ids)}
        self._intact = dict.fromkeys(self._ids, 0)  # of each changed row: its unchanged head
        self._room: dict[int, int] = {}  # of each row in the arrays; one that outgrows it moves
        self._starts: Array = np.zeros(0, np.int64)
        self._ends: Array = np.zeros(0, np.int64)
        self._others: Array = np.zeros(0, np.int64)
        self._values: Array = np.zeros(0)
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
            if not 0 <= weight < float("inf"):
                raise ValueError(f"the weight between {keyframe} and {other} is {weight}")
            self._intact[keyframe] = 0
            self._note_change(other, keyframe)
            if weight == 0:
                del row[other], self._weights[other][keyframe]
            else:
                row[other] = self._weights[other][keyframe] = weight

    def set_time(self, keyframe: int, time_s: float) -> None:
        self._times_s[int(keyframe)] = float(time_s)

    def remove(self, keyframe: int) -> None:
        others = list(self.neighbours(keyframe))
        self.set_weights(keyframe, others, [0.0] * len(others))
        self._times_s.pop(keyframe, None)
        if (vertex := self._vertices.pop(keyframe)) < len(self._ends):
            self._ends[vertex] = self._starts[vertex]
        del self._weights[keyframe]
        self._intact.pop(keyframe, None)
        self._room.pop(keyframe, None)
        if len(self._ids) > 2 * len(self._vertices) + _SPARE_VERTICES:
            self._renumber()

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

    def vertices(self, keyframes: Collection[int]) -> Array:
        try:
            return np.fromiter(map(self._vertices.__getitem__, keyframes), np.int64, len(keyframes))
        except KeyError:
            for keyframe in keyframes:
                self._row(int(keyframe))
            return self.vertices(keyframes)

    def ids(self, vertices: Iterable[int]) -> list[int]:
        return [self._ids[vertex] for vertex in vertices]

    def adjacency(self) -> Adjacency:
        """The graph as arrays, valid until it changes or `vertices` meets a new keyframe.

        A row is rewritten from its first change on. Changes concern the newest keyframes, which
        stand last, so the cost follows what changed and not the size of the graph.
        """
        count = len(self._ids)
        self._starts, self._ends = grown(self._starts, count), grown(self._ends, count)
        for keyframe, intact in self._intact.items():
            row, vertex = self._weights[keyframe], self._vertices[keyframe]
            if len(row) > self._room.get(keyframe, 0):
                self._room[keyframe] = 3 * len(row) // 2
                self._starts[vertex], intact = self._used, 0
                self._used += self._room[keyframe]
                self._others = grown(self._others, self._used)
                self._values = grown(self._values, self._used)
            end, changed = int(self._starts[vertex]) + len(row), len(row) - intact
            self._ends[vertex], tail = end, slice(end - changed, end)
            others = map(self._vertices.__getitem__, reversed(row))
            self._others[tail] = np.fromiter(others, np.int64, changed)[::-1]
            self._values[tail] = np.fromiter(reversed(row.values()), np.float64, changed)[::-1]
        self._intact.clear()
        return Adjacency(self._starts[:count], self._ends[:count], self._others, self._values)

    def _note_change(self, keyframe: int, other: int) -> None:
        """Call before the entry for `other` in the keyframe's row changes."""
        row = self._row(keyframe)
        intact = self._intact.setdefault(keyframe, len(row))
        if intact and other in row:
            self._intact[keyframe] = min(intact, len(row) - 1 - indexOf(reversed(row), other))

    def _row(self, keyframe: int) -> dict[int, float]:
        if keyframe not in self._weights:
            self._weights[keyframe] = {}
            self._vertices[keyframe] = len(self._ids)
            self._ids.append(keyframe)
        return self._weights[keyframe]
