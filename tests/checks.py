"""Comparisons whose tolerance comes from Monte Carlo error."""

import arviz as az
import numpy as np
import pymc as pm

#: Standard errors allowed. A sound comparison fails about once in 150,000.
Z = 4.5
#: A chain with fewer effective draws is stuck, and would only widen its own tolerance.
FEWEST_EFFECTIVE = 40


def mcse(chains):
    """The standard error of the mean of an array of shape (chain, draw)."""
    chains = np.atleast_2d(np.asarray(chains, dtype=float))
    if not chains.std():
        return 0.0
    effective = float(az.ess(chains, method="mean"))
    assert effective >= FEWEST_EFFECTIVE, f"only {effective:.0f} effective draws"
    return chains.std() / np.sqrt(effective)


def assert_mean(chains, expected, error=0.0):
    chains = np.asarray(chains, dtype=float)
    assert abs(chains.mean() - expected) <= Z * np.hypot(mcse(chains), error)


def assert_same_posterior(first, second):
    """Compare the means and the mean absolute deviations of two sets of chains."""
    first, second = np.asarray(first), np.asarray(second)
    assert_mean(first, second.mean(), mcse(second))
    spread = np.abs(second - second.mean())
    assert_mean(np.abs(first - second.mean()), spread.mean(), mcse(spread))


def sample(draws=300, **options):
    """``pm.sample`` on one core, quietly."""
    defaults = {"tune": 300, "chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
    return pm.sample(draws, **{**defaults, "compute_convergence_checks": False, **options})
