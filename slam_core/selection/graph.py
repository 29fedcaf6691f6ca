"""The weighted graph between keyframes."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from operator import indexOf
from types import MappingProxyType

import numpy as np

from slam_core.arrays import Array, grown
from slam_core.selection.rows import Rows

_SPARE_SLOTS = 256


class Graph:
    """Symmetric positive weights between keyframes, whose ids rise with time.

    Selectors read `neighbours`, `weight` and `times`. The rest gives compiled code the same graph
    as flat arrays, in which a keyframe is known by its slot: a small number that it keeps until
    `numbering` changes. That happens when removed keyframes come to hold most of the slots.
    """

    def __init__(self) -> None:
        self._weights: dict[int, dict[int, float]] = {}
        self._times_s: dict[int, float] = {}
        self._renumber()

    def _renumber(self) -> None:
        self.numbering = object()
        self._ids = list(self._weights)
        self._slots = {keyframe: slot for slot, keyframe in enumerate(self._ids)}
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
        if (slot := self._slots.pop(keyframe)) < len(self._ends):
            self._ends[slot] = self._starts[slot]
        del self._weights[keyframe]
        self._intact.pop(keyframe, None)
        self._room.pop(keyframe, None)
        if len(self._ids) > 2 * len(self._slots) + _SPARE_SLOTS:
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

        A row is rewritten from its first change on. Changes concern the newest keyframes, which
        stand last, so the cost follows what changed and not the size of the graph.
        """
        count = len(self._ids)
        self._starts, self._ends = grown(self._starts, count), grown(self._ends, count)
        for keyframe, intact in self._intact.items():
            row, slot = self._weights[keyframe], self._slots[keyframe]
            if len(row) > self._room.get(keyframe, 0):
                self._room[keyframe], self._starts[slot], intact = 3 * len(row) // 2, self._used, 0
                self._used += self._room[keyframe]
                self._others = grown(self._others, self._used)
                self._values = grown(self._values, self._used)
            end, changed = int(self._starts[slot]) + len(row), len(row) - intact
            self._ends[slot], tail = end, slice(end - changed, end)
            others = map(self._slots.__getitem__, reversed(row))
            self._others[tail] = np.fromiter(others, np.int64, changed)[::-1]
            self._values[tail] = np.fromiter(reversed(row.values()), np.float64, changed)[::-1]
        self._intact.clear()
        return Rows(self._starts[:count], self._ends[:count], self._others, self._values)

    def _note_change(self, keyframe: int, other: int) -> None:
        """Call before the entry for `other` in the keyframe's row changes."""
        row = self._row(keyframe)
        intact = self._intact.setdefault(keyframe, len(row))
        if intact and other in row:
            self._intact[keyframe] = min(intact, len(row) - 1 - indexOf(reversed(row), other))

    def _row(self, keyframe: int) -> dict[int, float]:
        if keyframe not in self._weights:
            self._weights[keyframe] = {}
            self._slots[keyframe] = len(self._ids)
            self._ids.append(keyframe)
        return self._weights[keyframe]
