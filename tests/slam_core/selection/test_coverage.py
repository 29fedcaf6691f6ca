import numpy as np
import pytest

from slam_core.selection import Graph, make_selector


def summed_variance(weights, held):
    """Straight from the definition: the trace of the inverse of the grounded Laplacian."""
    adjacency = np.diag(weights, 1) + np.diag(weights, -1)
    free = np.setdiff1d(np.arange(len(adjacency)), held)
    laplacian = np.diag(adjacency.sum(axis=1)) - adjacency
    return np.trace(np.linalg.inv(laplacian[np.ix_(free, free)]))


@pytest.mark.parametrize("on_edge", [[0], [7], [0, 19], [3, 4, 15]])
def test_each_pick_lowers_the_variance_of_the_whole_chain_most(on_edge):
    weights, graph = np.random.default_rng(0).uniform(20, 400, 19), Graph()
    for keyframe, weight in enumerate(weights):
        graph.set_weights(keyframe, [keyframe + 1], [weight])
    candidates, held = sorted(set(range(20)) - set(on_edge)), list(on_edge)
    for _ in range(3):
        held.append(
            min(set(candidates) - set(held), key=lambda k: summed_variance(weights, [*held, k]))
        )
    chosen = make_selector("coverage").select_global(graph, on_edge, candidates, 3)
    assert chosen.selected == sorted(held[len(on_edge) :])
