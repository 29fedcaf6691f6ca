"""The paper's selector: the keyframes that leave the map least uncertain."""

from collections.abc import Collection

import numpy as np

from slam_core.arrays import Array
from slam_core.selection.graph import Adjacency, Graph, reachable, weight_sums
from slam_core.selection.search.cached_inverse import CachedInverse
from slam_core.selection.search.fixed import FixedProblem, fixed_problem, greedy_fixed
from slam_core.selection.search.laplacian import components, weight_matrix
from slam_core.selection.search.top_h import WIDTH, top_h
from slam_core.selection.selector import Selection, Selector, without

# Separate maps take turns in a window, and each of the latest few keeps its own inverse.
CACHED_MAPS = 4


class AdaptSlam(Selector):
    """Maximises the log-determinant of the map's Laplacian.

    In the paper's terms, `select_local` solves Problems 3 and 4 and `select_global` Problem 2.
    """

    def __init__(self, seed: int = 0) -> None:
        super().__init__(seed)
        self._inverses: dict[int, CachedInverse] = {}
        self._numbering: object = None

    def select_local(
        self,
        graph: Graph,
        current: int,
        candidates: Collection[int],
        on_edge: Collection[int],
        budget: int,
        fixed_budget: int,
    ) -> Selection:
        base, pool = graph.vertices([current]), graph.vertices(without(candidates, [current]))
        chosen, narrowed = self._grow(graph, base, pool, budget)
        selected = sorted(graph.ids(chosen))
        if fixed_budget <= 0:
            return Selection(selected, [], narrowed)
        free = sorted([current, *selected])
        free_vertices, edge_vertices = graph.vertices(free), graph.vertices(without(on_edge, free))
        problem = fixed_problem(graph.adjacency(), free_vertices, edge_vertices)
        fixed, fixed_narrowed = problem.pool, False
        if fixed_budget < len(problem.pool):
            fixed, fixed_narrowed = self._fix(problem, fixed_budget)
        return Selection(selected, sorted(graph.ids(fixed)), narrowed or fixed_narrowed)

    def select_global(
        self, graph: Graph, on_edge: Collection[int], candidates: Collection[int], budget: int
    ) -> Selection:
        if budget <= 0 or len(candidates) == 0:
            return Selection([])
        base = graph.vertices(sorted(set(on_edge)))
        pool = graph.vertices(without(candidates, on_edge))
        chosen, narrowed = self._grow(graph, base, pool, budget)
        return Selection(sorted(graph.ids(chosen)), [], narrowed)

    def select_near(
        self,
        graph: Graph,
        *,
        newest: int,
        on_edge: list[int],
        candidates: list[int],
        budget: int,
        scores_edge: bool,
    ) -> Selection:
        """Algorithm 2 around the newest keyframe, which is scored but takes none of the budget.

        If too few candidates are joined to it, it goes too, and Problem 2 spends what is left.
        """
        kept = [*on_edge, newest] if scores_edge else [newest]
        near = self.select_global(graph, kept, candidates, budget)
        if len(near.selected) >= budget:
            return near
        chosen = near.selected + ([newest] if newest in candidates else [])
        rest = self.select_global(graph, [*on_edge, *chosen], candidates, budget - len(chosen))
        return Selection(sorted(chosen + rest.selected), [], rest.narrowed)

    def _grow(self, graph: Graph, base: Array, pool: Array, budget: int) -> tuple[Array, bool]:
        """The vertices to add to the map `base`, and whether the search was narrowed."""
        rows, budget = graph.adjacency(), int(min(budget, len(pool)))
        if budget <= 0:
            return pool[:0], False
        if len(base):
            joined = reachable(rows, base, pool, budget + 1)
        else:
            joined = pool = _large_components(rows, pool, budget)
            budget = min(budget, len(reachable(rows, pool[:1], pool[1:], budget)) + 1)
        if len(joined) <= budget:
            return joined, False
        if graph.numbering is not self._numbering:
            self._numbering, self._inverses = graph.numbering, {}
        return self._search(rows, base, pool, budget)

    def _search(self, rows: Adjacency, base: Array, pool: Array, budget: int) -> tuple[Array, bool]:
        if len(base) == 0:
            return _first_map(rows, pool, budget), False
        if len(base) == 1:
            return _around(rows, base, pool, budget)[0], False
        cached = self._inverses.pop(base[0], None) or CachedInverse()
        self._inverses[base[0]] = cached
        if len(self._inverses) > CACHED_MAPS:
            del self._inverses[next(iter(self._inverses))]
        border = base[weight_sums(rows, pool, base) > 0]
        first = np.flatnonzero(weight_sums(rows, border, pool))
        inverse = cached.block(rows, base, border)
        return top_h(rows, border, inverse, candidates=pool, first=first, budget=budget)[0], False

    def _fix(self, problem: FixedProblem, budget: int) -> tuple[Array, bool]:
        return problem.pool[greedy_fixed(problem.matrix, problem.diagonals, int(budget))], False


def _around(rows: Adjacency, anchor: Array, pool: Array, budget: int) -> tuple[Array, float]:
    """Search from a map of one keyframe, whose inverse Laplacian is zero."""
    first = np.flatnonzero(weight_sums(rows, anchor, pool))
    return top_h(rows, anchor, np.zeros((1, 1)), candidates=pool, first=first, budget=budget)


def _large_components(rows: Adjacency, pool: Array, budget: int) -> Array:
    """The candidates in components that can fill the budget, or else in the largest components."""
    component = components(weight_matrix(rows, pool))
    sizes = np.bincount(component)
    return np.asarray(pool[sizes[component] >= min(budget, sizes.max())])


def _first_map(rows: Adjacency, pool: Array, budget: int) -> Array:
    """Every single keyframe scores zero, so start from the oldest and from the heaviest pairs."""
    if budget == 1:
        return pool[:1]
    heaviest = weight_matrix(rows, pool).max(axis=1).toarray().ravel()
    best, best_score = pool[:0], -np.inf
    for start in dict.fromkeys([0, *np.argsort(-heaviest, kind="stable")[: 2 * WIDTH]]):
        anchor = pool[start : start + 1]
        chosen, score = _around(rows, anchor, np.delete(pool, start), budget - 1)
        if score > best_score:
            best, best_score = np.concatenate([anchor, chosen]), score
    return best
