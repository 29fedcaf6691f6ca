"""Computation reuse (the paper's Algorithm 3), done exactly.

Let B be the inverse of a map's reduced Laplacian, with a zero row and column for the anchor. A
keyframe joins the map with weights a to its neighbours N. With M = diag(1/a) + B[N, N], the
determinant lemma multiplies the determinant by

    prod(a) * det(M) * sum(inverse of M)

so a gain costs one factorisation of the size of the neighbourhood, whatever the size of the map.
`place` gives each vertex's row in B, or -1 for a keyframe outside the map.

A keyframe that joins changes all of B, by a step whose rank is the size of its neighbourhood. A
small B takes each step in at once. A large one is left as it is, and its steps are kept beside it.
"""

from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array, kernel
from slam_core.selection.graph import Adjacency


class Inverse(NamedTuple):
    """B is `dense`, with zeros beyond it, after the steps `terms[start:end]` for each span."""

    dense: Array
    terms: Array
    spans: Array


class Scratch(NamedTuple):
    """What `gain` leaves for `write_step`."""

    near: Array  # N, as rows of B
    factor: Array  # the Cholesky factor R of M, and R^-1 1 in the row after it


@kernel
def cholesky(matrix: Array, size: int) -> float:
    """Factor the lower triangle of the leading block in place; return its log-determinant."""
    log_det = 0.0
    for row in range(size):
        line = matrix[row]
        for column in range(row + 1):
            other = matrix[column]
            rest = line[column]
            for inner in range(column):
                rest -= line[inner] * other[inner]
            if column < row:
                line[column] = rest / other[column]
            elif rest > 0:
                line[column] = np.sqrt(rest)
                log_det += np.log(rest)
            else:
                return -np.inf
    return log_det


@kernel
def gain(
    rows: Adjacency, vertex: int, place: Array, inverse: Inverse, scratch: Scratch
) -> tuple[float, int]:
    """What the keyframe adds to the log-determinant, and its number of neighbours in the map.

    With M = RR', the gain is sum(log a) + log det M + log |R^-1 1|^2.
    """
    near, factor = scratch
    count, total, size = 0, 0.0, len(inverse.dense)
    for entry in range(rows.starts[vertex], rows.ends[vertex]):
        row = place[rows.vertices[entry]]
        if row >= 0:
            near[count] = row
            for column in range(count + 1):
                is_dense = max(row, near[column]) < size
                factor[count, column] = inverse.dense[row, near[column]] if is_dense else 0.0
            factor[count, count] += 1.0 / rows.weights[entry]
            total += np.log(rows.weights[entry])
            count += 1
    for span in range(len(inverse.spans) if count else 0):
        step = inverse.terms[inverse.spans[span, 0] : inverse.spans[span, 1]]
        _apply(step, near[:count], _columns(step, near[:count]), factor)
    total += cholesky(factor, count)
    if count == 0 or total == -np.inf:
        return -np.inf, 0
    ones, information = factor[count], 0.0
    for row in range(count):
        rest = 1.0
        for column in range(row):
            rest -= factor[row, column] * ones[column]
        ones[row] = rest / factor[row, row]
        information += ones[row] ** 2
    return total + np.log(information), count


@kernel
def write_step(inverse: Inverse, scratch: Scratch, last: int, step: Array) -> None:
    """Write the change of B as the keyframe that `gain` last scored takes the row `last`.

    With Y = R^-1 B[N, :] and z = R^-1 1, let u be Y'z with a one in that row, over |z|. Then B
    changes by uu' - Y'Y. The step is the rows of Y, and u after them.
    """
    near, factor = scratch
    count, ones = len(step) - 1, factor[len(step) - 1]
    lines, whitening = np.zeros((count, step.shape[1])), np.zeros((count, count + 1))
    length = 0.0
    for row in range(count):
        length += ones[row] ** 2
    length = np.sqrt(length)
    for row in range(count):
        for column in range(len(inverse.dense) if near[row] < len(inverse.dense) else 0):
            lines[row, column] = inverse.dense[near[row], column]
        whitening[row, row] = 1.0
        for earlier in range(row):
            for column in range(earlier + 1):
                whitening[column, row] -= factor[row, earlier] * whitening[column, earlier]
        for column in range(row + 1):
            whitening[column, row] /= factor[row, row]
            whitening[column, count] += whitening[column, row] * ones[row] / length
    for span in range(len(inverse.spans)):
        earlier_step = inverse.terms[inverse.spans[span, 0] : inverse.spans[span, 1]]
        _apply(earlier_step, near[:count], earlier_step, lines)
    for row in range(count + 1):
        for column in range(step.shape[1]):
            step[row, column] = 0.0
    _add_product(whitening, lines, step)
    step[count, last] = 1.0 / length


@kernel
def take_in(step: Array, dense: Array, extended: Array) -> None:
    """Write the dense B after a step into `extended`, which is zero and one row larger."""
    every = np.zeros(len(extended), np.int64)
    for row in range(len(dense)):
        every[row + 1] = row + 1
        for column in range(len(dense)):
            extended[row, column] = dense[row, column]
    _apply(step, every, _columns(step, every), extended)


@kernel
def _columns(step: Array, columns: Array) -> Array:
    taken = np.zeros((len(step), len(columns)))
    for row in range(len(step)):
        for place in range(len(columns)):
            taken[row, place] = step[row, columns[place]]
    return taken


@kernel
def _apply(step: Array, rows: Array, columns: Array, block: Array) -> None:
    """Change a block of B by a step, given the block's rows and the step's `columns` for it."""
    signed = _columns(step, rows)
    for term in range(len(step) - 1):
        for row in range(len(rows)):
            signed[term, row] = -signed[term, row]
    _add_product(signed, columns, block)


@kernel
def _add_product(left: Array, right: Array, block: Array) -> None:
    """Add left' right to the leading block. Numba's `np.dot` would load a second BLAS."""
    rows, terms = left.shape[1], len(left)
    whole_rows, whole_terms = rows - rows % 2, terms - terms % 4
    for i in range(0, whole_rows, 2):
        for k in range(0, whole_terms, 4):
            a0, a1, a2, a3 = left[k, i], left[k + 1, i], left[k + 2, i], left[k + 3, i]
            j = i + 1
            b0, b1, b2, b3 = left[k, j], left[k + 1, j], left[k + 2, j], left[k + 3, j]
            for column in range(right.shape[1]):
                x0, x1 = right[k, column], right[k + 1, column]
                x2, x3 = right[k + 2, column], right[k + 3, column]
                block[i, column] += a0 * x0 + a1 * x1 + a2 * x2 + a3 * x3
                block[j, column] += b0 * x0 + b1 * x1 + b2 * x2 + b3 * x3
    for i in range(rows):
        for k in range(whole_terms if i < whole_rows else 0, terms):
            factor = left[k, i]
            for column in range(right.shape[1]):
                block[i, column] += factor * right[k, column]


@kernel
def step_variances(step: Array, variances: Array, last: int, resistances: Array) -> None:
    """Update B's diagonal by a step, and write each row's effective resistance to the new one."""
    pull = step[len(step) - 1]
    for row in range(len(step) - 1):
        for column in range(last):
            variances[column] -= step[row, column] ** 2
    for column in range(last + 1):
        resistances[column] = variances[column] + (pull[column] - pull[last]) ** 2
        variances[column] += pull[column] ** 2


@kernel
def first_bound(rows: Adjacency, vertex: int, place: Array, inverse: Array, near: Array) -> float:
    """An upper bound of a gain that costs the square of the neighbourhood and not its cube.

    The gain is log(sum(a)) + log det(I + K), where K is B[N, N] taken about the weighted mean of
    the neighbours and scaled by sqrt(a). Hadamard's inequality bounds that by K's diagonal.
    """
    weights = np.empty(len(near))
    count, degree = 0, 0.0
    for entry in range(rows.starts[vertex], rows.ends[vertex]):
        if place[rows.vertices[entry]] >= 0:
            near[count], weights[count] = place[rows.vertices[entry]], rows.weights[entry]
            degree += weights[count]
            count += 1
    with_mean, of_mean = np.empty(count), 0.0
    for row in range(count):
        line, total = inverse[near[row]], 0.0
        for column in range(count):
            total += line[near[column]] * weights[column]
        with_mean[row] = total / degree
        of_mean += with_mean[row] * weights[row] / degree
    bound = np.log(degree)
    for row in range(count):
        variance = inverse[near[row], near[row]] - 2 * with_mean[row] + of_mean
        bound += np.log1p(weights[row] * max(variance, 0.0))
    return bound


@kernel
def raised_bound(
    rows: Adjacency, vertex: int, bound: float, weight: float, place: Array, resistances: Array
) -> float:
    """An upper bound of a gain, now that a neighbour with this weight took B's last row.

    Without the new pair the gain could only have fallen. The pair adds log(1 + weight * r), where
    r is the effective resistance between its ends. Spreading the current over the keyframe's
    other neighbours in proportion to their weights bounds r from above.
    """
    last = len(resistances) - 1
    degree, energy = 0.0, 1.0
    for entry in range(rows.starts[vertex], rows.ends[vertex]):
        row = place[rows.vertices[entry]]
        if 0 <= row < last:
            degree += rows.weights[entry]
            energy += rows.weights[entry] * resistances[row]
    if degree == 0:
        return np.log(weight)
    return bound + np.log1p(weight * energy / degree)
