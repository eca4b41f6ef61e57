"""A Gaussian approximation to the latent vector, for a likelihood with terms for each site.

Each site's log likelihood is replaced by the parabola through three fixed points. The result
depends on the parameters, the shared scale and those points, and never on the current scores.
"""

import math
from dataclasses import dataclass

import numpy as np
from numba import njit

from pymc_twostage.kernels import triangular
from pymc_twostage.kernels.likelihood import ScoreLikelihood, Values
from pymc_twostage.kernels.prior import LatentPrior, combine, project

#: The outer points' distance from the centre in standard deviations: a Gauss-Hermite rule.
_SPAN = math.sqrt(3)


@dataclass(slots=True)
class LocalGaussian:
    """One approximation: a bijection between latent vectors and standard normal ones."""

    #: The sparse root's pattern and entries, the factors' dense root, how the remainders give
    #: way to each factor, and the mean.
    arrays: tuple
    log_det: float

    def whiten(self, latent: np.ndarray) -> np.ndarray:
        """Return the standard normal vector of a latent one."""
        return _whiten(latent, *self.arrays)

    def colour(self, white: np.ndarray) -> np.ndarray:
        """Return the latent vector of a standard normal one."""
        return _colour(white, *self.arrays)


class LocalApproximation:
    """Makes the Gaussian for any parameters, about a centre that tuning provides."""

    def __init__(self, prior: LatentPrior, likelihood: ScoreLikelihood) -> None:
        self._prior, self._likelihood = prior, likelihood

    def recentre(self, centre: np.ndarray, spread: np.ndarray, values: Values) -> None:
        """Fix the points, from the latent vector's mean and the scores' standard deviations."""
        prior = self._prior
        scores, span = prior.evaluate(centre, 0.0)[0], _SPAN * spread
        self._points = [self._likelihood.exposures(scores + side * span) for side in (-1, 0, 1)]
        pull = centre.copy()
        pull[prior.factors :] = prior.matrix.T @ (prior.matrix @ centre[prior.factors :])
        self._fixed = (self._likelihood.group, span, centre, pull, *prior.root, prior.loadings)

    def __call__(self, values: Values, log_scale: float) -> LocalGaussian:
        """Return the Gaussian for these parameters and this shared scale."""
        at, (below, middle, above) = self._likelihood.at, self._points
        heights = at(below, values)[0], at(middle, values)[0], at(above, values)[0]
        *arrays, log_det = _approximate(*heights, log_scale, *self._fixed)
        return LocalGaussian((*self._prior.root[:2], *arrays), log_det)


@njit(cache=True, error_model="numpy")
def _approximate(
    below: np.ndarray,
    middle: np.ndarray,
    above: np.ndarray,
    log_scale: float,
    group: np.ndarray,
    span: np.ndarray,
    centre: np.ndarray,
    pull: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    loadings: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
    factors, size = loadings.shape
    precision = math.exp(-log_scale)
    slope, curvature = np.zeros(size), np.zeros(size)
    for i, g in enumerate(group):
        bend = (2 * middle[g] - below[g] - above[g]) / span[i] ** 2
        if math.isfinite(bend):  # otherwise the site falls back to its prior
            slope[i], curvature[i] = (above[g] - below[g]) / (2 * span[i]), max(bend, 0.0)
    root = triangular.add_diagonal(starts, columns, entries, math.sqrt(precision), curvature)

    # Eliminate the remainders. What is left for the factors is written as a sum of squares, so
    # that it stays positive definite even when the sparse root is inexact.
    give = np.empty((factors, size))
    linked = len(entries) > size
    roots = np.empty((factors, 2 * size if linked else size))
    for k in range(factors):
        if linked:
            half = triangular.solve_transposed(starts, columns, root, curvature * loadings[k])
            give[k] = triangular.solve(starts, columns, root, half)
            white = triangular.multiply(starts, columns, entries, give[k])
            for i in range(size):
                roots[k, i] = math.sqrt(curvature[i]) * (loadings[k, i] - give[k, i])
                roots[k, size + i] = math.sqrt(precision) * white[i]
        else:
            for i in range(size):
                give[k, i] = loadings[k, i] * curvature[i] / root[i] ** 2
                roots[k, i] = (
                    loadings[k, i] * entries[i] * math.sqrt(precision * curvature[i]) / root[i]
                )
    factor_root = triangular.cholesky_above(roots @ roots.T, precision)

    force = slope - precision * pull[factors:]
    factor_force = project(loadings, slope) - precision * pull[:factors] - project(give, force)
    half = triangular.dense_solve(factor_root, factor_force, False)
    factor_shift = triangular.dense_solve(factor_root, half, True)
    half = triangular.solve_transposed(starts, columns, root, force)
    shift = combine(-factor_shift, give, triangular.solve(starts, columns, root, half))

    log_det = 0.0
    for i in range(size):
        log_det += math.log(root[starts[i + 1] - 1])
    for k in range(factors):
        log_det += math.log(factor_root[k, k])
    return root, factor_root, give, centre + np.concatenate((factor_shift, shift)), log_det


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
