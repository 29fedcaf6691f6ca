"""Selection computed straight from its definitions, and random graphs to try it on."""

from types import SimpleNamespace

import numpy as np
import pytest

from slam_core.selection import Graph


def random_graph(seed, size, density=0.4):
    """Weights are not whole numbers, so that no two sets tie."""
    random, graph = np.random.default_rng(seed), Graph()
    for keyframe in range(1, size):
        others = np.flatnonzero(random.random(keyframe) < density)
        graph.set_weights(keyframe, others, 1 + random.lognormal(3, 1.5, len(others)))
    return graph


def score(graph, free, fixed=()):
    free = sorted(free)
    reached = {free[0]}
    for _ in free:
        reached |= {k for k in free if any(graph.weight(k, other) for other in reached)}
    if len(reached) < len(free):
        return -np.inf
    weights = np.array([[graph.weight(i, j) for j in free] for i in free])
    held = [sum(graph.weight(i, j) for j in fixed) for i in free]
    return np.linalg.slogdet((np.diag(weights.sum(axis=1) + held) - weights)[1:, 1:])[1]


def top_h(graph, base, candidates, budget):
    kept = [frozenset()]
    for size in range(budget):
        grown = {chosen | {n} for chosen in kept for n in candidates if n not in chosen}
        scores = {chosen: score(graph, [*base, *chosen]) for chosen in grown}
        ranked = sorted((s for s in grown if scores[s] > -np.inf), key=scores.get, reverse=True)
        kept = ranked[: 5 if size <= 30 else 1] or kept
    return sorted(kept[0])


@pytest.fixture(scope="session")
def by_definition():
    return SimpleNamespace(random_graph=random_graph, score=score, top_h=top_h)


@pytest.fixture(scope="session")
def graph_of():
    def build(*edges):
        graph = Graph()
        for first, second, weight in edges:
            graph.set_weights(first, [second], [weight])
        return graph

    return build
