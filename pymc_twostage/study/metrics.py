"""How close a fit is to the exact posterior, and to the truth."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from pymc_twostage.study.exact import PARAMETERS, MarginalPosterior

_POOLED_QUANTILES = 200


def wasserstein(a: ArrayLike | MarginalPosterior, b: ArrayLike | MarginalPosterior) -> float:
    """Return the 2-Wasserstein distance between two distributions of one scalar.

    Each is an exact marginal or an array of draws, of any shape. The distance is the root mean
    square gap between their quantile functions.
    """
    first, second = (
        x if isinstance(x, MarginalPosterior) else np.sort(x, axis=None) for x in (a, b)
    )
    # Draws have a step function for quantiles, so cut the unit interval at every step.
    sizes = [10_000 if isinstance(x, MarginalPosterior) else len(x) for x in (first, second)]
    edges = np.union1d(*(np.arange(size + 1) / size for size in sizes))
    middles = (edges[:-1] + edges[1:]) / 2
    gaps = _quantiles(first, middles) - _quantiles(second, middles)
    return float(np.sqrt(np.diff(edges) @ gaps**2))


def _quantiles(
    distribution: np.ndarray | MarginalPosterior, probabilities: np.ndarray
) -> np.ndarray:
    if isinstance(distribution, MarginalPosterior):
        return distribution.quantile(probabilities)
    return distribution[(probabilities * len(distribution)).astype(int)]


def quantiles(distribution: np.ndarray | MarginalPosterior) -> np.ndarray:
    """Return equally likely values that stand for a distribution, so that several can be pooled."""
    levels = (np.arange(_POOLED_QUANTILES) + 0.5) / _POOLED_QUANTILES
    if isinstance(distribution, MarginalPosterior):
        return distribution.quantile(levels)
    return np.quantile(distribution, levels, method="hazen")


def pooled_wasserstein(pairs: ArrayLike) -> float:
    """Return the distance between all the fits pooled and all the exact posteriors pooled.

    ``pairs`` holds, for each data set, the :func:`quantiles` of the fit and of the exact posterior.
    Errors that differ in sign between data sets cancel here, as they do not in a mean of distances.
    """
    fitted, exact = np.swapaxes(pairs, 0, 1)
    return wasserstein(fitted, exact)


def monte_carlo_error(chain: np.ndarray) -> float:
    """Estimate the W2 distance between a chain and its own target.

    Each half of the chain is sqrt(2) times that far from the target, and so twice that far from
    the other half.
    """
    return wasserstein(*np.array_split(chain, 2)) / 2


def interval_scores(chain: np.ndarray, truth: float) -> dict[str, float]:
    """Return the posterior mean, and the width and coverage of the central 95% interval."""
    low, high = np.quantile(chain, [0.025, 0.975])
    covered = low <= truth <= high
    return {"mean": float(chain.mean()), "width": float(high - low), "coverage": float(covered)}


def prediction_scores(
    chains: Mapping[str, np.ndarray],
    exposures: np.ndarray,
    y: np.ndarray,
    rng: np.random.Generator,
    n_draws: int = 1000,
) -> dict[str, float]:
    """Score the paper's posterior predictive distribution on new outcomes ``y``.

    ``exposures`` holds stage-one draws for the new units, or for a plug-in fit a single row.
    """
    picks = np.linspace(0, len(chains["slope"]) - 1, n_draws).astype(int)
    intercept, slope, variance = (chains[name][picks] for name in PARAMETERS)
    rows = rng.permutation(np.resize(rng.permutation(len(exposures)), n_draws))
    means = intercept + slope * np.ascontiguousarray(exposures[rows].T)
    predictions = np.sort(means + np.sqrt(variance) * rng.standard_normal(means.shape), axis=1)
    # The k-th of N sorted draws has k / (N + 1) of the distribution below it.
    k = round(0.025 * (n_draws + 1))
    low, high = predictions[:, k - 1], predictions[:, -k]
    return {
        "width": float(np.mean(high - low)),
        "coverage": float(np.mean((low <= y) & (y <= high))),
        "rmse": float(np.sqrt(np.mean((y - means.mean(axis=1)) ** 2))),
    }
