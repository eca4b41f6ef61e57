"""Weighted draws: every use of them must see the law that the weights describe."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pymc_twostage as ts
from pymc_twostage.kernels import importance, rows
from tests.checks import Z, assert_mean
from tests.kernels.numpy_terms import CountTerms
from tests.kernels.test_importance import DRAWS, VALUES, assert_frequencies, choices, run

TARGET = stats.multivariate_normal([0.6, 0.0, -0.4], 0.7 * np.eye(3) + 0.4)
WIDE = np.random.default_rng(0).normal(0, 1.6, (4000, 3))
LOG_WEIGHTS = TARGET.logpdf(WIDE) - stats.norm.logpdf(WIDE, 0, 1.6).sum(axis=1)
WEIGHTS = np.exp(LOG_WEIGHTS)


@pytest.mark.parametrize(
    ("marginals", "dependence"), [("auto", "auto"), ("flexible", "sample"), ("kde", "vecchia")]
)
def test_the_density_is_that_of_the_weighted_law(marginals, dependence):
    partial = ts.StageOne(
        WIDE, weights=WEIGHTS, marginals=marginals, dependence=dependence
    )._partial
    scores = partial.density.dependence.sample(50_000, np.random.default_rng(1))
    found, error = partial.density.marginals.forward(scores)[0], partial.draws.effective**-0.5
    np.testing.assert_allclose(found.mean(axis=0), TARGET.mean, atol=Z * error)
    np.testing.assert_allclose(np.cov(found.T), TARGET.cov, atol=Z * 1.5 * error)


def test_uneven_weights_do_not_pass_for_dependence():
    rng = np.random.default_rng(0)
    partial = ts.StageOne(rng.normal(size=(300, 80)), weights=rng.lognormal(0, 1.2, 300))._partial
    assert partial.density.dependence.independent
    assert not partial.looks_dependent


@pytest.mark.both
def test_forward_draws_follow_a_log_weight_column():
    frame = pd.DataFrame(WIDE, columns=list("ABC")).assign(**{".log_weight": LOG_WEIGHTS})
    with pm.Model(coords={"unit": list("CA")}):
        zeta = ts.StageOneDraws("zeta", frame, dims="unit", dependence="independent")
    assert_mean(pm.draw(zeta, 3000, random_seed=0)[:, 1], np.average(WIDE[:, 0], weights=WEIGHTS))


def test_iis_and_whole_rows_match_enumeration():
    weights, terms = np.array([1.0, 3.0, 1.0, 1.5, 2.0]), CountTerms(np.eye(3))
    partial = ts.StageOne(DRAWS, weights=weights, dependence="independent")._partial
    found = run(importance.IISSampler(partial, terms, VALUES, joint_moves=0), 4000)[0]
    picks, zetas = choices(DRAWS)
    assert_frequencies(
        found, picks, terms.batch(zetas, VALUES).sum(axis=1) + np.log(weights)[picks].sum(axis=1)
    )
    assert_mean(run(rows.RandomRow(partial, terms), 3000)[0][:, 0] == 1, 3 / weights.sum())
    np.testing.assert_allclose(
        rows.WeightedRow(partial, terms).weights(VALUES),
        special.softmax(terms.batch(DRAWS, VALUES).sum(axis=1) + np.log(weights)),
    )


def test_weights_are_saved(tmp_path):
    array = xr.DataArray(WIDE, {"weight": ("draw", WEIGHTS)}, ("draw", "unit"))
    ts.StageOne(array, dependence="independent").save(tmp_path / "fit.nc")
    loaded = ts.StageOne.load(tmp_path / "fit.nc")._partial
    np.testing.assert_allclose(
        loaded.plug_in(), np.average(WIDE, axis=0, weights=WEIGHTS), atol=1e-9
    )


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.r_[1e6, np.ones(3999)], r"leave 1\.0 of 4000"),
        (np.ones(3), "3 weights for 4000 draws"),
        (LOG_WEIGHTS, "For log weights"),
        (np.zeros(4000), "0 effective"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(ValueError, match=message):
        ts.StageOne(WIDE, weights=weights)
