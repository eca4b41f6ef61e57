"""A sparse precision root from regressing each site on a few earlier neighbours.

With about a hundred draws, least squares overfits ten neighbours. So the weights get a normal
prior whose mean and variance depend on the neighbour's rank, and are learnt from all the sites.
"""

import math

import numpy as np
from numba import njit
from scipy import sparse

from pymc_twostage.stage_one.dependence import VARIANCE_FLOOR

_PRIOR_SITES = 400
_PRIOR_ROUNDS = 8


def fit_root(scores: np.ndarray, neighbours: np.ndarray, df: float) -> sparse.csr_array:
    """Return the root that whitens centred ``scores``, which have ``df`` degrees of freedom."""
    size, count = neighbours.shape
    columns = np.ascontiguousarray(scores.T)
    spread = np.sqrt(np.maximum((columns**2).sum(axis=1) / df, VARIANCE_FLOOR))
    columns = columns / spread[:, None]
    prior_mean, prior_variance = _learn_prior(columns, neighbours, df)

    weights, variances = np.empty((size, count)), np.ones(size)
    for sites in np.array_split(np.arange(size), -(-size // 2000)):
        grams, variance = _grams(columns, neighbours, sites), np.full(len(sites), 1e-3)
        for _ in range(3):
            fit, _, variance = _regress(grams, prior_mean, prior_variance, variance, df)
        weights[sites], variances[sites] = fit, variance

    present = np.column_stack([np.ones(size, bool), neighbours >= 0])
    members = np.column_stack([np.arange(size), neighbours])
    entries = np.column_stack([np.ones(size), -weights]) / spread[members]
    entries /= np.sqrt(variances)[:, None]
    rows = np.nonzero(present)[0]
    return sparse.csr_array((entries[present], (rows, members[present])), shape=(size, size))


def _learn_prior(
    columns: np.ndarray, neighbours: np.ndarray, df: float
) -> tuple[np.ndarray, np.ndarray]:
    """Fit the weights' prior by expectation-maximisation on a sample of the sites."""
    count = neighbours.shape[1]
    sites = np.flatnonzero(neighbours[:, -1] >= 0)
    if len(sites) < 20:
        return np.zeros(count), np.ones(count)
    grams = _grams(columns, neighbours, sites[:: -(-len(sites) // _PRIOR_SITES)].copy())
    prior_mean, prior_variance = np.zeros(count), 0.1 / np.arange(1, count + 1)
    variances = np.full(len(grams), 1e-3)
    for _ in range(_PRIOR_ROUNDS):
        weights, doubt, variances = _regress(grams, prior_mean, prior_variance, variances, df)
        prior_mean = weights.mean(axis=0)
        # MacKay's form of the update, which converges in far fewer rounds.
        learnt = np.maximum(1 - doubt.mean(axis=0) / prior_variance, 1e-6)
        prior_variance = np.maximum(weights.var(axis=0) / learnt, 1e-5)
    return prior_mean, prior_variance


@njit(cache=True, fastmath=True)
def _grams(columns: np.ndarray, neighbours: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """Return the lower triangle of each site's cross-products: neighbours first, then itself."""
    count = neighbours.shape[1]
    grams = np.zeros((len(sites), count + 1, count + 1))
    for k, site in enumerate(sites):
        for a in range(count + 1):
            first = site if a == count else neighbours[site, a]
            for b in range(a + 1):
                second = site if b == count else neighbours[site, b]
                if first >= 0 and second >= 0:
                    total = 0.0
                    for s in range(columns.shape[1]):
                        total += columns[first, s] * columns[second, s]
                    grams[k, a, b] = total
    return grams


@njit(cache=True, fastmath=True, error_model="numpy")
def _regress(
    grams: np.ndarray,
    prior_mean: np.ndarray,
    prior_variance: np.ndarray,
    variances: np.ndarray,
    df: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the weights' posterior means and variances, and updated residual variances."""
    size, count = len(grams), len(prior_mean)
    weights, doubt, updated = np.zeros((size, count)), np.zeros((size, count)), np.empty(size)
    lower, column, half = np.zeros((count, count)), np.zeros(count), np.zeros(count)
    for k in range(size):
        gram, noise = grams[k], variances[k]
        for a in range(count):
            ridge = noise / prior_variance[a]
            for b in range(a + 1):
                total = gram[a, b]
                for c in range(b):
                    total -= lower[a, c] * lower[b, c]
                lower[a, b] = total / lower[b, b] if b < a else math.sqrt(max(total, 0.0) + ridge)
            total = gram[count, a] + ridge * prior_mean[a]
            for c in range(a):
                total -= lower[a, c] * half[c]
            half[a] = total / lower[a, a]
        fitted_df = 0.0
        for a in range(count):
            for b in range(a, count):  # column a of the factor's inverse
                total = 1.0 if b == a else 0.0
                for c in range(a, b):
                    total -= lower[b, c] * column[c]
                column[b] = total / lower[b, b]
                weights[k, a] += column[b] * half[b]
                doubt[k, a] += noise * column[b] ** 2
            fitted_df += 1 - doubt[k, a] / prior_variance[a]
        squares = gram[count, count]
        for a in range(count):
            squares += weights[k, a] * (weights[k, a] * gram[a, a] - 2 * gram[count, a])
            for b in range(a):
                squares += 2 * weights[k, a] * weights[k, b] * gram[a, b]
        updated[k] = max(squares / max(df - fitted_df, 1.0), VARIANCE_FLOOR)
    return weights, doubt, updated
