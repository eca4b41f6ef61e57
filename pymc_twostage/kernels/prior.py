"""The stage-one density with its factors and shared scale as variables of their own.

The *latent* vector is the factors ``f`` followed by the remainders ``e``, and the scores are
``loadings @ f + e``. Given the shared scale ``w`` it is Gaussian. Sites are in the dependence's
order, so that the root is lower triangular.
"""

import math

import numpy as np
from numba import njit
from scipy import sparse

from pymc_twostage.kernels import triangular
from pymc_twostage.stage_one.dependence.gaussian import Dependence

_LONGEST_SPARSE_ROW = 60


class LatentPrior:
    """The arrays of a fitted dependence, laid out for the kernels."""

    def __init__(self, dependence: Dependence) -> None:
        order = dependence.order
        self.size, self.factors = dependence.loadings.shape
        root = dependence.root[order][:, order]
        root.sort_indices()
        #: The remainders' whole precision matrix, when the root is too full to treat as sparse.
        self.dense = None
        longest = np.diff(root.indptr).max()
        if longest > _LONGEST_SPARSE_ROW:
            full, places = root.toarray(), np.tril_indices(self.size)
            root, self.dense = sparse.csr_array((full[places], places)), full.T @ full
        self.nu = dependence.nu
        self.scaled = math.isfinite(self.nu)
        self.linked = root.nnz > self.size
        self.root = (root.indptr.astype(np.uint32), root.indices.astype(np.uint32), root.data)
        by_column = root.tocsc()
        self.root_by_column = (
            by_column.indptr.astype(np.uint32),
            by_column.indices.astype(np.uint32),
            by_column.data,
        )
        #: The diagonal of the remainders' precision.
        self.precision = np.bincount(root.indices, root.data**2, self.size)
        #: The loadings, a row for each factor.
        self.loadings = np.ascontiguousarray(dependence.loadings[order].T)
        self._white_loadings = np.ascontiguousarray((root @ self.loadings.T).T)
        gram = self._white_loadings @ self._white_loadings.T
        self._factor_root = triangular.cholesky_above(gram, 1.0)

    def complete(self, scores: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Draw the latent vector and the log of the shared scale, given the scores."""
        chi_square = rng.chisquare(self.nu + self.size) if self.scaled else math.inf
        noise = rng.standard_normal(self.factors)
        arrays = (self.loadings, self._white_loadings, self._factor_root)
        return _complete(scores, noise, chi_square, self.nu, *self.root, *arrays)

    def distance(self, scores: np.ndarray) -> float:
        """Return the scores' squared Mahalanobis distance, at a shared scale of one."""
        white = triangular.multiply(*self.root, scores)
        along = project(self._white_loadings, white)
        return square(white) - square(triangular.dense_solve(self._factor_root, along, False))

    def evaluate(self, latent: np.ndarray, log_scale: float) -> tuple[np.ndarray, float]:
        """Return the scores, and the log density of the latent vector and the log scale."""
        return evaluate(latent, log_scale, self.nu, *self.root, self.loadings)


@njit(cache=True, fastmath=True)
def combine(weights: np.ndarray, rows: np.ndarray, base: np.ndarray) -> np.ndarray:
    """Return ``base + weights @ rows``."""
    result = base.copy()
    for k, weight in enumerate(weights):
        for i in range(len(base)):
            result[i] += weight * rows[k, i]
    return result


@njit(cache=True, fastmath=True)
def project(rows: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return ``rows @ x``."""
    result = np.empty(len(rows))
    for k in range(len(rows)):
        total = 0.0
        for i in range(len(x)):
            total += rows[k, i] * x[i]
        result[k] = total
    return result


@njit(cache=True, fastmath=True)
def square(x: np.ndarray) -> float:
    """Return the squared length of a vector."""
    total = 0.0
    for value in x:
        total += value * value
    return total


@njit(cache=True, error_model="numpy")
def evaluate(
    latent: np.ndarray,
    log_scale: float,
    nu: float,
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    loadings: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Return the scores, and the log density of the latent vector and the log scale."""
    factors, remainders = latent[: len(loadings)], latent[len(loadings) :]
    distance = square(factors) + square(triangular.multiply(starts, columns, entries, remainders))
    if math.isfinite(nu):
        distance = (distance + nu) * math.exp(-log_scale) + (len(latent) + nu) * log_scale
    return combine(factors, loadings, remainders), -distance / 2


@njit(cache=True, error_model="numpy")
def _complete(
    scores: np.ndarray,
    noise: np.ndarray,
    chi_square: float,
    nu: float,
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    loadings: np.ndarray,
    white_loadings: np.ndarray,
    factor_root: np.ndarray,
) -> tuple[np.ndarray, float]:
    white = triangular.multiply(starts, columns, entries, scores)
    half = triangular.dense_solve(factor_root, project(white_loadings, white), False)
    scale = 1.0
    if math.isfinite(nu):
        scale = (nu + max(square(white) - square(half), 0.0)) / chi_square
    factors = triangular.dense_solve(factor_root, half + math.sqrt(scale) * noise, True)
    return np.concatenate((factors, combine(-factors, loadings, scores))), math.log(scale)
