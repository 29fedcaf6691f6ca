from itertools import combinations, pairwise

import numpy as np
import pytest

from slam_core.selection import Graph, make_selector
from slam_core.selection.registry import BUILT_IN


@pytest.mark.parametrize("name", sorted(set(BUILT_IN) - {"full"}))
def test_every_selector_keeps_to_its_candidates_and_budgets(name, by_definition):
    random, selector = np.random.default_rng(0), make_selector(name)
    for seed in range(150):
        size, budget, fixed_budget = map(int, random.integers((1, 0, 0), (16, 8, 4)))
        graph = by_definition.random_graph(seed, size, random.choice([0.0, 0.15, 0.6]))
        on_edge = set(np.flatnonzero(random.random(size) < random.random() / 2).tolist())
        candidates = set(range(size)) - on_edge
        local = selector.select_local(graph, size - 1, candidates, on_edge, budget, fixed_budget)
        upload = selector.select_global(graph, on_edge, candidates, budget)
        for chosen, offered, most in [
            (local.selected, candidates - {size - 1}, budget),
            (local.fixed, on_edge - {size - 1}, fixed_budget),
            (upload.selected, candidates, budget),
        ]:
            assert chosen == sorted(offered.intersection(chosen))
            assert len(chosen) <= most
        if name not in ("adaptslam", "brute-force"):
            assert len(upload.selected) == min(budget, len(candidates))


def test_random_follows_its_seed():
    first, again, other = (
        make_selector("random", seed).select_global(Graph(), [], range(99), 9) for seed in (1, 1, 2)
    )
    assert first == again != other


def test_drop_oldest_keeps_the_newest_and_fixes_only_what_touches_them(graph_of):
    graph = graph_of((0, 8, 5), (1, 9, 5), (2, 7, 5), (3, 4, 5))
    result = make_selector("drop-oldest").select_local(graph, 9, range(4, 9), range(4), 2, 2)
    assert (result.selected, result.fixed) == ([7, 8], [1, 2])


def test_full_takes_every_covisible_keyframe_and_the_whole_backlog(graph_of):
    graph, full = (
        graph_of((0, 3, 5), (1, 5, 5), (3, 5, 5), (4, 5, 5), (2, 3, 5)),
        make_selector("full"),
    )
    result = full.select_local(graph, 5, [2, 3, 4], [0, 1], 1, 1)
    assert (result.selected, result.fixed) == ([3, 4], [0, 1])
    assert full.select_global(graph, [0], [3, 1, 2], 1).selected == [1, 2, 3]


@pytest.mark.parametrize(
    ("on_edge", "budget", "expected"),
    [
        ([], 5, [0, 5, 10, 15, 20]),
        ([0], 4, [5, 10, 15, 20]),
        ([0, 20], 3, [5, 10, 15]),
        ([0, 12, 16, 20], 2, [4, 8]),
        ([0, 4, 8, 12, 16], 1, [20]),
    ],
)
def test_uniform_fills_the_widest_gaps(on_edge, budget, expected):
    result = make_selector("uniform").select_global(Graph(), on_edge, range(21), budget)
    assert result.selected == expected


def test_uniform_spaces_by_time_and_not_by_count():
    graph = Graph()
    for keyframe, time_s in enumerate([0, 0.1, 0.2, 0.3, 0.4, 5, 10]):
        graph.set_time(keyframe, time_s)
    assert make_selector("uniform").select_global(graph, [0, 6], range(1, 6), 1).selected == [5]


@pytest.mark.parametrize("seed", range(60))
def test_orbbuf_has_the_strongest_weakest_link(seed, by_definition):
    graph = by_definition.random_graph(seed, 12, 0.5 + seed % 3 / 4)
    kept = [[11], [0], [0, 1, 6], [], [2, 5, 6, 11]][seed % 5]
    candidates = sorted(set(range(12)) - set(kept))

    def weakest(chosen):
        chain = sorted({*kept, *chosen, candidates[-1] if 11 not in kept else 11})
        links = [(i, j) for i, j in pairwise(chain) if not (j == i + 1 and {i, j} <= set(kept))]
        return min(graph.weight(i, j) for i, j in links)

    selected = make_selector("orbbuf").select_global(graph, kept, candidates, 3).selected
    assert weakest(selected) == max(map(weakest, combinations(candidates, 3)))


def test_orbbuf_still_mends_what_it_can_beside_a_gap_that_it_cannot(graph_of):
    graph = graph_of((2, 5, 10), (2, 3, 80), (3, 5, 20), (2, 4, 50), (4, 5, 50))
    assert make_selector("orbbuf").select_global(graph, [0, 2, 5], [1, 3, 4], 1).selected == [1]
    assert make_selector("orbbuf").select_global(graph, [0, 2, 5], [1, 3, 4], 2).selected == [1, 4]


@pytest.mark.parametrize("name", ["random", "uniform"])
def test_blind_rules_draw_the_local_map_from_the_nearest_keyframes(name, graph_of):
    graph = graph_of(*[(i, j, 20) for j in range(100) for i in range(max(j - 5, 0), j)])
    few = make_selector(name).select_local(graph, 99, range(99), [], 3, 0).selected
    many = make_selector(name).select_local(graph, 99, range(99), [], 7, 0).selected
    assert len(few) == 3 and min(few) >= 94
    assert many[2:] == [94, 95, 96, 97, 98] and min(many) >= 89
