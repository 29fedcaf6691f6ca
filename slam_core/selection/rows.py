"""The graph as flat arrays, and the walks over it that selectors share."""

from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array, kernel


class Rows(NamedTuple):
    """Slot i has the neighbours `slots[starts[i]:ends[i]]`, with the weights at the same places."""

    starts: Array
    ends: Array
    slots: Array
    weights: Array


@kernel
def positions(rows: Rows, members: Array) -> Array:
    """For every slot its index in `members`, or -1."""
    index = np.empty(len(rows.starts), np.int64)
    for slot in range(len(index)):
        index[slot] = -1
    for place in range(len(members)):
        index[members[place]] = place
    return index


@kernel
def touching(rows: Rows, sources: Array, targets: Array) -> Array:
    """The sum of each target's weights to the sources."""
    index = positions(rows, targets)
    total = np.zeros(len(targets))
    for source in sources:
        for entry in range(rows.starts[source], rows.ends[source]):
            if index[rows.slots[entry]] >= 0:
                total[index[rows.slots[entry]]] += rows.weights[entry]
    return total


@kernel
def reachable(rows: Rows, base: Array, candidates: Array, enough: int) -> Array:
    """The candidates joined to `base` through candidates, nearest first, and at most `enough`."""
    waiting, in_base = positions(rows, candidates), positions(rows, base)
    found = np.empty(len(candidates), np.int64)
    count = 0
    # Start from the smaller side, so that neither a large map nor a long backlog is read whole.
    from_base = len(base) < len(candidates)
    for slot in base if from_base else candidates:
        for entry in range(rows.starts[slot], rows.ends[slot]):
            other = rows.slots[entry]
            inside, outside = (slot, other) if from_base else (other, slot)
            if in_base[inside] >= 0 and waiting[outside] >= 0:
                waiting[outside], found[count] = -1, outside
                count += 1
    visited = 0
    while visited < count < enough:
        for entry in range(rows.starts[found[visited]], rows.ends[found[visited]]):
            if waiting[rows.slots[entry]] >= 0:
                waiting[rows.slots[entry]], found[count] = -1, rows.slots[entry]
                count += 1
        visited += 1
    return found[: min(count, enough)]


@kernel
def pairs(rows: Rows, sources: Array, targets: Array) -> tuple[Array, Array, Array]:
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
            if index[rows.slots[entry]] >= 0:
                weights[count], columns[count] = rows.weights[entry], index[rows.slots[entry]]
                count += 1
        starts[place + 1] = count
    return weights[:count], columns[:count], starts


def weight_block(rows: Rows, sources: Array, targets: Array) -> Array:
    """The weights from sources to targets as a dense matrix."""
    weights, columns, starts = pairs(rows, sources, targets)
    block = np.zeros((len(sources), len(targets)))
    block[np.repeat(np.arange(len(sources)), np.diff(starts)), columns] = weights
    return block
