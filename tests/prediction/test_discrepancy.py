"""A Discrepancy term for new units, against the Gaussian conditional."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.spatial.distance import cdist

import pymc_twostage as ts
from pymc_twostage.discrepancy import discrepancies
from tests.posteriors import posterior
from tests.prediction.made import NEW, OLD, TINY, N, exposure, predicted

RNG = np.random.default_rng(3)
PLACES, WHITE = RNG.random((N, 2)), RNG.normal(size=N)
COUNT = 2000


def guarded(copy, field, coords=None, **options):
    """Return a model, a posterior in which the term is the same in every draw, and its field."""
    with pm.Model(coords=coords) as model:
        zeta = exposure(**options)
        rest = ts.Discrepancy("rest", zeta, sigma=1.0, correlation_range=field and 2.0)
        pm.Normal("y", zeta + rest, TINY, observed=OLD[0])
    values = {"rest_copy_scale": copy, "rest_copy_white": WHITE[::-1].copy(), "zeta": OLD[0]}
    if field is None:
        return model, posterior(model, COUNT, **values), None
    values |= {"rest_field_scale": field, "rest_field_white": WHITE}
    given = {model[name]: value for name, value in values.items()} | {model["rest_copy_scale"]: 0.0}
    return model, posterior(model, COUNT, **values), rest.eval(given, on_unused_input="ignore")


def check(found, mean, covariance):
    np.testing.assert_allclose(
        found["y"].values, found["zeta"].values + found["rest"].values, atol=1e-6
    )
    rest, sd = found["rest"].to_numpy().reshape(COUNT, -1), np.sqrt(np.diag(covariance).max())
    np.testing.assert_allclose(rest.mean(axis=0), mean, atol=4 * sd / COUNT**0.5)
    np.testing.assert_allclose(np.cov(rest.T), covariance, atol=4 * sd**2 * (2 / COUNT) ** 0.5)


def gain(model):
    return discrepancies(model)[0].field.gain


def kriged(old, new, field, scale):
    def correlation(a, b):
        return np.exp(-cdist(a, b) / 2)

    gain = correlation(new, old) @ np.linalg.inv(correlation(old, old))
    return gain @ field, scale**2 * (correlation(new, new) - gain @ correlation(old, new))


def test_the_copy_has_the_covariance_of_the_new_draws():
    model, idata, _ = guarded(0.7, None)
    new = NEW[:, :3] @ np.triu(np.ones((3, 3)))
    check(predicted(model, idata, new), 0, 0.49 * np.cov(new.T) / OLD.var(axis=0, ddof=1).mean())


def test_the_field_is_kriged_to_the_new_places():
    model, idata, field = guarded(TINY, 3.0, locations=PLACES)
    places = np.vstack([RNG.random((2, 2)), PLACES[4]])
    new = ts.StageOne(NEW[:, :3], locations=places, marginals="normal", dependence="independent")
    found = predicted(model, idata, new)
    check(found, *kriged(PLACES, places, field, 3.0 * gain(model)))

    with pytest.warns(UserWarning, match="no locations"):
        found = predicted(model, idata, NEW[:, :2])
    check(found, field.mean(), field.var() * np.eye(2))


def test_the_field_goes_on_in_time():
    days = pd.date_range("2020-01-01", periods=N + 4)
    model, idata, field = guarded(TINY, 3.0, {"day": days[:N]}, dims="day")
    found = predicted(model, idata, NEW[:, :2], coords={"day": days[[N, N + 3]]})
    check(found, *kriged(np.arange(N)[:, None], np.array([[N], [N + 3]]), field, 3.0 * gain(model)))
    with pytest.raises(ValueError, match="when the new units are"):
        predicted(model, idata, NEW[:, :2])


def test_an_effect_holds_the_term():
    model, idata, field = guarded(0.0, 3.0, locations=PLACES)
    found = ts.effect(idata, {"zeta": lambda z: 2 * z}, model=model)
    np.testing.assert_allclose(found["changed"], (2 * OLD[0] + field).sum())


def test_new_draws_under_a_replaced_prior_are_refused():
    with pm.Model() as model:
        zeta = exposure()
        ts.replace_prior(zeta, pm.Normal.dist(0, 2))
        pm.Normal("y", zeta, observed=OLD[0])
    idata = posterior(model, 2, zeta=OLD[0])
    with pytest.raises(ValueError, match="replace_prior"):
        predicted(model, idata)
    assert (
        ts.effect(idata, {"zeta": lambda z: z + 1}, model=model)["difference"].round(9) == N
    ).all()


def test_weighted_draws_are_used_as_often_as_they_weigh():
    with pm.Model() as model:
        pm.Normal("y", exposure(), observed=OLD[0])
    new = pd.DataFrame(NEW[:, :1]).assign(log_weight=np.log(np.arange(1.0, 51)))
    mean = np.average(NEW[:, 0], weights=np.arange(1, 51))
    assert abs(mean - NEW[:, 0].mean()) > 0.02
    for attrs in (None, {"twostage_method": "plug_in"}):
        found = predicted(model, posterior(model, 2550, attrs=attrs), new)
        assert float(found["zeta"].mean()) == pytest.approx(mean, abs=0.005)
