"""Computation reuse (the paper's Algorithm 3), done exactly.

Let B be the inverse of a map's reduced Laplacian, with a zero row and column for the anchor. A
keyframe joins the map with weights a to its neighbours N. With M = diag(1/a) + B[N, N], the
determinant lemma multiplies the determinant by

    prod(a) * det(M) * sum(inverse of M)

so a gain costs one factorisation of the size of the neighbourhood, whatever the size of the map.
`place` gives each slot's row in B, or -1 for a keyframe outside the map.
"""

from typing import NamedTuple

import numpy as np

from slam_core.arrays import Array, kernel
from slam_core.selection.rows import Rows


class Scratch(NamedTuple):
    """What `gain` leaves for `extend`."""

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
    rows: Rows, slot: int, place: Array, inverse: Array, scratch: Scratch
) -> tuple[float, int]:
    """What the keyframe adds to the log-determinant, and its number of neighbours in the map.

    With M = RR', the gain is sum(log a) + log det M + log |R^-1 1|^2.
    """
    near, factor = scratch
    count, total = 0, 0.0
    for entry in range(rows.starts[slot], rows.ends[slot]):
        row = place[rows.slots[entry]]
        if row >= 0:
            near[count] = row
            for column in range(count + 1):
                factor[count, column] = inverse[row, near[column]]
            factor[count, count] += 1.0 / rows.weights[entry]
            total += np.log(rows.weights[entry])
            count += 1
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
def extend(inverse: Array, scratch: Scratch, count: int, extended: Array) -> None:
    """Write B for the map with the keyframe that `gain` last scored, which takes the last row.

    With Y = R^-1 B[N, :] (`solved`), z = R^-1 1 (`ones`) and v = Y'z (`pull`), it is

        | B - Y'Y + vv'/z'z    v/z'z |
        | v'/z'z               1/z'z |
    """
    near, factor = scratch
    size, ones = len(inverse), factor[count]
    solved, pull = np.zeros((count, size + 1)), np.zeros(size + 1)
    information = 0.0
    for row in range(count):
        line, source = solved[row], inverse[near[row]]
        for column in range(size):
            line[column] = source[column]
        for earlier in range(row):
            scale, other = factor[row, earlier], solved[earlier]
            for column in range(size):
                line[column] -= scale * other[column]
        scale, share = 1.0 / factor[row, row], ones[row]
        for column in range(size):
            line[column] *= scale
            pull[column] += share * line[column]
        information += share * share
    np.dot(solved.T, solved, extended)
    for row in range(size):
        line, source, scale = extended[row], inverse[row], pull[row] / information
        for column in range(size):
            line[column] = source[column] - line[column] + scale * pull[column]
        extended[row, size] = extended[size, row] = scale
    extended[size, size] = 1.0 / information


@kernel
def first_bound(rows: Rows, slot: int, place: Array, inverse: Array, near: Array) -> float:
    """An upper bound of a gain that costs the square of the neighbourhood and not its cube.

    The gain is log(sum(a)) + log det(I + K), where K is B[N, N] taken about the weighted mean of
    the neighbours and scaled by sqrt(a). Hadamard's inequality bounds that by K's diagonal.
    """
    weights = np.empty(len(near))
    count, degree = 0, 0.0
    for entry in range(rows.starts[slot], rows.ends[slot]):
        if place[rows.slots[entry]] >= 0:
            near[count], weights[count] = place[rows.slots[entry]], rows.weights[entry]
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
    rows: Rows, slot: int, bound: float, weight: float, place: Array, inverse: Array
) -> float:
    """An upper bound of a gain, now that a neighbour with this weight took B's last row.

    Without the new pair the gain could only have fallen. The pair adds log(1 + weight * r), where
    r is the effective resistance between its ends. Spreading the current over the keyframe's
    other neighbours in proportion to their weights bounds r from above.
    """
    last = len(inverse) - 1
    degree, energy = 0.0, 1.0
    for entry in range(rows.starts[slot], rows.ends[slot]):
        row = place[rows.slots[entry]]
        if 0 <= row < last:
            resistance = inverse[row, row] + inverse[last, last] - 2 * inverse[last, row]
            degree += rows.weights[entry]
            energy += rows.weights[entry] * resistance
    if degree == 0:
        return np.log(weight)
    return bound + np.log1p(weight * energy / degree)
