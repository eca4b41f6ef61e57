"""The README's model on real draws: skewed, heavy-tailed, nearly singular, some identical."""

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_twostage as ts
from tests.checks import assert_mean, sample


@pytest.mark.slow
def test_the_washington_draws_mix(washington):
    rng = np.random.default_rng(0)
    rows = washington.iloc[rng.permutation(len(washington))]
    y = rng.normal(4 * rows.iloc[0], np.sqrt(2))
    with pm.Model(coords={"county": washington.columns}):
        zeta = ts.StageOneDraws("zeta", rows.iloc[1:101], dims="county")
        mean = pm.Normal("intercept", 0, 10) + pm.Normal("slope", 0, 10) * zeta
        pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=y, dims="county")
        posterior = sample(1000, tune=1000, chains=4, step=[ts.AISStep([zeta])]).posterior
    for name in ("intercept", "slope", "sigma"):
        chains = posterior[name].to_numpy()
        print(f"{name}: ESS {float(az.ess(chains)):.0f}, R-hat {float(az.rhat(chains)):.3f}")
        assert az.rhat(chains) <= 1.01
        assert az.ess(chains) >= 400
    np.testing.assert_array_equal(*posterior["zeta"].sel(county=["98154", "98164"]).transpose())


@pytest.mark.slow
def test_rounding_the_washington_draws_leaves_the_slope_as_it_was(washington):
    rng = np.random.default_rng(1)
    rows = washington.to_numpy(float)
    rows = rng.permutation(30 * rows / np.sqrt(rows.var(axis=0).mean()))[:101]
    y, slopes = rng.normal(4 * rows[0] / 42, np.sqrt(2)), []
    for draws in (rows[1:], rows[1:].round()):
        with pm.Model():
            zeta = ts.StageOneDraws("zeta", draws) / 42
            mean = pm.Normal("intercept", 0, 30) + pm.Normal("slope", 0, 30) * zeta
            pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=y)
            slopes.append(sample(500, tune=500).posterior["slope"].to_numpy())
    # The two densities are separate estimates, each off by about a quarter of a posterior sd.
    assert_mean(slopes[1], slopes[0].mean(), slopes[0].std() / 4)
    assert slopes[1].std() == pytest.approx(slopes[0].std(), rel=0.3)
