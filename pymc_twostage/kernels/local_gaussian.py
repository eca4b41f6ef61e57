"""The Gaussian that is the stage-one prior times a parabola in each site's score."""

import math
from dataclasses import dataclass

import numpy as np
from numba import njit
from scipy import linalg

from pymc_twostage.kernels import triangular
from pymc_twostage.kernels.prior import LatentPrior, combine, project, square

_MOST_REFINEMENTS = 10
#: A correction to the mean with this squared length, in posterior sds, is the last one.
_SMALL_CORRECTION = 2.0
#: A damped root is taken if it is nearer to the exact one by this much Kullback-Leibler divergence.
_DAMPINGS, _CLEAR_GAIN, _PROBES = (1.0, 0.9, 0.7), 3.0, 32


@dataclass(slots=True)
class LocalGaussian:
    """One approximation: a bijection between latent vectors and standard normal ones."""

    #: The sparse root's pattern and entries, the factors' dense root, how the remainders give
    #: way to each factor, and the mean.
    arrays: tuple
    log_det: float
    #: The likelihood's curvature at each site.
    curvature: np.ndarray

    def whiten(self, latent: np.ndarray) -> np.ndarray:
        """Return the standard normal vector of a latent one."""
        return _whiten(latent, *self.arrays)

    def colour(self, white: np.ndarray) -> np.ndarray:
        """Return the latent vector of a standard normal one."""
        return _colour(white, *self.arrays)

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        """Turn a gradient in the latent vector into one in the standard normals."""
        return _colour_transposed(gradient, *self.arrays[:-1])


class SiteCurvature:
    """Multiplies the prior by a parabola in each site's score."""

    def __init__(self, prior: LatentPrior) -> None:
        self._prior, self._damping = prior, 1.0
        if prior.dense is None:
            starts, columns, entries = prior.root
            self._plan = (starts, entries, *triangular.elimination_plan(starts, columns))

    def choose_damping(self, curvature: np.ndarray) -> None:
        """Damp the sparse root from now on, if it breaks down at this typical curvature."""
        prior = self._prior
        if prior.dense is not None or not prior.linked:
            return
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, prior.size))
        least = math.inf
        for damping in _DAMPINGS:
            root = triangular.add_diagonal(*self._plan, 1.0, curvature, damping)
            draws = (triangular.solve(*prior.root[:2], root, probe) for probe in probes)
            energy = [square(triangular.multiply(*prior.root, x)) + curvature @ x**2 for x in draws]
            divergence = np.mean(energy) / 2 + np.log(root[prior.root[0][1:] - 1]).sum()
            if divergence < least - _CLEAR_GAIN:
                self._damping, least = damping, divergence

    def gaussian(
        self,
        slope: np.ndarray,
        curvature: np.ndarray,
        precision: float,
        centre: np.ndarray,
        pull: np.ndarray,
        loadings: np.ndarray,
    ) -> LocalGaussian:
        """Return the product, given the parabolas at a centre and the prior's pull on it."""
        prior = self._prior
        if prior.dense is None:
            gain = math.sqrt(precision)
            root = triangular.add_diagonal(*self._plan, gain, curvature, self._damping)
        else:
            root = _dense_root(precision * prior.dense, curvature)
        # Eliminate the remainders. What is left for the factors is written as a sum of squares,
        # so that it stays positive definite even when the sparse root is inexact.
        if prior.linked and len(loadings):
            by_site = np.ascontiguousarray(loadings.T, np.float32 if len(loadings) > 24 else float)
            give, roots = _give_way(root, curvature, precision, *prior.root, by_site)
        else:
            give, roots = _give_way_alone(root, curvature, precision, prior.root[2], loadings)
        factor_root = triangular.cholesky_above((roots.T @ roots).astype(float), precision)
        parts = (root, factor_root, give, slope, curvature, precision, centre, pull)
        mean, log_det = _finish(*parts, *prior.root, loadings)
        return LocalGaussian((*prior.root[:2], root, factor_root, give, mean), log_det, curvature)


def _dense_root(matrix: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """Return the rows of the lower-triangular ``U`` with ``U.T @ U = matrix + diagonal``."""
    np.fill_diagonal(matrix, (1 + 1e-12) * matrix.diagonal() + diagonal)
    flipped = linalg.cholesky(matrix[::-1, ::-1], check_finite=False)
    return flipped[::-1, ::-1][np.tri(len(matrix), dtype=bool)]


@njit(cache=True, error_model="numpy")
def _finish(
    root: np.ndarray,
    factor_root: np.ndarray,
    give: np.ndarray,
    slope: np.ndarray,
    curvature: np.ndarray,
    precision: float,
    centre: np.ndarray,
    pull: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    loadings: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Return the mean and the log determinant."""
    factors, size = loadings.shape
    linked = len(entries) > size
    parts = (starts, columns, root, factor_root, give)

    # An inexact root misplaces the mean when the parameters pull hard, so refine it by conjugate
    # gradients. They always start from the centre: the result depends on the parameters alone.
    residual = np.concatenate((project(loadings, slope), slope)) - precision * pull
    mean, direction, last = centre.copy(), np.zeros(len(centre)), 1.0
    for step in range(_MOST_REFINEMENTS):
        white = _colour_transposed(residual, *parts)
        error = square(white)
        if not linked or error < _SMALL_CORRECTION or step == _MOST_REFINEMENTS - 1:
            mean = _colour(white, *parts, mean)
            break
        direction = _colour(white, *parts, error / last * direction)
        bent = curvature * combine(direction[:factors], loadings, direction[factors:])
        white = triangular.multiply(starts, columns, entries, direction[factors:])
        spring = triangular.multiply_transposed(starts, columns, entries, white)
        image = np.concatenate(
            (precision * direction[:factors] + project(loadings, bent), precision * spring + bent)
        )
        length, last = error / (direction * image).sum(), error
        mean += length * direction
        residual -= length * image

    log_det, product = 0.0, 1.0
    for i in range(size):
        product *= root[starts[i + 1] - 1]
        if not 1e-100 < product < 1e100:  # logarithms are dear, so take few
            log_det, product = log_det + math.log(product), 1.0
    log_det += math.log(product)
    for k in range(factors):
        log_det += math.log(factor_root[k, k])
    return mean, log_det


@njit(cache=True, fastmath=True, error_model="numpy")
def _give_way(
    root: np.ndarray,
    curvature: np.ndarray,
    precision: float,
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    loadings: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return how the remainders give way to each factor, and the squares' roots by column.

    The loadings have a row for each site here, and their precision is that of the work.
    """
    (size, factors), cast = loadings.shape, loadings.dtype.type
    solved, roots = np.empty_like(loadings), np.empty((2 * size, factors), loadings.dtype)
    row, white = np.empty(factors, loadings.dtype), np.empty(factors, loadings.dtype)
    for i in range(size):
        weight = cast(curvature[i])
        for k in range(factors):
            solved[i, k] = weight * loadings[i, k]
    for i in range(size - 1, -1, -1):
        last = starts[i + 1] - np.uint32(1)
        inverse = cast(1 / root[last])
        for k in range(factors):
            row[k] = solved[i, k] = solved[i, k] * inverse
        for a in range(starts[i], last):
            j, weight = columns[a], cast(root[a])
            for k in range(factors):
                solved[j, k] -= weight * row[k]
    gain = cast(math.sqrt(precision))
    for i in range(size):
        last = starts[i + 1] - np.uint32(1)
        for k in range(factors):
            row[k], white[k] = solved[i, k], 0.0
        for a in range(starts[i], last):
            j, weight, entry = columns[a], cast(root[a]), cast(entries[a])
            for k in range(factors):
                row[k] -= weight * solved[j, k]
                white[k] += entry * solved[j, k]
        steep, inverse, own = (
            cast(math.sqrt(curvature[i])),
            cast(1 / root[last]),
            cast(entries[last]),
        )
        for k in range(factors):
            solved[i, k] = value = row[k] * inverse
            roots[i, k] = steep * (loadings[i, k] - value)
            roots[size + i, k] = gain * (white[k] + own * value)
    give = np.empty((factors, size))
    for k in range(factors):
        for i in range(size):
            give[k, i] = solved[i, k]
    return give, roots


@njit(cache=True, error_model="numpy")
def _give_way_alone(
    root: np.ndarray,
    curvature: np.ndarray,
    precision: float,
    entries: np.ndarray,
    loadings: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Do as :func:`_give_way` does, for independent remainders and a row for each factor."""
    give, roots = np.empty_like(loadings), np.empty_like(loadings)
    for k in range(len(loadings)):
        for i in range(loadings.shape[1]):
            share = loadings[k, i] / root[i]
            give[k, i] = share * curvature[i] / root[i]
            roots[k, i] = share * entries[i] * math.sqrt(precision * curvature[i])
    return give, roots.T


@njit(cache=True)
def _colour_transposed(
    force: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    root: np.ndarray,
    factor_root: np.ndarray,
    give: np.ndarray,
) -> np.ndarray:
    on_factors, on_remainders = force[: len(give)], force[len(give) :]
    half = triangular.dense_solve(factor_root, on_factors - project(give, on_remainders), False)
    return np.concatenate((half, triangular.solve_transposed(starts, columns, root, on_remainders)))


@njit(cache=True)
def _whiten(
    latent: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    root: np.ndarray,
    factor_root: np.ndarray,
    give: np.ndarray,
    mean: np.ndarray,
) -> np.ndarray:
    offset = latent - mean
    factors, remainders = offset[: len(give)], offset[len(give) :]
    white = triangular.multiply(starts, columns, root, combine(factors, give, remainders))
    return np.concatenate((combine(factors, factor_root, np.zeros(len(give))), white))


@njit(cache=True)
def _colour(
    white: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    root: np.ndarray,
    factor_root: np.ndarray,
    give: np.ndarray,
    mean: np.ndarray,
) -> np.ndarray:
    factors = triangular.dense_solve(factor_root, white[: len(give)], True)
    remainders = triangular.solve(starts, columns, root, white[len(give) :])
    return mean + np.concatenate((factors, combine(-factors, give, remainders)))
