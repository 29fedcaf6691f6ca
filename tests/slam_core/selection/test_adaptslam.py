from itertools import combinations

import numpy as np
import pytest
from scipy import sparse

from slam_core.selection import Graph, make_selector
from slam_core.selection.graph import weight_block
from slam_core.selection.methods import brute_force
from slam_core.selection.search import cached_inverse, laplacian, top_h
from slam_core.selection.search.laplacian import log_det


@pytest.mark.parametrize("seed", range(25))
def test_local_and_fixed_sets_are_those_of_the_definitions(seed, by_definition):
    graph = by_definition.random_graph(seed, 26, density=0.1 + seed / 40)
    candidates, on_edge = range(12, 25), range(12)
    result = make_selector("adaptslam").select_local(graph, 25, candidates, on_edge, 6, 3)
    assert result.selected == by_definition.top_h(graph, [25], candidates, 6)

    free, fixed = [25, *result.selected], []
    for _ in range(3):
        rest = set(on_edge) - set(fixed)
        fixed.append(max(rest, key=lambda k: by_definition.score(graph, free, [*fixed, k])))
    expected = by_definition.score(graph, free, fixed)
    assert log_det(graph, free, result.fixed) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("kept_rank", [0, 1000])
@pytest.mark.parametrize("seed", range(6))
def test_one_selector_stays_exact_while_the_map_changes(
    seed, kept_rank, by_definition, monkeypatch
):
    monkeypatch.setattr(top_h, "KEPT_RANK", kept_rank)
    random, graph, selector = np.random.default_rng(seed), Graph(), make_selector("adaptslam")
    on_edge = {0}
    for newest in range(1, 36):
        for keyframe in range(max(newest - 2, 1), newest + 1):
            others = {0, *range(max(keyframe - 3, 0), keyframe), int(random.integers(keyframe))}
            graph.set_weights(keyframe, list(others), random.uniform(1, 99, len(others)))
        if newest == 20:
            on_edge = {0, *list(on_edge)[::2]}
        if newest % 4 == 0:
            candidates = set(range(newest + 1)) - on_edge
            selected = selector.select_global(graph, on_edge, candidates, 3).selected
            assert selected == by_definition.top_h(graph, on_edge, candidates, 3)
            on_edge.update(selected)


@pytest.mark.parametrize("seed", range(6))
def test_candidates_scattered_through_a_large_map_are_those_of_the_definition(
    seed, by_definition, monkeypatch
):
    monkeypatch.setattr(cached_inverse, "LARGEST_UPDATE", 8)
    monkeypatch.setattr(laplacian, "_LEAST_BLOCK", 3)
    random, graph = np.random.default_rng(seed), Graph()
    for keyframe in range(1, 70):
        others = [*range(max(keyframe - 4, 0), keyframe), *[keyframe - 40] * (keyframe > 55)]
        graph.set_weights(keyframe, others, random.uniform(1, 99, len(others)))
    candidates = set(random.choice(range(1, 70), 14, replace=False).tolist())
    on_edge = set(range(70)) - candidates
    selected = make_selector("adaptslam").select_global(graph, on_edge, candidates, 5).selected
    assert selected == by_definition.top_h(graph, on_edge, candidates, 5)


@pytest.mark.parametrize("density", [0.0, 0.02, 0.5])
@pytest.mark.parametrize("size", [1, 33, 150])
def test_the_inverse_along_a_band_is_the_inverse(size, density):
    random = np.random.default_rng(size)
    weights = np.triu(random.uniform(1, 99, (size, size)) * (random.random((size, size)) < density))
    matrix = np.diag((weights + weights.T).sum(axis=1) + 1) - weights - weights.T
    order, inverse = laplacian.invert_along_band(sparse.csr_array(matrix))
    assert inverse == pytest.approx(np.linalg.inv(matrix)[np.ix_(order, order)], abs=1e-12)


def test_the_kept_inverse_is_updated_until_a_revisit_needs_a_dropped_keyframe(monkeypatch):
    monkeypatch.setattr(cached_inverse, "RECENT", 8)
    monkeypatch.setattr(cached_inverse, "SPARE", 2)
    random, graph, kept = np.random.default_rng(1), Graph(), cached_inverse.CachedInverse()

    def check(size, needed):
        members = graph.vertices(range(size))
        weights = weight_block(graph.adjacency(), members, members)
        inverse = np.zeros((size, size))
        inverse[1:, 1:] = np.linalg.inv((np.diag(weights.sum(axis=1)) - weights)[1:, 1:])
        block = kept.block(graph.adjacency(), members, graph.vertices(needed))
        assert block == pytest.approx(inverse[np.ix_(needed, needed)], abs=1e-10)

    for newest in range(1, 60):
        for keyframe in range(max(newest - 1, 1), newest + 1):
            others = range(max(keyframe - 3, 0), keyframe)
            graph.set_weights(keyframe, others, random.uniform(1, 500, len(others)))
        check(newest + 1, list(range(max(newest - 3, 0), newest + 1)))
    check(58, [55, 57])
    assert kept.factorisations == 1
    graph.set_weights(57, [5], [40.0])
    check(58, [0, 5, 57])
    assert kept.factorisations == 2


def test_a_candidate_that_joins_two_pieces_of_the_edge_map_comes_first(graph_of):
    graph = graph_of((0, 1, 50), (4, 5, 50), (1, 2, 9000), (1, 3, 1), (3, 4, 1), (5, 6, 500))
    selector = make_selector("adaptslam")
    assert selector.select_global(graph, [0, 1, 4, 5], [2, 3, 6], 1).selected == [3]
    assert selector.select_global(graph, [0, 1, 4, 5], [2, 3, 6], 2).selected == [2, 3]
    assert selector.select_global(graph, [0, 1, 4, 5], [6, 7, 2], 1).selected == [2]
    assert selector.select_global(graph, [0, 1, 3, 4, 5], [2, 6], 1).selected == [2]


@pytest.mark.parametrize("name", ["adaptslam", "brute-force"])
def test_an_empty_edge_gets_the_best_connected_start(name, graph_of):
    graph = graph_of((1, 2, 5), (2, 3, 90), (3, 4, 80), (5, 6, 900))
    expected = {1: 1, 2: 2, 3: 3, 4: 4, 9: 4}
    chosen = {
        b: make_selector(name).select_global(graph, [], range(7), b).selected for b in expected
    }
    assert {budget: len(selected) for budget, selected in chosen.items()} == expected
    assert (chosen[2], chosen[3], chosen[9]) == ([5, 6], [2, 3, 4], [1, 2, 3, 4])


def test_a_budget_for_the_whole_backlog_factorises_nothing(graph_of, monkeypatch):
    monkeypatch.delattr(cached_inverse.CachedInverse, "block")
    graph = graph_of((0, 1, 5), (1, 2, 5), (2, 3, 5), (4, 5, 5))
    assert make_selector("adaptslam").select_global(graph, [0, 1], range(2, 6), 2).selected == [
        2,
        3,
    ]


@pytest.mark.parametrize("name", ["adaptslam", "brute-force"])
def test_a_lone_free_keyframe_is_still_held_by_its_strongest_neighbours(name, graph_of):
    graph = graph_of((0, 4, 10), (1, 4, 30), (2, 4, 20))
    assert make_selector(name).select_local(graph, 4, [], range(4), 10, 2).fixed == [1, 2]


@pytest.mark.parametrize("seed", range(10))
def test_brute_force_finds_the_best_sets(seed, by_definition):
    graph, score = by_definition.random_graph(seed, 16, 0.35), by_definition.score
    graph.set_weights(0, range(1, 7), [2.0] * 6)
    graph.set_weights(15, [6, 13, 14], [3.0, 3.0, 4.0])
    graph.set_weights(12, [13], [5.0])
    selector = make_selector("brute-force")
    for base in ([], [15], list(range(7))):
        result = selector.select_global(graph, base, range(7, 15), 3)
        best = max(score(graph, [*base, *chosen]) for chosen in combinations(range(7, 15), 3))
        assert score(graph, [*base, *result.selected]) == pytest.approx(best)
        assert not result.narrowed
    result = selector.select_local(graph, 15, range(7, 15), range(7), 3, 2)
    free = [15, *result.selected]
    best = max(score(graph, free, fixed) for fixed in combinations(range(7), 2))
    assert score(graph, free, result.fixed) == pytest.approx(best)


@pytest.mark.parametrize("seed", range(5))
def test_narrowed_brute_force_says_so_and_never_trails_top_h(seed, by_definition, monkeypatch):
    monkeypatch.setattr(brute_force, "MOST_SETS", 50)
    graph = by_definition.random_graph(seed, 40, 0.2)
    narrow, ours = (
        make_selector(name).select_global(graph, [39], range(39), 6)
        for name in ("brute-force", "adaptslam")
    )
    assert narrow.narrowed
    assert log_det(graph, [39, *narrow.selected]) >= log_det(graph, [39, *ours.selected]) - 1e-9


@pytest.mark.parametrize("bridge", [0.0, 0.001, 300.0])
def test_rounding_does_not_build_up_even_if_the_map_is_in_pieces(bridge):
    random, graph, kept = np.random.default_rng(2), Graph(), cached_inverse.CachedInverse()
    graph.set_weights(1, [0, 2], [50.0, bridge])
    for newest in range(3, 150):
        for keyframe in range(max(newest - 5, 3), newest + 1):
            others = range(max(keyframe - 20, 2), keyframe)
            graph.set_weights(keyframe, others, random.uniform(1, 500, len(others)))
        members = graph.vertices(range(newest + 1))
        block = kept.block(graph.adjacency(), members, members[-20:])
    fresh = cached_inverse.CachedInverse().block(graph.adjacency(), members, members[-20:])
    # Behind a weak bridge the entries are large, and the residual calls for new factorisations.
    assert (kept.factorisations > 1) == (0 < bridge < 1)
    # Only differences between entries, the effective resistances, decide a gain.
    assert block - block[0, 0] == pytest.approx(fresh - fresh[0, 0], abs=1e-8, rel=0)
