"""Small models and draws that the tests of prediction share."""

import numpy as np
import pymc as pm

import pymc_twostage as ts
from pymc_twostage import _compat

N, TINY = 12, 1e-9
_RNG = np.random.default_rng(0)
OLD = _RNG.normal(size=N) + _RNG.normal(0, 0.5, (60, N))
NEW = 5 + _RNG.normal(size=N) + _RNG.normal(0, 0.5, (50, N))


def exposure(name="zeta", draws=OLD, **options):
    return ts.StageOneDraws(name, draws, marginals="normal", dependence="independent", **options)


def predicted(model, idata, stage_one=NEW, **options):
    stage_one = stage_one if isinstance(stage_one, dict) else {"zeta": stage_one}
    result = ts.predict(idata, stage_one, model=model, random_seed=1, **options)
    return _compat.groups(result)["predictions"]


def simple(mean, draws=OLD, dims=None, **options):
    """Return a model whose outcome is its mean, to within rounding."""
    with pm.Model(**options) as model:
        mu = mean(exposure(draws=draws, dims=dims))
        pm.Normal("y", mu, TINY, observed=np.zeros(mu.shape.eval()))
    return model
