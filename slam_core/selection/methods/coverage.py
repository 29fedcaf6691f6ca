"""This project's own selector: it cares about every keyframe, sent or not."""

from collections.abc import Collection
from itertools import pairwise

import numpy as np

from slam_core.arrays import Array
from slam_core.selection.graph import Graph
from slam_core.selection.methods.adaptslam import AdaptSlam
from slam_core.selection.selector import Selection, without


class Coverage(AdaptSlam):
    """Uploads thinner keyframes before it uploads fewer, and then those that leave the whole
    trajectory least uncertain. The local and fixed sets are the paper's.

    The trajectory is taken as a chain whose error grows by 1 / weight from one keyframe to the
    next, and is zero at each keyframe that the edge has.
    """

    least_detail = 0.25
    whole_backlog = takes_requests = True

    def select_global(
        self, graph: Graph, on_edge: Collection[int], candidates: Collection[int], budget: int
    ) -> Selection:
        chain = sorted({*on_edge, *candidates})
        steps = [1 / max(graph.weight(*pair), 1.0) for pair in pairwise(chain)]
        places = np.cumsum([0.0, *steps])
        held = np.isin(chain, list(on_edge))
        chosen = []
        for _ in range(min(budget, len(without(candidates, on_edge)))):
            best = _best_to_hold(places, held)
            held[best] = True
            chosen.append(chain[best])
        return Selection(sorted(chosen))


def _best_to_hold(places: Array, held: Array) -> int:
    """The keyframe that most lowers the summed variance of the chain."""
    index, count = np.arange(len(places)), len(places)
    if not held.any():
        return count // 2
    before = np.maximum.accumulate(np.where(held, index, -1))[~held]
    after = np.minimum.accumulate(np.where(held, index, count)[::-1])[::-1][~held]
    free = index[~held]
    gains = _variance(places, before, after)
    gains -= _variance(places, before, free) + _variance(places, free, after)
    return int(free[gains.argmax()])


def _variance(places: Array, before: Array, after: Array) -> Array:
    """The summed variance between two held keyframes; an index off the chain is an open end."""
    sums = np.cumsum(np.vstack([np.zeros(3), places[:, None] ** np.arange(3)]), axis=0)
    count, first, second = (sums[after] - sums[before + 1]).T
    start, end = places[before], places[np.minimum(after, len(places) - 1)]
    bridged = ((start + end) * first - second - start * end * count) / np.maximum(
        end - start, 1e-12
    )
    loose = np.where(before < 0, end * count - first, first - start * count)
    return np.where((before < 0) | (after == len(places)), loose, bridged)
