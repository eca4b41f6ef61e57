"""Empirical Bayes pooling of means and variances that were each estimated from few draws.

An estimate moves toward the others as far as sampling noise explains their scatter, and never
by more than that noise allows, so a unit that truly differs stays different.
"""

import numpy as np
from scipy import special

from pymc_twostage.stage_one.draws.weights import effective_count, moments

_FEWEST_UNITS = 10


def pool_means(draws: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Return the columns' means, shrunk. Noise left in them would attenuate an effect."""
    means, variances = moments(draws, weights)
    if len(means) < _FEWEST_UNITS:
        return means
    own = variances / effective_count(weights, len(draws))
    # Noise that all the units share does not scatter them.
    noise = own * (1 - moments(draws.mean(axis=1), weights)[1] / variances.mean())
    pull = noise / np.maximum(np.maximum(means.var() - noise.mean(), 0.0) + noise, 1e-300)
    limit = np.sqrt(own)
    return means + np.clip(pull * (means.mean() - means), -limit, limit)


def pool_variances(variances: np.ndarray, df: float) -> np.ndarray:
    """Return variances with ``df`` degrees of freedom each, shrunk on the log scale."""
    if len(variances) < _FEWEST_UNITS:
        return variances
    noise = special.polygamma(1, df / 2)
    logs = np.log(variances)
    trend = logs.mean()
    pull = min(1.0, noise / max(np.mean((logs - trend) ** 2), 1e-300))
    limit = 2.5 * np.sqrt(noise)
    pooled = np.exp(logs + np.clip(pull * (trend - logs), -limit, limit))
    return pooled * np.mean(variances / pooled)
