"""A regression on a spatial exposure, whose fitted density is a known Gaussian."""

import numpy as np
import pymc as pm
from scipy.spatial.distance import cdist

import pymc_twostage as ts

N = 90
PLACES = np.random.default_rng(0).random((N, 2))
CORRELATION = np.exp(-cdist(PLACES, PLACES) / 0.3)


def study(slope, spread=1.0, noise=1.0, pattern=0.0, seed=0):
    """Return a stage one, an outcome, and the mean and covariance of the fitted density."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(0, spread, N) + rng.multivariate_normal(np.zeros(N), CORRELATION, 501)
    y = slope * rows[0] + pattern * np.sin(5 * PLACES[:, 0]) + rng.normal(0, noise, N)
    stage_one = ts.StageOne(rows[1:], locations=PLACES, marginals="normal", dependence="vecchia")
    density = stage_one._partial.density
    assert np.isinf(density.dependence.nu)
    scale = density.marginals.scale
    covariance = density.dependence.covariance(np.arange(N)) * np.outer(scale, scale)
    return stage_one, y, density.marginals.loc, covariance


def regression(stage_one, y, sigma=None, guarded=False):
    with pm.Model() as model:
        zeta = ts.StageOneDraws("zeta", stage_one)
        mean = pm.Normal("intercept", 0, 2) + pm.Normal("slope", 0, 2) * zeta
        if guarded:
            mean += ts.Discrepancy("rest", zeta, sigma=1.0)
        pm.Normal("y", mean, sigma or pm.LogNormal("sigma", -0.5, 0.4), observed=y)
    return model
