"""A guarded model goes through every method, and each fit through what follows it."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from pymc.stats.convergence import SamplerWarning, WarningType, log_warning

import pymc_twostage as ts
from pymc_twostage.steps.bending import bent_message
from pymc_twostage.steps.methods import METHODS
from tests.posteriors import posterior

QUICK = {"draws": 30, "tune": 40, "chains": 1, "cores": 1, "progressbar": False}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", METHODS)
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
    kept = fit.posterior
    exposures = fit.constant_data["zeta"] if method == "plug_in" else kept["zeta"]
    rates = np.exp(kept["slope"].values[..., None] * exposures.values + kept["rest"].values)
    np.testing.assert_allclose(found["fitted"], 20 * rates.sum(axis=-1))
    np.testing.assert_allclose(found["ratio"], np.exp(kept["slope"]))
    assert predictions["y"].shape == predictions["rest"].shape == (1, 30, 3)


def test_the_warning_of_bent_exposures_outlasts_a_checkpoint(tmp_path, monkeypatch):
    def sample(model, **_):
        log_warning(SamplerWarning(WarningType.BAD_PARAMS, bent_message("zeta"), "warn"))
        return posterior(model, 4, slope=1.0)

    monkeypatch.setattr(pm, "sample", sample)
    with pm.Model():
        zeta = ts.StageOneDraws("zeta", np.random.default_rng(0).normal(size=(50, 3)))
        pm.Normal("y", pm.Normal("slope") * zeta, observed=np.zeros(3))
        for _ in range(2):
            with pytest.warns(UserWarning, match="ais: Feedback.*Discrepancy"):
                ts.compare_methods(methods="ais", checkpoint=tmp_path)
            monkeypatch.setattr(pm, "sample", lambda **_: pytest.fail("It was fitted again."))
