import numpy as np
import pytest

from slam_core.selection import Graph
from slam_core.selection.graph import weight_block


def test_arrays_follow_every_change():
    random, graph, expected = np.random.default_rng(0), Graph(), np.zeros((40, 40))
    for step in range(400):
        size = min(2 + step // 5, 40)
        keyframe = int(random.integers(size))
        if step % 17 == 0:
            graph.remove(keyframe)
            expected[keyframe] = expected[:, keyframe] = 0
        else:
            others = np.setdiff1d(random.integers(size, size=6), [keyframe])
            weights = random.integers(0, 4, len(others))
            graph.set_weights(keyframe, others, weights)
            expected[keyframe, others] = expected[others, keyframe] = weights
        slots = graph.vertices(range(size))
        assert np.array_equal(weight_block(graph.adjacency(), slots, slots), expected[:size, :size])
        assert set(graph.neighbours(keyframe)) == set(np.flatnonzero(expected[keyframe]))


def test_rows_keep_their_order_through_many_changes_between_two_readings():
    graph, random = Graph(), np.random.default_rng(1)
    for _ in range(60):
        for keyframe in random.integers(25, size=random.integers(1, 6)):
            graph.set_weights(keyframe, random.integers(25, size=8), random.integers(0, 3, 8))
        slots, rows = graph.vertices(range(25)), graph.adjacency()
        for keyframe, slot in enumerate(slots):
            entries = slice(rows.starts[slot], rows.ends[slot])
            stored = zip(graph.ids(rows.vertices[entries]), rows.weights[entries], strict=True)
            assert list(stored) == list(graph.neighbours(keyframe).items())


def test_rewriting_weights_does_not_grow_the_arrays():
    graph = Graph()
    for step in range(1, 500):
        graph.set_weights(0, range(1, 11), [step] * 10)
        assert len(graph.adjacency().vertices) <= 80


@pytest.mark.parametrize("weight", [-1, float("nan"), float("inf")])
def test_a_weight_that_is_not_positive_and_finite_is_refused(weight):
    with pytest.raises(ValueError, match="between 0 and 1"):
        Graph().set_weights(0, [1], [weight])
