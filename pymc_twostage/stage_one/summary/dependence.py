"""The dependence of a summary, given as a matrix or a range, in a form that is quick to sample.

Each site is regressed on a few earlier ones, as in Vecchia's approximation. For a matrix, the
result is accepted only if it is shown to be close to what was given.
"""

from collections.abc import Callable

import numpy as np
from numba import njit
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from pymc_twostage.stage_one.dependence.gaussian import Dependence
from pymc_twostage.stage_one.dependence.neighbours import by_location
from pymc_twostage.stage_one.estimation.progress import Progress
from pymc_twostage.stage_one.options import MOST_DENSE

#: A full matrix for this few sites is quick as it is.
_MOST_EXACT = 250
#: The Kullback-Leibler divergence for each site, and the factor by which any one pattern's
#: variance may be understated.
_MOST_DIVERGENCE, _MOST_UNDERSTATED = 0.003, 1.6
_NEIGHBOURS, _CANDIDATES, _FACTORS = (0, 10, 16, 30), 48, (0, 1, 4, 16)
#: Noise of this variance at each site lets two of them coincide.
_JITTER = 1e-8
_BLOCK = 256

#: Multiplies a covariance matrix by some columns.
Product = Callable[[np.ndarray], np.ndarray]


def from_range(locations: np.ndarray, correlation_range: float) -> Dependence:
    """Return scores whose correlation is ``exp(-distance / correlation_range)``."""
    order, neighbours = by_location(locations, _NEIGHBOURS[2])
    members = np.column_stack([neighbours, np.arange(len(order))])
    rows = np.empty(members.shape)
    for start in range(0, len(order), _BLOCK):
        own = members[start : start + _BLOCK]
        gaps = np.linalg.norm(locations[own][:, :, None] - locations[own][:, None], axis=-1)
        grams = np.exp(-gaps / correlation_range) * ((own[:, :, None] >= 0) & (own[:, None] >= 0))
        rows[start : start + _BLOCK] = _whitening_rows(grams, _NEIGHBOURS[2])
    return Dependence(_root(members, rows), np.empty((len(order), 0)), order)


def from_correlation(correlation: np.ndarray) -> Dependence:
    """Return scores with these correlations: sparse if that is close enough, and else in full."""
    size = len(correlation)
    if size <= _MOST_EXACT:
        return Dependence.full(correlation)
    start = np.random.default_rng(0).standard_normal(size)
    values, vectors = eigsh(correlation, _FACTORS[-1] + 1, which="LA", v0=start, tol=1e-8)
    for factors in _FACTORS:
        # The leading patterns are cut down to the size of the next, which leaves a covariance.
        loadings = vectors[:, ::-1][:, :factors] * np.sqrt(
            values[::-1][:factors] - values[-factors - 1]
        )
        rest = correlation - loadings @ loadings.T
        try:
            log_det = 2 * np.log(linalg.cholesky(rest, lower=True).diagonal()).sum()
        except linalg.LinAlgError:
            break
        if found := _approximate(rest.__getitem__, rest.__matmul__, size, log_det):
            return Dependence(found[0], loadings, found[1])
    return Dependence.full(correlation)


class Precision:
    """A sparse precision matrix, factorised so that its inverse need never be held."""

    def __init__(self, matrix: sparse.csc_array) -> None:
        self._matrix = matrix
        scale = abs(matrix).max()
        if not np.isfinite(scale) or abs(matrix - matrix.T).max() > 1e-6 * scale:
            raise ValueError(
                "precision must be finite and symmetric. If only one triangle was stored, add the "
                "other: Q + Q.T - scipy.sparse.diags_array(Q.diagonal())."
            )
        self._solve, self._log_det = _factorise(matrix)

    def _rows(self, elements: np.ndarray) -> np.ndarray:
        picks = np.zeros((self._matrix.shape[0], len(elements)))
        picks[elements, np.arange(len(elements))] = 1.0
        return self._solve(picks).T

    def variances(self) -> np.ndarray:
        """Return the diagonal of the inverse."""
        blocks = _blocks(np.arange(self._matrix.shape[0]))
        return np.concatenate([self._rows(own)[:, own].diagonal() for own in blocks])

    def dependence(self, elements: np.ndarray) -> Dependence:
        """Return scores with the correlations of some of the elements."""
        size, total = len(elements), self._matrix.shape[0]
        others = np.setdiff1d(np.arange(total), elements)
        log_det = -self._log_det
        if len(others):
            log_det += _factorise(self._matrix[others][:, others])[1]

        def rows(sites: np.ndarray) -> np.ndarray:
            return self._rows(elements[sites])[:, elements]

        def product(vector: np.ndarray) -> np.ndarray:
            return self._solve(np.bincount(elements, vector, total))[elements]

        if size > _MOST_EXACT and (found := _approximate(rows, product, size, log_det)):
            root, order, variances = found
            return Dependence((root * np.sqrt(variances)).tocsr(), np.empty((size, 0)), order)
        if size > MOST_DENSE:
            raise ValueError(
                f"A few neighbours for each unit do not capture this precision, and {size:,} units "
                "are too many for a full matrix. Simulate draws from it, and pass those."
            )
        covariance = rows(np.arange(size))
        spreads = np.sqrt(covariance.diagonal())
        return from_correlation(covariance / np.outer(spreads, spreads))


def _factorise(matrix: sparse.csc_array) -> tuple[Product, float]:
    """Return a solver and the log determinant."""
    try:
        factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        pivots = factor.U.diagonal()
        definite = (pivots > 1e-10 * matrix.diagonal()[np.argsort(factor.perm_c)].clip(0)).all()
        definite &= np.array_equal(factor.perm_r, factor.perm_c)
    except RuntimeError:
        definite = False
    if not definite:
        raise ValueError(
            "precision is not positive definite. Give the precision of stage one's posterior: "
            "that of an intrinsic prior, such as an ICAR, has no inverse."
        )
    return factor.solve, float(np.log(pivots).sum())


def _blocks(sites: np.ndarray) -> list[np.ndarray]:
    return np.array_split(sites, -(-len(sites) // _BLOCK))


def _approximate(
    rows: Callable[[np.ndarray], np.ndarray], product: Product, size: int, log_det: float
) -> tuple[sparse.csr_array, np.ndarray, np.ndarray] | None:
    """Return the sparsest root that is close enough to a covariance, its order and the variances.

    ``rows`` gives the covariance's rows for some sites, and ``log_det`` is its log determinant.
    """
    order = np.random.default_rng(0).permutation(size)
    members, variances = _candidates(rows, order)
    grams = np.zeros((*members.shape, members.shape[1]))
    for start in range(0, size, _BLOCK):
        block = rows(np.arange(start, min(start + _BLOCK, size)))
        site, slot = np.nonzero((members >= start) & (members < start + _BLOCK))
        others = members[site]
        grams[site, slot] = block[members[site, slot, None] - start, others] * (others >= 0)
    for count in _NEIGHBOURS:
        root = _root(members, _whitening_rows(grams, count))
        divergence = -np.log(root.diagonal()).sum() - log_det / 2
        if divergence <= _MOST_DIVERGENCE * size and _widest(root, product) <= _MOST_UNDERSTATED:
            return root, order, variances
    return None


def _widest(root: sparse.csr_array, product: Product) -> float:
    """Return the most that any pattern's true variance is of its approximate one."""
    whitened = LinearOperator(root.shape, lambda vector: root @ product(root.T @ vector))
    start = np.random.default_rng(0).standard_normal(root.shape[0])
    return float(eigsh(whitened, 1, which="LA", v0=start, tol=1e-2)[0][0])


def _candidates(
    rows: Callable[[np.ndarray], np.ndarray], order: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each site's most correlated earlier sites followed by itself, and its variance."""
    size, progress = len(order), Progress("Finding each unit's neighbours")
    members, variances, place = (
        np.empty((size, _CANDIDATES + 1), int),
        np.ones(size),
        order.argsort(),
    )
    for sites in _blocks(order):
        progress(f"unit {place[sites[0]]} of {size}")
        block = rows(sites)
        variances[sites] = block[np.arange(len(sites)), sites]
        closeness = np.where(place < place[sites, None], block**2 / variances, -1.0)
        best = np.argpartition(closeness, -_CANDIDATES, axis=1)[:, -_CANDIDATES:]
        members[sites, :-1] = np.where(np.take_along_axis(closeness, best, axis=1) > 0, best, -1)
    members[:, -1] = np.arange(size)
    return members, variances


def _root(members: np.ndarray, rows: np.ndarray) -> sparse.csr_array:
    used = rows != 0
    places = (np.nonzero(used)[0], members[used])
    return sparse.csr_array((rows[used], places), shape=(len(members),) * 2)


@njit(cache=True)
def _whitening_rows(grams: np.ndarray, count: int) -> np.ndarray:
    """Regress each last member on up to ``count`` others, taking the most useful each time.

    Return the weights that turn the members into its standardised residual.
    """
    width = grams.shape[1]
    rows = np.zeros((len(grams), width))
    for site, gram in enumerate(grams):
        # A row for each member: the weights that give its residual on those taken so far.
        left, weights = gram + _JITTER * np.diag(np.diag(gram)), np.eye(width)
        for _ in range(count):
            best, gain = -1, 1e-6 * left[-1, -1]
            for k in range(width - 1):
                if left[k, k] > 0.5 * _JITTER * gram[k, k] and left[k, -1] ** 2 > gain * left[k, k]:
                    best, gain = k, left[k, -1] ** 2 / left[k, k]
            if best < 0:
                break
            pivot, taken = left[best].copy(), weights[best].copy()
            for k in range(width):
                share = pivot[k] / pivot[best]
                for j in range(width):
                    left[k, j] -= share * pivot[j]
                    weights[k, j] -= share * taken[j]
        rows[site] = weights[-1] / np.sqrt(left[-1, -1])
    return rows
