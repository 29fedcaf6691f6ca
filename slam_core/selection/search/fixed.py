"""The fixed keyframes of the local map (the paper's Problem 4, by its Algorithm 1)."""

from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array, kernel
from slam_core.selection.graph import Adjacency, weight_block, weight_sums
from slam_core.selection.search.reuse import cholesky


class FixedProblem(NamedTuple):
    """`matrix` is the free keyframes' reduced Laplacian; `pool[i]` adds `diagonals[i]` to it."""

    matrix: Array
    pool: Array
    diagonals: Array


def fixed_problem(rows: Adjacency, free: Array, on_edge: Array) -> FixedProblem:
    """Pose the problem for the free vertices, oldest first.

    The score leaves out the oldest free keyframe, so it cannot tell apart keyframes that touch only
    that one, and with a single free keyframe it is always zero. Bundle adjustment still needs
    them, so the pool is ordered by weight to the free keyframes, and ties go to the first.
    """
    total = weight_sums(rows, free, on_edge)
    pool = on_edge[np.argsort(-total, kind="stable")[: np.count_nonzero(total)]]
    weights = weight_block(rows, free[1:], np.concatenate([free, pool]))
    among_free = weights[:, : len(free)]
    matrix = np.diag(among_free.sum(axis=1)) - among_free[:, 1:]
    return FixedProblem(matrix, pool, np.ascontiguousarray(weights[:, len(free) :].T))


@kernel
def log_det_with(matrix: Array, diagonal: Array, extra: Array, work: Array) -> float:
    """The log-determinant of the matrix with both vectors added to its diagonal."""
    for row in range(len(matrix)):
        for column in range(row + 1):
            work[row, column] = matrix[row, column]
        work[row, row] += diagonal[row] + extra[row]
    return cholesky(work, len(matrix))


@kernel
def greedy_fixed(matrix: Array, diagonals: Array, budget: int) -> Array:
    """Indices into the pool, best first. The score is submodular: an old gain bounds the new."""
    work, diagonal = np.empty(matrix.shape), np.zeros(len(matrix))
    score = log_det_with(matrix, diagonal, diagonal, work)
    chosen = np.empty(min(budget, len(diagonals)), np.int64)
    gains, scored_at = np.empty(len(diagonals)), np.zeros(len(diagonals), np.int64)
    for index in range(len(gains)):
        gains[index] = np.inf
    count = 0
    while count < len(chosen):
        best = 0
        for index in range(len(gains)):
            if gains[index] > gains[best]:
                best = index
        if scored_at[best] <= count:
            value = log_det_with(matrix, diagonal, diagonals[best], work) - score
            gains[best], scored_at[best] = value if value > 0 else 0.0, count + 1
            continue
        for row in range(len(diagonal)):
            diagonal[row] += diagonals[best, row]
        score += gains[best]
        chosen[count], gains[best] = best, -np.inf
        count += 1
    return chosen
