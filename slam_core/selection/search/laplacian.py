"""Sparse Laplacians of whole maps, and the score of a selection.

SciPy's solvers bring a second BLAS and take 10 MiB, so a device loads them only for a large map.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from slam_core.arrays import Array, kernel
from slam_core.selection.graph import Adjacency, Graph, pairs, weight_sums

# A disconnected map scores minus infinity whatever is added, short of connecting it. To rank the
# candidates all the same, a prior of this weight joins each further component to the anchor. It is
# far below any real weight, so that joining two components gains more than anything else.
WEAK_PRIOR = 1e-6
_LEAST_BLOCK = 32  # rows; smaller blocks cost more in calls than they save
_LARGEST_DENSE = 400  # rows; a dense solver takes a few milliseconds for so many


def weight_matrix(rows: Adjacency, members: Array) -> sparse.csr_array:
    return sparse.csr_array(pairs(rows, members, members), shape=(len(members), len(members)))


def components(weights: sparse.csr_array) -> Array:
    """Each member's connected component, named by the place of its first member."""
    return _first_joined(weights.indptr.astype(np.int64), weights.indices.astype(np.int64))


@kernel
def _first_joined(starts: Array, columns: Array) -> Array:
    """For each row of a symmetric matrix, the first row of its component."""
    size = len(starts) - 1
    firsts, stack = np.empty(size, np.int64), np.empty(size, np.int64)
    for row in range(size):
        firsts[row] = -1
    for first in range(size):
        if firsts[first] >= 0:
            continue
        firsts[first], stack[0], depth = first, first, 1
        while depth:
            depth -= 1
            row = stack[depth]
            for entry in range(starts[row], starts[row + 1]):
                if firsts[columns[entry]] < 0:
                    firsts[columns[entry]], stack[depth] = first, columns[entry]
                    depth += 1
    return firsts


def reduced_laplacian(
    rows: Adjacency, members: Array, prior: float
) -> tuple[sparse.csr_array, Array]:
    """The map's reduced Laplacian over all vertices, and the root of each member's component.

    A root is a component's first vertex. The weight `prior` joins the roots to the anchor.
    The anchor, which is the first member, and every vertex outside the map have a row of the
    identity. That leaves the determinant alone, and makes two states of a map easy to compare.
    """
    weights = weight_matrix(rows, members)
    component = components(weights)
    firsts = np.unique(component)
    diagonal = np.ones(len(rows.starts))
    diagonal[members[1:]] = weights.sum(axis=1)[1:]
    diagonal[members[firsts[firsts > 0]]] += prior
    counts = np.diff(weights.indptr)
    free = weights.indices != 0
    free[: counts[0]] = False
    every = np.arange(len(diagonal))
    row = np.concatenate([np.repeat(members, counts)[free], every])
    column = np.concatenate([members[weights.indices[free]], every])
    values = np.concatenate([-weights.data[free], diagonal])
    laplacian = sparse.csr_array((values, (row, column)), shape=(len(every), len(every)))
    return laplacian, members[component]


def _factorise(matrix: sparse.csr_array) -> Any:
    from scipy.sparse.linalg import splu

    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)


def reduce_onto(laplacian: sparse.csr_array, kept: Array) -> Array:
    """The Schur complement on `kept`: what the whole map knows about those keyframes, dense."""
    rest = np.setdiff1d(np.arange(laplacian.shape[0]), kept)
    reduced = laplacian[kept][:, kept].toarray()
    coupling = laplacian[kept][:, rest]
    border = np.flatnonzero(np.diff(coupling.indptr))
    if len(border):
        coupling = coupling[border]
        inner, right_sides = laplacian[rest][:, rest], coupling.toarray().T
        if len(rest) <= _LARGEST_DENSE:
            solved = np.linalg.solve(inner.toarray(), right_sides)
        else:
            solved = _factorise(inner).solve(right_sides)
        reduced[np.ix_(border, border)] -= coupling @ solved
    return np.asarray(reduced)


def invert_along_band(matrix: sparse.csr_array) -> tuple[Array, Array]:
    """An order of a positive definite matrix's rows, and its inverse in that order.

    The order cuts it into blocks that touch only their neighbours. With S the Schur complement of
    a block after those before it, and A its coupling to the next, its rows of the inverse are
    -S^-1 A times the next block's, plus S^-1 on the diagonal.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    matrix, size = matrix[order][:, order], len(order)
    reach = np.maximum.accumulate(np.maximum.reduceat(matrix.indices, matrix.indptr[:-1])) + 1
    cuts = [0, min(_LEAST_BLOCK, size)]
    while cuts[-1] < size:
        cuts.append(min(max(reach[cuts[-1] - 1], cuts[-1] + _LEAST_BLOCK), size))
    blocks = list(zip(cuts, cuts[1:], [*cuts[2:], size], strict=False))
    inverse, multipliers, passed = np.empty((size, size)), [], np.zeros(1)
    for start, end, beyond in blocks:
        own, coupling = np.hsplit(matrix[start:end, start:beyond].toarray(), [end - start])
        inverse[start:end, start:end] = alone = np.linalg.inv(own + passed)
        multipliers.append(-alone @ coupling)
        passed = coupling.T @ multipliers[-1]
    for (start, end, beyond), multiplier in zip(blocks[::-1], multipliers[::-1], strict=True):
        inverse[start:end, end:] = rows = multiplier @ inverse[end:beyond, end:]
        inverse[end:, start:end] = rows.T
        own = inverse[start:end, start:end] + multiplier @ rows[:, : beyond - end].T
        inverse[start:end, start:end] = (own + own.T) / 2
    return order, inverse


def log_det(graph: Graph, free: Sequence[int], fixed: Sequence[int] = ()) -> float:
    """The score of a map: the log-determinant of its Laplacian without the oldest free keyframe.

    Fixed keyframes add their weights to the diagonal. It is minus infinity if some free keyframe
    is joined neither to the oldest nor to a fixed one.
    """
    if len(free) < 2:
        return 0.0
    members, anchors = graph.vertices(sorted(free)), graph.vertices(fixed)
    rows = graph.adjacency()
    weights, to_fixed = weight_matrix(rows, members), weight_sums(rows, anchors, members)
    component = components(weights)
    if set(component) != {component[0], *component[to_fixed > 0]}:
        return -np.inf
    laplacian = sparse.csr_array(sparse.diags_array(weights.sum(axis=1) + to_fixed) - weights)
    return float(np.log(np.abs(_factorise(laplacian[1:, 1:]).U.diagonal())).sum())
