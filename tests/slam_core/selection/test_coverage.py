import numpy as np
import pytest

from slam_core.selection import Graph, make_selector
from slam_core.selection.methods.coverage import chain_steps


def summed_variance(weights, held):
    """Straight from the definition: the trace of the inverse of the grounded Laplacian."""
    adjacency = np.diag(weights, 1) + np.diag(weights, -1)
    free = np.setdiff1d(np.arange(len(adjacency)), held)
    laplacian = np.diag(adjacency.sum(axis=1)) - adjacency
    return np.trace(np.linalg.inv(laplacian[np.ix_(free, free)]))


@pytest.mark.parametrize("on_edge", [[0], [7], [0, 19], [3, 4, 15]])
def test_each_pick_lowers_the_variance_of_the_whole_chain_most(on_edge):
    random, graph = np.random.default_rng(0), Graph()
    for keyframe, weight in enumerate(random.uniform(20, 400, 19)):
        graph.set_weights(keyframe, [keyframe + 1, keyframe + 2], [weight, weight / 2])
    weights = 1 / chain_steps(graph, list(range(20)))
    candidates, held = sorted(set(range(20)) - set(on_edge)), list(on_edge)
    for _ in range(3):
        held.append(
            min(set(candidates) - set(held), key=lambda k: summed_variance(weights, [*held, k]))
        )
    chosen = make_selector("coverage").select_global(graph, on_edge, candidates, 3)
    assert chosen.selected == sorted(held[len(on_edge) :])


def graph_of_views(firsts, width=200):
    """Each keyframe sees `width` landmarks of a row, from its own first one on."""
    graph = Graph()
    for keyframe, first in enumerate(firsts):
        shared = np.maximum(width - (first - firsts[:keyframe]), 0)
        graph.set_weights(keyframe, range(keyframe), shared)
    return graph


def test_steps_that_lose_landmarks_count_for_more_than_those_that_keep_them():
    graph = graph_of_views(np.cumsum([0] * 20 + [50] * 20))
    steps = chain_steps(graph, list(range(40)))
    assert steps[5] == pytest.approx(0.05 / 200)
    assert steps[30] == pytest.approx((0.05 + np.log(301 / 201)) / 150)
    chosen = make_selector("coverage").select_global(graph, [0, 39], range(1, 39), 6).selected
    assert sum(each >= 19 for each in chosen) >= 4


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_short_chain_of_unconnected_keyframes_is_chosen_from(count):
    assert len(make_selector("coverage").select_global(Graph(), [], range(count), 1).selected) == 1
