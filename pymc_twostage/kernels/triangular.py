"""Lower-triangular algebra.

A sparse matrix is ``(starts, columns, entries)`` by rows, each sorted so that its diagonal is last.
"""

import math

import numpy as np
from numba import njit

#: The most entries in a row that :func:`elimination_plan` can number.
LONGEST_ROW = 256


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


@njit(cache=True)
def elimination_plan(starts: np.ndarray, columns: np.ndarray) -> tuple:
    """List, row by row, the pairs of entries whose product falls on the pattern, and where.

    Returns each row's start in the list, the pairs as offsets in their row, and their targets.
    """
    size = len(starts) - 1
    counts = np.zeros(size + 1, np.uint32)
    offset = np.full(size, -1)
    pairs, targets = np.empty((0, 2), np.uint8), np.empty(0, np.uint32)
    for filling in (False, True):
        if filling:
            pairs, targets = np.empty((counts[-1], 2), np.uint8), np.empty(counts[-1], np.uint32)
        found = 0
        for i in range(size):
            row = columns[starts[i] : starts[i + 1] - 1]
            for a, j in enumerate(row):
                offset[j] = a
            for a, j in enumerate(row):
                for target in range(starts[j], starts[j + 1]):
                    if offset[columns[target]] >= 0:
                        if filling:
                            pairs[found, 0], pairs[found, 1] = a, offset[columns[target]]
                            targets[found] = target
                        found += 1
            for j in row:
                offset[j] = -1
            counts[i + 1] = found
    return counts, pairs, targets


@njit(cache=True, fastmath=True, error_model="numpy")
def add_diagonal(
    starts: np.ndarray,
    entries: np.ndarray,
    plan_starts: np.ndarray,
    pairs: np.ndarray,
    targets: np.ndarray,
    gain: float,
    diagonal: np.ndarray,
    damping: float,
) -> np.ndarray:
    """Return ``U``, on the pattern of ``M``, with ``U.T @ U`` near ``gain**2 M.T @ M + diagonal``.

    This is an incomplete Cholesky factor, exact when the pattern holds its own fill. Only the
    excess over ``M`` is carried from row to row, and it is never let go negative on the diagonal,
    so the factor exists whatever was dropped. Errors can still grow from row to row. A ``damping``
    below one stops that, by shrinking the excess off the diagonal.
    """
    factor = np.zeros(len(entries))
    old, new = np.empty(LONGEST_ROW), np.empty(LONGEST_ROW)
    for i in range(len(diagonal) - 1, -1, -1):
        first, last = starts[i], starts[i + 1] - np.uint32(1)
        own = gain * entries[last]
        factor[last] = pivot = math.sqrt(own**2 + max(factor[last] + diagonal[i], 0.0))
        inverse = 1 / pivot
        for a in range(first, last):
            old[a - first] = was = gain * entries[a]
            new[a - first] = factor[a] = (own * was + damping * factor[a]) * inverse
        for k in range(plan_starts[i], plan_starts[i + 1]):
            a, b = pairs[k, 0], pairs[k, 1]
            factor[targets[k]] += old[a] * old[b] - new[a] * new[b]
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
