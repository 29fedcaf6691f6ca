"""Cholesky for the tiny systems inside kernels, where a call to LAPACK costs more than the work."""

import math

from slam_core.arrays import Array, kernel


@kernel
def factor_in_place(matrix: Array) -> bool:
    """Replace the lower triangle by its Cholesky factor; False if it has none."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            value = matrix[i, j]
            for k in range(j):
                value -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = value / matrix[j, j]
            elif value > 0.0:
                matrix[i, i] = math.sqrt(value)
            else:
                return False
    return True


@kernel
def solve_in_place(factor: Array, vector: Array) -> None:
    """Replace a right-hand side by the solution, given the lower Cholesky factor."""
    size = len(factor)
    for i in range(size):
        for k in range(i):
            vector[i] -= factor[i, k] * vector[k]
        vector[i] /= factor[i, i]
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            vector[i] -= factor[k, i] * vector[k]
        vector[i] /= factor[i, i]
