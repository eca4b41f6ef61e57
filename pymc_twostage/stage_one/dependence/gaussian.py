"""The joint law of the latent scores: factors, a sparse remainder and a shared scale."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import njit
from scipy import linalg, sparse, special

#: The smallest conditional variance of a score, which keeps singular draws inside a density.
VARIANCE_FLOOR = 1e-8
_PROBE_BLOCK = 128


@dataclass(frozen=True)
class Dependence:
    """Scores ``u = sqrt(w) * (loadings @ f + e)``.

    Here ``f`` and ``root @ e`` are standard normal, and ``w`` is inverse gamma with both
    parameters ``nu / 2``, or 1 when ``nu`` is infinite. ``root`` is lower triangular once its
    rows and columns are put in ``order``. Every kind of dependence is a case of this: a diagonal
    root with no factors is independence, and a full one is any covariance.
    """

    root: sparse.csr_array
    loadings: np.ndarray
    order: np.ndarray
    nu: float = math.inf

    @classmethod
    def diagonal(cls, variances: np.ndarray, loadings: np.ndarray | None = None) -> "Dependence":
        """Return scores that are independent given the factors, if there are any."""
        size = len(variances)
        root = sparse.diags_array(np.maximum(variances, VARIANCE_FLOOR) ** -0.5, format="csr")
        return cls(root, np.empty((size, 0)) if loadings is None else loadings, np.arange(size))

    @classmethod
    def full(cls, correlation: np.ndarray) -> "Dependence":
        """Return Gaussian scores with a given positive semidefinite correlation matrix."""
        size = len(correlation)
        try:
            lower = linalg.cholesky(correlation, lower=True)
        except linalg.LinAlgError:
            lower = np.zeros_like(correlation)
        if np.diag(lower).min() ** 2 < VARIANCE_FLOOR:
            shortfall = max(-linalg.eigvalsh(correlation, subset_by_index=[0, 0])[0], 0.0)
            lifted = correlation + (VARIANCE_FLOOR + shortfall) * np.eye(size)
            lower = linalg.cholesky(lifted, lower=True)
        root = sparse.csr_array(linalg.solve_triangular(lower, np.eye(size), lower=True))
        return cls(root, np.empty((size, 0)), np.arange(size))

    @property
    def independent(self) -> bool:
        """Whether there are neither factors nor neighbours."""
        return self.root.nnz == len(self.order) and not self.loadings.size

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """The whitened loadings rotated to orthogonal columns, and their squared lengths."""
        whitened = self.root @ self.loadings
        strengths, rotation = np.linalg.eigh(whitened.T @ whitened)
        return whitened @ rotation, np.maximum(strengths, 0.0)

    @property
    def log_det(self) -> float:
        """Log determinant of the scores' covariance at ``w = 1``."""
        return float(np.log1p(self.spectrum[1]).sum() - 2 * np.log(self.root.diagonal()).sum())

    def distance(self, scores: np.ndarray) -> np.ndarray:
        """Return the squared Mahalanobis distance of each row of scores, at ``w = 1``."""
        directions, strengths = self.spectrum
        white = (self.root @ scores.T).T
        return (white**2).sum(axis=-1) - (white @ directions) ** 2 @ (1 / (1 + strengths))

    def log_density(self, scores: np.ndarray) -> np.ndarray:
        """Return the log density of each row of scores, with ``w`` integrated out."""
        return radial_log_density(self.distance(scores), len(self.order), self.nu) - (
            self.log_det / 2
        )

    @cached_property
    def _packed(self) -> tuple[np.ndarray, ...]:
        root = self.root
        return root.indptr.astype(np.int64), root.indices.astype(np.int64), root.data, self.order

    def colour(self, white: np.ndarray) -> np.ndarray:
        """Solve ``root @ e = white`` for each column of ``white``."""
        return _solve(*self._packed, np.array(white, order="C"))

    def multiply(self, vector: np.ndarray) -> np.ndarray:
        """Return the scores' covariance at ``w = 1`` times a vector."""
        half = _solve_transposed(*self._packed, np.array(vector[:, None], order="C"))
        return self.colour(half)[:, 0] + self.loadings @ (vector @ self.loadings)

    def solve(self, rows: np.ndarray) -> np.ndarray:
        """Return each row times the scores' precision at ``w = 1``."""
        directions, strengths = self.spectrum
        white = (self.root @ rows.T).T
        white -= (white @ directions / (1 + strengths)) @ directions.T
        return (self.root.T @ white.T).T

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw rows of scores."""
        size, factors = self.loadings.shape
        scores = self.colour(rng.standard_normal((size, count)))
        scores += self.loadings @ rng.standard_normal((factors, count))
        if math.isfinite(self.nu):
            scores *= np.sqrt(self.nu / rng.chisquare(self.nu, count))
        return scores.T

    def covariance(self, sites: np.ndarray) -> np.ndarray:
        """Return the covariance of a few sites' scores at ``w = 1``."""
        picks = (np.arange(len(self.order))[:, None] == sites).astype(float)
        rows = _solve_transposed(*self._packed, picks)
        return rows.T @ rows + self.loadings[sites] @ self.loadings[sites].T

    def variances(self, probes: int) -> np.ndarray:
        """Return each score's variance at ``w = 1``: by simulation if sites outnumber probes."""
        size = len(self.order)
        total = (self.loadings**2).sum(axis=1)
        if self.root.nnz == size:
            return total + self.root.diagonal() ** -2
        rng = np.random.default_rng(0)
        for start in range(0, min(size, probes), _PROBE_BLOCK):
            if size <= probes:
                white = np.eye(size, _PROBE_BLOCK, -start)
            else:
                width = min(_PROBE_BLOCK, probes - start)
                white = (rng.integers(2, size=(size, width), dtype=np.int8) - 0.5) * (
                    2 / probes**0.5
                )
            solved = self.colour(white)
            total += np.einsum("ij,ij->i", solved, solved)
        return total


@njit(cache=True, fastmath=True)
def _solve(
    starts: np.ndarray, columns: np.ndarray, entries: np.ndarray, order: np.ndarray, x: np.ndarray
) -> np.ndarray:
    for i in order:
        row, own = x[i], 1.0
        for a in range(starts[i], starts[i + 1]):
            if columns[a] == i:
                own = entries[a]
            else:
                other, weight = x[columns[a]], entries[a]
                for k in range(len(row)):
                    row[k] -= weight * other[k]
        row /= own
    return x


@njit(cache=True, fastmath=True)
def _solve_transposed(
    starts: np.ndarray, columns: np.ndarray, entries: np.ndarray, order: np.ndarray, x: np.ndarray
) -> np.ndarray:
    for i in order[::-1]:
        row = x[i]
        for a in range(starts[i], starts[i + 1]):
            if columns[a] == i:
                row /= entries[a]
        for a in range(starts[i], starts[i + 1]):
            if columns[a] != i:
                other, weight = x[columns[a]], entries[a]
                for k in range(len(row)):
                    other[k] -= weight * row[k]
    return x


def radial_constant(size: int, nu: float) -> float:
    """Return the log density at the centre of a standard normal or Student-t vector."""
    if math.isinf(nu):
        return -size / 2 * math.log(2 * math.pi)
    gammas = special.gammaln((nu + size) / 2) - special.gammaln(nu / 2)
    return float(gammas - size / 2 * math.log(nu * math.pi))


def radial_log_density(distance: np.ndarray, size: int, nu: float) -> np.ndarray:
    """Return the log density of a standard normal or Student-t vector, from its squared length."""
    decay = distance if math.isinf(nu) else (nu + size) * np.log1p(distance / nu)
    return radial_constant(size, nu) - decay / 2
