"""A symmetric matrix stored row by row from each row's first non-zero, and its Cholesky solver.

With keyframes in time order, a row reaches back only to the oldest keyframe that shares a
landmark with it, and the factor fills nothing outside that envelope. Rows come in groups of three
that start in the same column, which lets the factorisation work on 3x3 tiles. Each row has room
for five entries past the diagonal, so that 6x6 blocks can be written whole; these are ignored.
"""

import math

import numpy as np

from slam_core import work
from slam_core.arrays import Array, kernel


class Skyline:
    """The lower triangle: entry (row, column) is `values[offsets[row] + column]`."""

    def __init__(self, first_columns: Array) -> None:
        self.first = first_columns
        rows = np.arange(len(first_columns))
        lengths = rows + 6 - first_columns
        self.offsets = np.cumsum(lengths) - lengths - first_columns
        self.diagonal = self.offsets + rows
        self.values = np.zeros(int(lengths.sum()))

    def solve(self, right_side: Array) -> Array | None:
        """The solution, or None if the matrix is not positive definite. Destroys the values."""
        if (products := _factor(self.values, self.offsets, self.first)) < 0:
            return None
        work.count("cholesky_product", products)
        return self.solve_again(right_side)

    def solve_again(self, right_side: Array) -> Array:
        """The solution for another right-hand side, from the factor that `solve` left."""
        work.count("substituted_entry", len(self.values))
        solution = right_side.copy()
        _substitute(self.values, self.offsets, self.first, solution)
        return solution


@kernel
def _subtract_tile(values: Array, offsets: Array, row: int, column: int, start: int) -> None:
    """Take from the tile at (row, column) the products of the two row groups left of it."""
    # Unsigned indices spare the check for negative ones, so the loop vectorises.
    a0, a1 = np.uint64(offsets[row] + start), np.uint64(offsets[row + 1] + start)
    a2, b0 = np.uint64(offsets[row + 2] + start), np.uint64(offsets[column] + start)
    b1, b2 = np.uint64(offsets[column + 1] + start), np.uint64(offsets[column + 2] + start)
    s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = 0.0
    for step in range(column - start):
        k = np.uint64(step)
        x0, x1, x2 = values[a0 + k], values[a1 + k], values[a2 + k]
        y0, y1, y2 = values[b0 + k], values[b1 + k], values[b2 + k]
        s00, s01, s02 = s00 + x0 * y0, s01 + x0 * y1, s02 + x0 * y2
        s10, s11, s12 = s10 + x1 * y0, s11 + x1 * y1, s12 + x1 * y2
        s20, s21, s22 = s20 + x2 * y0, s21 + x2 * y1, s22 + x2 * y2
    sums = (s00, s01, s02, s10, s11, s12, s20, s21, s22)
    for i in range(3):
        for j in range(3):
            values[offsets[row + i] + column + j] -= sums[3 * i + j]


@kernel
def _factor(values: Array, offsets: Array, first: Array) -> int:
    """Factorise in place; return the number of products, or -1 if a pivot is not positive."""
    products = 0
    for row in range(0, len(first), 3):
        for column in range(first[row], row + 1, 3):
            start = max(first[row], first[column])
            _subtract_tile(values, offsets, row, column, start)
            products += 9 * (column - start + 3)
            for i in range(row, row + 3):
                for j in range(column, min(column + 3, i + 1)):
                    value = values[offsets[i] + j]
                    for k in range(column, j):
                        value -= values[offsets[i] + k] * values[offsets[j] + k]
                    if j < i:
                        values[offsets[i] + j] = value / values[offsets[j] + j]
                    elif value > 0.0:
                        values[offsets[i] + j] = math.sqrt(value)
                    else:
                        return -1
    return products


@kernel
def _substitute(values: Array, offsets: Array, first: Array, vector: Array) -> None:
    for i in range(len(first)):
        value = vector[i]
        for k in range(first[i], i):
            value -= values[np.uint64(offsets[i] + k)] * vector[np.uint64(k)]
        vector[i] = value / values[offsets[i] + i]
    for i in range(len(first) - 1, -1, -1):
        vector[i] /= values[offsets[i] + i]
        value, offset = vector[i], offsets[i]
        for k in range(first[i], i):
            vector[np.uint64(k)] -= values[np.uint64(offset + k)] * value
