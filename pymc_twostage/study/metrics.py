"""How close a fit is to the exact posterior, and to the truth."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_twostage.study.exact import Marginal


def wasserstein(a: ArrayLike | Marginal, b: ArrayLike | Marginal) -> float:
    """Return the 2-Wasserstein distance between two distributions of one scalar.

    Each is an exact marginal or an array of draws, of any shape. The distance is the root mean
    square gap between their quantile functions.
    """
    first, second = (x if isinstance(x, Marginal) else np.sort(x, axis=None) for x in (a, b))
    # Draws have a step function for quantiles, so cut the unit interval at every step.
    sizes = [10_000 if isinstance(x, Marginal) else len(x) for x in (first, second)]
    edges = np.union1d(*(np.arange(size + 1) / size for size in sizes))
    middles = (edges[:-1] + edges[1:]) / 2
    gaps = _quantiles(first, middles) - _quantiles(second, middles)
    return float(np.sqrt(np.diff(edges) @ gaps**2))


def _quantiles(distribution: np.ndarray | Marginal, probabilities: np.ndarray) -> np.ndarray:
    if isinstance(distribution, Marginal):
        return distribution.quantile(probabilities)
    return distribution[(probabilities * len(distribution)).astype(int)]
