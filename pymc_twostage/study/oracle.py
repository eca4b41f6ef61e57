"""The paper's Oracle Gibbs sampler, which is given the true stage one."""

import numba
import numpy as np

from pymc_twostage.study.exact import COEFFICIENT_SD, PARAMETERS, VARIANCE_SCALE, VARIANCE_SHAPE


def oracle_gibbs(
    y: np.ndarray,
    mean: np.ndarray,
    cov: np.ndarray,
    rng: np.random.Generator,
    *,
    draws: int,
    tune: int,
    thin: int = 10,
) -> dict[str, np.ndarray]:
    """Alternate exact draws of ``zeta``, the coefficients and the variance.

    The alternation mixes slowly, so ``thin`` sweeps separate the draws that are kept.
    """
    values, vectors = np.linalg.eigh(cov)
    # In the eigenbasis of cov the exposures are independent, and the errors still are.
    rotated = np.stack([y, mean, np.ones(len(y))]) @ vectors
    chain = np.empty((tune + draws, 3))
    prior = (COEFFICIENT_SD, VARIANCE_SHAPE, VARIANCE_SCALE)
    _sweep(rotated, np.maximum(values, 0), prior, thin, rng, chain)
    return dict(zip(PARAMETERS, chain[tune:].T, strict=True))


@numba.njit(cache=True)
def _sweep(
    rotated: np.ndarray,
    spread: np.ndarray,
    prior: tuple[float, float, float],
    thin: int,
    rng: np.random.Generator,
    chain: np.ndarray,
) -> None:
    y, mean, ones = rotated[0], rotated[1], rotated[2]
    coefficient_sd, shape, scale = prior
    n = len(y)
    zeta = np.empty(n)
    intercept, slope, variance = 0.0, 0.0, 1.0
    for sweep in range(len(chain) * thin):
        ridge = variance / coefficient_sd**2
        ones_ones, zeta_zeta = n + ridge, ridge
        ones_zeta = ones_y = zeta_y = 0.0
        for i in range(n):
            gain = spread[i] / (slope**2 * spread[i] + variance)
            residual = y[i] - intercept * ones[i] - slope * mean[i]
            zeta[i] = mean[i] + gain * slope * residual
            zeta[i] += np.sqrt(gain * variance) * rng.standard_normal()
            ones_zeta += ones[i] * zeta[i]
            zeta_zeta += zeta[i] ** 2
            ones_y += ones[i] * y[i]
            zeta_y += zeta[i] * y[i]

        # The slope with the intercept integrated out, then the intercept given the slope.
        information = zeta_zeta - ones_zeta**2 / ones_ones
        slope = (zeta_y - ones_zeta * ones_y / ones_ones) / information
        slope += np.sqrt(variance / information) * rng.standard_normal()
        intercept = (ones_y - slope * ones_zeta) / ones_ones
        intercept += np.sqrt(variance / ones_ones) * rng.standard_normal()

        squares = 0.0
        for i in range(n):
            squares += (y[i] - intercept * ones[i] - slope * zeta[i]) ** 2
        variance = (scale + squares / 2) / rng.standard_gamma(shape + n / 2)
        row = sweep // thin
        chain[row, 0], chain[row, 1], chain[row, 2] = intercept, slope, variance
