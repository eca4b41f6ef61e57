"""Lower-triangular algebra.

A sparse matrix is ``(starts, columns, entries)`` by rows, each sorted so that its diagonal is last.
"""

import math

import numpy as np
from numba import njit


@njit(cache=True, fastmath=True)
def multiply(
    starts: np.ndarray, columns: np.ndarray, entries: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Return ``M @ x``."""
    result = np.empty(len(x))
    for i in range(len(x)):
        total = 0.0
        for a in range(starts[i], starts[i + 1]):
            total += entries[a] * x[columns[a]]
        result[i] = total
    return result


@njit(cache=True, fastmath=True)
def multiply_transposed(
    starts: np.ndarray, columns: np.ndarray, entries: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Return ``M.T @ x``."""
    result = np.zeros(len(x))
    for i, value in enumerate(x):
        for a in range(starts[i], starts[i + 1]):
            result[columns[a]] += entries[a] * value
    return result


@njit(cache=True, fastmath=True, error_model="numpy")
def solve(
    starts: np.ndarray, columns: np.ndarray, entries: np.ndarray, b: np.ndarray
) -> np.ndarray:
    """Return ``x`` such that ``M @ x = b``."""
    x = np.empty(len(b))
    for i in range(len(b)):
        total, last = b[i], starts[i + 1] - np.uint32(1)
        for a in range(starts[i], last):
            total -= entries[a] * x[columns[a]]
        x[i] = total / entries[last]
    return x


@njit(cache=True, fastmath=True, error_model="numpy")
def solve_transposed(
    starts: np.ndarray, columns: np.ndarray, entries: np.ndarray, b: np.ndarray
) -> np.ndarray:
    """Return ``x`` such that ``M.T @ x = b``."""
    x = b.copy()
    for i in range(len(b) - 1, -1, -1):
        last = starts[i + 1] - np.uint32(1)
        x[i] = value = x[i] / entries[last]
        for a in range(starts[i], last):
            x[columns[a]] -= entries[a] * value
    return x


@njit(cache=True, fastmath=True, error_model="numpy")
def add_diagonal(
    starts: np.ndarray, columns: np.ndarray, entries: np.ndarray, gain: float, diagonal: np.ndarray
) -> np.ndarray:
    """Return ``U``, on the pattern of ``M``, with ``U.T @ U`` near ``gain**2 M.T @ M + diagonal``.

    This is an incomplete Cholesky factor, exact when the pattern holds its own fill. Only the
    excess over ``M`` is carried from row to row, and it is never let go negative on the diagonal,
    so the factor exists whatever was dropped.
    """
    size = len(diagonal)
    factor = np.zeros(len(entries))
    old, new = np.zeros(size), np.zeros(size)
    for i in range(size - 1, -1, -1):
        last = starts[i + 1] - np.uint32(1)
        own = gain * entries[last]
        pivot = math.sqrt(own**2 + max(factor[last] + diagonal[i], 0.0))
        factor[last] = pivot
        for a in range(starts[i], last):
            j = columns[a]
            old[j] = gain * entries[a]
            new[j] = factor[a] = (own * old[j] + factor[a]) / pivot
        for a in range(starts[i], last):
            j = columns[a]
            was, now = old[j], new[j]
            for b in range(starts[j], starts[j + np.uint32(1)]):
                factor[b] += was * old[columns[b]] - now * new[columns[b]]
        for a in range(starts[i], last):
            old[columns[a]] = new[columns[a]] = 0.0
    return factor


@njit(cache=True, fastmath=True, error_model="numpy")
def cholesky_above(matrix: np.ndarray, floor: float) -> np.ndarray:
    """Return the dense lower Cholesky factor of ``matrix + floor * I``; no pivot is below it."""
    lower = np.zeros_like(matrix)
    for i in range(len(matrix)):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= lower[i, k] * lower[j, k]
            lower[i, j] = total / lower[j, j] if j < i else math.sqrt(max(total, 0.0) + floor)
    return lower


@njit(cache=True, fastmath=True, error_model="numpy")
def dense_solve(lower: np.ndarray, b: np.ndarray, transposed: bool) -> np.ndarray:
    """Solve with a dense lower-triangular matrix, or with its transpose."""
    x = b.copy()
    for step in range(len(b)):
        if transposed:
            i = len(b) - 1 - step
            x[i] /= lower[i, i]
            for j in range(i):
                x[j] -= lower[i, j] * x[i]
        else:
            for j in range(step):
                x[step] -= lower[step, j] * x[j]
            x[step] /= lower[step, step]
    return x
