"""The baseline that scores every set."""

from itertools import chain, combinations
from math import comb

import numpy as np

from slam_core.arrays import Array, kernel
from slam_core.selection.graph import Adjacency, reachable, weight_block, weight_sums
from slam_core.selection.methods.adaptslam import AdaptSlam
from slam_core.selection.search.fixed import FixedProblem, greedy_fixed, log_det_with
from slam_core.selection.search.laplacian import WEAK_PRIOR, reduce_onto, reduced_laplacian

# With more sets than this the candidates are narrowed until their sets fit.
MOST_SETS = 20_000


class BruteForce(AdaptSlam):
    """Solves Problems 2, 3 and 4 by enumeration.

    A narrowed pool starts with the top-h search's own choice, so no set found here scores less.
    """

    def _search(self, rows: Adjacency, base: Array, pool: Array, budget: int) -> tuple[Array, bool]:
        if len(base):
            pool = pool[np.isin(pool, reachable(rows, base, pool, len(pool)))]
        size = _pool_size(len(pool), budget)
        narrowed = size < len(pool)
        if narrowed:
            found = super()._search(rows, base, pool, budget)[0]
            others = pool[~np.isin(pool, found)]
            closeness = weight_sums(rows, np.concatenate([base, found]), others)
            pool = np.concatenate([found, others[np.argsort(-closeness, kind="stable")]])[:size]

        border = base[1:][weight_sums(rows, pool, base[1:]) > 0]
        nodes = np.concatenate([border, pool])
        weights, ground = weight_block(rows, nodes, nodes), weight_sums(rows, base[:1], nodes)
        if len(border):
            reduced = reduce_onto(reduced_laplacian(rows, base, WEAK_PRIOR)[0], border)
            weights[: len(border), : len(border)] = np.diag(reduced.diagonal()) - reduced
            ground[: len(border)] = np.maximum(reduced.sum(axis=1), 0.0)
        sets = _all_sets(len(pool), budget)
        scores = _score_sets(weights, ground, sets, border=len(border), no_anchor=len(base) == 0)
        return pool[sets[np.argmax(scores)]], narrowed

    def _fix(self, problem: FixedProblem, budget: int) -> tuple[Array, bool]:
        matrix, pool, diagonals = problem
        size = _pool_size(len(pool), budget)
        ranked = greedy_fixed(matrix, diagonals, size)
        sets = ranked[_all_sets(size, budget)]
        return pool[sets[np.argmax(_score_fixed_sets(matrix, diagonals, sets))]], size < len(pool)


def _pool_size(available: int, budget: int) -> int:
    size = budget
    while size < available and comb(size + 1, budget) <= MOST_SETS:
        size += 1
    return size


def _all_sets(size: int, budget: int) -> Array:
    flat = np.fromiter(chain.from_iterable(combinations(range(size), budget)), np.int64)
    return flat.reshape(-1, budget)


@kernel
def _score_sets(weights: Array, ground: Array, sets: Array, border: int, no_anchor: bool) -> Array:
    """Score the first `border` nodes with each set of the others; `ground` leads to the anchor.

    Without an anchor the first node becomes one.
    """
    size = border + sets.shape[1]
    nodes, work, grounding = np.empty(size, np.int64), np.empty((size, size)), np.empty(size)
    scores = np.empty(len(sets))
    for index in range(len(sets)):
        for row in range(size):
            nodes[row] = row if row < border else border + sets[index, row - border]
            grounding[row] = ground[nodes[row]]
            for column in range(row):
                work[row, column] = weights[nodes[row], nodes[column]]
        scores[index] = _eliminate(work, grounding, first=int(no_anchor))
    return scores


@kernel
def _eliminate(weights: Array, ground: Array, first: int) -> float:
    """The log-determinant over the nodes from `first` on. Uses up both arrays.

    It is the sum of log p as the nodes leave, the last one first. For node n,

        p = g[n] + sum of w[n, :],   w[i, j] += w[n, i] w[n, j] / p,   g[i] += w[n, i] g[n] / p.

    These are sums and never differences, so a disconnected set meets a p of exactly zero.
    """
    log_det = 0.0
    for last in range(len(ground) - 1, first - 1, -1):
        pivot, leaving = ground[last], weights[last]
        for column in range(last):
            pivot += leaving[column]
        if pivot <= 0:
            return -np.inf
        log_det += np.log(pivot)
        for row in range(last):
            share, line = leaving[row] / pivot, weights[row]
            if share != 0:
                ground[row] += share * ground[last]
                for column in range(row):
                    line[column] += share * leaving[column]
    return log_det


@kernel
def _score_fixed_sets(matrix: Array, diagonals: Array, sets: Array) -> Array:
    scores, work, nothing = np.empty(len(sets)), np.empty(matrix.shape), np.zeros(len(matrix))
    for index in range(len(sets)):
        diagonal = np.zeros(len(matrix))
        for member in sets[index]:
            for row in range(len(matrix)):
                diagonal[row] += diagonals[member, row]
        scores[index] = log_det_with(matrix, diagonal, nothing, work)
    return scores
