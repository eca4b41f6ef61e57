"""Draws of random kinds, and rows simulated from their fit."""

import numpy as np
from scipy import special, stats

#: Increasing maps from a normal score, one for each kind of column.
COLUMNS = {
    "normal": lambda u, rng: rng.normal() + rng.uniform(0.5, 2) * u,
    "skewed": lambda u, rng: np.exp(0.6 * u),
    "binary": lambda u, rng: u > rng.uniform(-1, 1),
    "count": lambda u, rng: stats.poisson.ppf(special.ndtr(u), rng.choice([0.7, 4, 40])),
    "codes": lambda u, rng: 10 * np.floor(12 * special.ndtr(u)),
    "doses": lambda u, rng: np.array([0, 0.25, 1, 2.5, 10])[(5 * special.ndtr(u)).astype(int)],
    "rain": lambda u, rng: np.maximum(u - rng.uniform(-1, 1), 0) ** 1.5,
    "clipped": lambda u, rng: np.clip(0.5 + u / 2, 0, 1),
    "constant": lambda u, rng: np.full_like(u, 3.0),
}


def dependent_scores(rng, count, size):
    """Standard normal scores with a shared error of either sign, and one that passes along."""
    lags = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    loadings = rng.uniform(0.3, 0.7, size) * rng.choice([-1, 1, 1], size)
    own = np.sqrt(1 - loadings**2)
    correlation = np.outer(loadings, loadings) + np.outer(own, own) * rng.uniform(0, 0.6) ** lags
    return rng.multivariate_normal(np.zeros(size), correlation, count)


def mixture(rng, count, size):
    """Return dependent columns of one to three kinds, and the kind of each."""
    pool = rng.choice(list(COLUMNS), rng.integers(1, 4), replace=False)
    names = np.resize(np.append(pool, "binary") if list(pool) == ["constant"] else pool, size)
    scores = dependent_scores(rng, count, size).T
    columns = [COLUMNS[name](u, rng) for name, u in zip(names, scores, strict=True)]
    return np.column_stack(columns).astype(float), names


def simulate(partial, count):
    """Return flat rows from the fitted density, which is the posterior when there are no data."""
    scores = partial.density.dependence.sample(count, np.random.default_rng(0))
    return partial.expand(partial.density.marginals.forward(scores)[0])
