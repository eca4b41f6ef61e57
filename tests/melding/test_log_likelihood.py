"""``log_likelihood`` under a replaced prior, against closed forms."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_twostage as ts
from pymc_twostage import _compat
from tests.posteriors import posterior

RNG = np.random.default_rng(0)
MEANS, X, Y = RNG.normal(size=(3, 8))


def scored(model, **draws):
    idata = ts.log_likelihood(posterior(model, 4, **draws), model)
    return _compat.groups(idata)["log_likelihood"]["y"].to_numpy().reshape(4, -1)


def test_a_unit_is_integrated_under_its_new_prior():
    sd, links = np.where(np.arange(8) == 3, 0.0, 0.6), RNG.normal(size=(4, 1))
    with pm.Model() as model:
        zeta = ts.StageOneDraws.from_summary("zeta", MEANS, sd)
        new = pm.Normal.dist(pm.Normal("link") * X, 0.5)
        ts.replace_prior(zeta, new, old=pm.Normal.dist(0, 2))
        pm.Normal("y", 2 * zeta[1:], 0.7, observed=Y[1:])
    found = scored(model, link=links[:, 0], zeta=MEANS + sd * RNG.normal(size=(4, 8)))
    variance = sd**2 / (1 + sd**2 * (1 / 0.25 - 1 / 4))
    mean = (MEANS + sd**2 * links * X / 0.25) / (1 + sd**2 * (1 / 0.25 - 1 / 4))
    expected = stats.norm.logpdf(Y, 2 * mean, np.sqrt(4 * variance + 0.49))
    np.testing.assert_allclose(found, expected[:, 1:], atol=2e-3)


def test_a_prior_that_joins_units_is_refused():
    with pm.Model() as model:
        zeta = ts.StageOneDraws.from_summary("zeta", MEANS, 0.6)
        ts.replace_prior(zeta, pm.MvNormal.dist(np.zeros(8), np.eye(8) + 0.5))
        pm.Normal("y", zeta, 0.7, observed=Y)
    with pytest.raises(ValueError, match="replace_prior join the units"):
        scored(model, zeta=RNG.normal(size=(4, 8)))
