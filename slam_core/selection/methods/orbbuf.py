"""The ORBBuf baseline: keep the chain of keyframes whose weakest link is strongest."""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array, kernel
from slam_core.selection.graph import Graph, pairs
from slam_core.selection.selector import Selector

# Among chains with the same weakest link, a link costs weight ** -STEEPNESS, which makes the next
# weakest links matter most.
STEEPNESS = 4


# In place of the weakest link's weight, while that is still sought.
_UNKNOWN = -1.0


class _Sequence(NamedTuple):
    """The keyframes that a chain may use, in order of time, with their weights as `pairs` gives."""

    weights: Array
    columns: Array
    starts: Array
    is_kept: Array


class OrbBuf(Selector):
    """The exact optimum of ORBBuf's objective, by dynamic programming.

    The chain is the kept and the chosen keyframes in order of time. Like ORBBuf's buffer it reaches
    to the newest candidate, chosen or not: otherwise it would fall ever further behind the camera.
    """

    def choose(
        self, graph: Graph, kept: list[int], candidates: list[int], budget: int
    ) -> list[int]:
        # Only kept keyframes next to a candidate have a link that the choice can change.
        after = {bisect_left(kept, candidate) for candidate in candidates} if kept else set()
        adjacent = {kept[i] for place in after for i in (place - 1, place) if 0 <= i < len(kept)}
        chain = sorted([*adjacent, *candidates])
        is_kept = np.array([keyframe in adjacent for keyframe in chain])
        vertices = graph.vertices(chain)
        sequence = _Sequence(*pairs(graph.adjacency(), vertices, vertices), is_kept)
        for with_gaps in (False, True):
            weakest = -_best_chain(sequence, budget, with_gaps=with_gaps, weakest=_UNKNOWN)[0]
            if weakest > -np.inf:
                break
        chosen = _best_chain(sequence, budget, with_gaps=with_gaps, weakest=weakest)[1]
        return [chain[place] for place in chosen]


@kernel
def _link_cost(weight: float, span: int, weakest: float) -> float:
    if weakest < 0:
        return -weight
    if weight < weakest:
        return np.inf
    if weight == 0:
        # Worse than any real link, and the squares share out the gaps that cannot be avoided.
        return float(span * span)
    return (max(weakest, 1.0) / max(weight, weakest, 1.0)) ** STEEPNESS / 2


@kernel
def _best_chain(
    sequence: _Sequence, budget: int, with_gaps: bool, weakest: float
) -> tuple[float, Array]:
    """The cheapest chain with `budget` candidates: its cost, and their places.

    The best chain that ends at i and holds n candidates costs

        C[i, n] = min over j of  C[j, n - s] (+) link(j, i),

    where s is 1 for a candidate and 0 for a kept keyframe, and j skips no kept one. While
    `weakest` is unknown, (+) is the maximum and a link costs minus its weight. Otherwise (+) is
    the sum, and no link may be weaker. Pairs without a weight are links only `with_gaps`.
    """
    weights, columns, starts, is_kept = sequence
    size, summed = len(is_kept), weakest >= 0
    nothing = 0.0 if summed else -np.inf
    # The extra last row is the newest candidate as the chain's end without being chosen.
    costs, previous = np.empty((size + 1, budget + 1)), np.empty((size + 1, budget + 1), np.int64)
    weight_to = np.zeros(size)
    last_kept = -1
    for row in range(size + 1):
        place = min(row, size - 1)
        step = 0 if row == size or is_kept[place] else 1
        for count in range(budget + 1):
            costs[row, count], previous[row, count] = np.inf, -1
        if last_kept < 0 and row < size:
            costs[row, step] = nothing
        first = max(last_kept, 0) if with_gaps else place
        for entry in range(starts[place], starts[place + 1]):
            weight_to[columns[entry]] = weights[entry]
            first = min(first, columns[entry])
        if step == 0 and last_kept == place - 1 and last_kept >= 0 and row < size:
            first = last_kept
        for before in range(max(first, last_kept), place):
            if before == place - 1 and is_kept[before] and is_kept[place]:
                link = nothing
            elif weight_to[before] > 0 or with_gaps:
                link = _link_cost(weight_to[before], place - before, weakest)
            else:
                continue
            for count in range(step, budget + 1):
                so_far = costs[before, count - step]
                cost = so_far + link if summed else max(so_far, link)
                if cost <= costs[row, count] and cost < np.inf:
                    costs[row, count], previous[row, count] = cost, before
        for entry in range(starts[place], starts[place + 1]):
            weight_to[columns[entry]] = 0.0
        if is_kept[place]:
            last_kept = place
    return _trace_back(costs, previous, is_kept)


@kernel
def _trace_back(costs: Array, previous: Array, is_kept: Array) -> tuple[float, Array]:
    """The cost and the candidates of the best whole chain, whose end is chosen or not."""
    size, count = len(is_kept), costs.shape[1] - 1
    row = size if costs[size, count] < costs[size - 1, count] else size - 1
    best, chosen = costs[row, count], np.zeros(count, np.int64)
    while row >= 0 and best < np.inf:
        before = previous[row, count]
        if row < size and not is_kept[row]:
            count -= 1
            chosen[count] = row
        row = before
    return best, chosen
