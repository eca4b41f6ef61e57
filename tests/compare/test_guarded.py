"""A guarded model goes through every method, and each fit through what follows it."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import pymc_twostage as ts
from pymc_twostage.steps.methods import METHODS

QUICK = {"draws": 30, "tune": 40, "chains": 1, "cores": 1, "progressbar": False}
SLOW = [pytest.param(name, marks=pytest.mark.slow) for name in METHODS if name != "plug_in"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", ["plug_in", *SLOW])
def test_each_method_gives_an_effect_a_curve_and_predictions(method):
    rng = np.random.default_rng(0)
    places, draws = rng.random((18, 2)), rng.normal(size=18) + rng.normal(0, 0.5, (80, 18))
    with pm.Model():
        zeta = ts.StageOneDraws("zeta", draws[:, :15], locations=places[:15])
        rest = ts.Discrepancy("rest", zeta, sigma=0.2)
        deaths = rng.poisson(20 * np.exp(0.3 * draws[0, :15]))
        pm.Poisson("y", 20 * pm.math.exp(pm.Normal("slope") * zeta + rest), observed=deaths)
        fits = ts.compare_methods(methods=method, random_seed=1, sample_kwargs=QUICK)
        fit = fits[method]
        found = ts.effect(fit, {"zeta": lambda z: z + 1})
        new = ts.StageOne(draws[:, 15:], locations=places[15:])
        predictions = ts.predict(fit, {"zeta": new}, random_seed=1).predictions
        assert ts.plot_response(fit).get_ylabel() == "ratio of expected y"
    assert len(ts.plot_comparison(fits)) == len(fits.summary()) == 3
    plt.close("all")
    posterior = fit.posterior
    exposures = fit.constant_data["zeta"] if method == "plug_in" else posterior["zeta"]
    rates = np.exp(
        posterior["slope"].values[..., None] * exposures.values + posterior["rest"].values
    )
    np.testing.assert_allclose(found["fitted"], 20 * rates.sum(axis=-1))
    np.testing.assert_allclose(found["ratio"], np.exp(posterior["slope"]))
    assert predictions["y"].shape == predictions["rest"].shape == (1, 30, 3)
