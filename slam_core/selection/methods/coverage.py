"""A selector that minimises the summed variance of all keyframes, uploaded or not."""

from collections.abc import Collection
from itertools import pairwise

import numpy as np

from slam_core.arrays import Array
from slam_core.selection.graph import Graph
from slam_core.selection.methods.adaptslam import AdaptSlam
from slam_core.selection.selector import Selection, without

_LEAST_LOSS = 0.05  # a step that loses no landmark still adds some error


class Coverage(AdaptSlam):
    """Thins keyframes before it drops any. The local and fixed sets are the paper's.

    The trajectory is taken as a chain whose error grows from one keyframe to the next, and is
    zero at each keyframe that the edge has.
    """

    least_detail = 0.25
    whole_backlog = takes_requests = True
    unripe_keyframes = 4  # thinning keeps the landmarks that last, which only later keyframes show

    def select_global(
        self, graph: Graph, on_edge: Collection[int], candidates: Collection[int], budget: int
    ) -> Selection:
        chain = sorted({*on_edge, *candidates})
        variances = np.cumsum([0.0, *chain_steps(graph, chain)])
        uploaded = np.isin(chain, list(on_edge))
        chosen = []
        for _ in range(min(budget, len(without(candidates, on_edge)))):
            best = _best_to_upload(variances, uploaded)
            uploaded[best] = True
            chosen.append(chain[best])
        return Selection(sorted(chosen))


def chain_steps(graph: Graph, chain: list[int]) -> Array:
    """How much the variance grows from each keyframe to the next.

    Drift comes from landmarks that are lost, so a step counts by the logarithm of the share that
    lasts through it, over its weight. That share shows in the weights that skip a keyframe.
    """
    weights = np.array([graph.weight(*pair) for pair in pairwise(chain)])
    skipping = np.array([graph.weight(*pair) for pair in zip(chain, chain[2:], strict=False)])
    beside, across = np.pad(weights, 1), np.pad(skipping, 1)[: len(weights) + 1]
    kept = (across[:-1] + across[1:] + 1) / (beside[:-2] + beside[2:] + 1)
    return (_LEAST_LOSS + np.maximum(-np.log(kept), 0.0)) / np.maximum(weights, 1.0)


def _best_to_upload(variances: Array, uploaded: Array) -> int:
    """The keyframe that most lowers the summed variance of the chain."""
    index, count = np.arange(len(variances)), len(variances)
    if not uploaded.any():
        return count // 2
    before = np.maximum.accumulate(np.where(uploaded, index, -1))[~uploaded]
    after = np.minimum.accumulate(np.where(uploaded, index, count)[::-1])[::-1][~uploaded]
    free = index[~uploaded]
    gains = _variance(variances, before, after)
    gains -= _variance(variances, before, free) + _variance(variances, free, after)
    return int(free[gains.argmax()])


def _variance(variances: Array, before: Array, after: Array) -> Array:
    """The summed variance between two uploaded keyframes; an index off the chain is an open end."""
    sums = np.cumsum(np.vstack([np.zeros(3), variances[:, None] ** np.arange(3)]), axis=0)
    count, first, second = (sums[after] - sums[before + 1]).T
    start, end = variances[before], variances[np.minimum(after, len(variances) - 1)]
    bridged = (start + end) * first - second - start * end * count
    bridged /= np.maximum(end - start, 1e-12)
    loose = np.where(before < 0, end * count - first, first - start * count)
    return np.where((before < 0) | (after == len(variances)), loose, bridged)
