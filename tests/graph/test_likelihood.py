"""The compiled likelihood: its values, its companions, and its life in a sampler."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_twostage as ts
from pymc_twostage.graph.likelihood import Likelihood
from tests.graph.brute_force import UNCOMPILED
from tests.graph.test_split import Halve

N = 10
RNG = np.random.default_rng(9)
ROWS = RNG.integers(N, size=25)
COUNTS = RNG.poisson(3, size=25)
ZETAS = RNG.uniform(0.5, 2, (3, N))
POINT = {"zeta_log__": np.zeros(N), "slope": np.array(0.7), "other_log__": np.array(0.2)}


@pytest.fixture(scope="module")
def counts():
    with pm.Model() as model:
        zeta = pm.LogNormal("zeta", shape=N)
        rate = pt.exp(pm.Normal("slope") * zeta[pm.Data("rows", ROWS)])
        pm.Poisson("y", rate, observed=pm.Data("counts", COUNTS))
        pm.HalfNormal("other")
    before = pytensor.dprint(model.basic_RVs, file="str")
    likelihood = Likelihood(model, zeta)
    likelihood.prepare_batch()
    assert likelihood.prepare_gradient()
    assert pytensor.dprint(model.basic_RVs, file="str") == before
    return model, likelihood


def assert_poisson(likelihood, rows, observed):
    values = likelihood.values(POINT)
    rates = np.exp(0.7 * ZETAS[:, rows])
    exact = stats.poisson.logpmf(observed, rates)
    results = [likelihood(zeta, values) for zeta in ZETAS]  # None overwrites an earlier one.
    np.testing.assert_allclose([terms for terms, _ in results], exact)
    priors = stats.norm.logpdf(0.7) + stats.halfnorm.logpdf(np.exp(0.2)) + 0.2
    assert results[0][1] == pytest.approx(priors)
    np.testing.assert_allclose(likelihood.batch(ZETAS, values), exact)
    total, slope = likelihood.gradient(ZETAS[0], values)
    assert total == pytest.approx(exact[0].sum())
    np.testing.assert_allclose(slope, np.bincount(rows, 0.7 * (observed - rates[0]), N), atol=1e-12)
    np.testing.assert_array_equal(likelihood.split().owner, rows)


@pytest.mark.both
def test_terms_batch_and_gradient_are_on_the_natural_scale(counts):
    likelihood = counts[1]
    assert likelihood.names == likelihood.movable == ("slope", "other_log__")
    assert likelihood.tied == ("slope",)
    assert likelihood._batch is not None
    assert_poisson(likelihood, ROWS, COUNTS)


@pytest.mark.both
def test_a_pickled_copy_follows_its_data(counts):
    model, likelihood = cloudpickle.loads(cloudpickle.dumps(counts))
    assert_poisson(likelihood, ROWS, COUNTS)
    pm.set_data({"rows": ROWS[:5:-1], "counts": COUNTS[6:]}, model=model)
    assert_poisson(likelihood, ROWS[:5:-1], COUNTS[6:])
    model["rows"].get_value(borrow=True)[:] = ROWS[6:]
    likelihood.split()
    assert_poisson(likelihood, ROWS[6:], COUNTS[6:])
    assert_poisson(counts[1], ROWS, COUNTS)


def uncompiled(model, **kwargs):
    return Likelihood(model, model["zeta"], compile_kwargs=UNCOMPILED, **kwargs)


def test_new_data_can_couple_the_units():
    with pm.Model() as model:
        pm.Normal("y", pm.Data("mix", np.eye(N)) @ pm.Normal("zeta", shape=N), observed=ZETAS[0])
        likelihood = uncompiled(model)
        assert likelihood.split() is likelihood.split()
        assert likelihood.split().level == "element"
        pm.set_data({"mix": np.tri(N)})
    assert likelihood.split().level == "coupled"


def test_only_ordinary_continuous_parameters_are_movable():
    with pm.Model() as model:
        zeta = pm.Normal("zeta", shape=N)
        others = [
            pm.Flat("flat"),
            pm.Bernoulli("discrete", 0.5),
            pm.Censored("censored", pm.Normal.dist(), 0, None),
            pm.HurdleGamma("hurdle", 0.5, 2, 1, default_transform=None),
            pm.CustomDist("clipped", dist=lambda size: pt.clip(pm.Normal.dist(size=size), 0, 1)),
        ]
        second = ts.StageOneDraws("second", RNG.normal(size=(60, N)))
        pm.Normal("child", others[2])
        pm.Normal("y", zeta + second + sum(others), observed=ZETAS[0])
    likelihood = uncompiled(model)
    assert likelihood.movable == ("flat", "child")
    assert set(likelihood.names) - set(likelihood.tied) == {"child"}
    assert len(likelihood.names) == 7


def test_another_stage_one_prior_is_left_out():
    with pm.Model() as model:
        pm.Normal("zeta", shape=N)
        ts.StageOneDraws("second", RNG.normal(size=(60, N)))
    likelihood = uncompiled(model)
    terms, rest = likelihood(ZETAS[0], [])
    assert (likelihood.names, terms.shape, rest) == ((), (0,), 0)
    assert likelihood.batch(ZETAS, []).shape == (3, 0)
    assert likelihood.split().level == "element"
    np.testing.assert_array_equal(likelihood.gradient(ZETAS[0], [])[1], np.zeros(N))


def test_a_custom_op_has_a_batch_but_no_gradient():
    with pm.Model() as model:
        pm.Normal("y", Halve()(pm.Normal("zeta", shape=N)), observed=np.zeros(N))
    likelihood = uncompiled(model)
    np.testing.assert_allclose(likelihood.batch(ZETAS, []), stats.norm.logpdf(ZETAS / 2))
    assert not likelihood.prepare_gradient()


def test_a_singular_matrix_is_impossible_not_an_error():
    with pm.Model() as model:
        inverse = pt.linalg.inv(pt.outer(z := pm.Normal("zeta", shape=2), z) + pt.diag(z))
        pm.Normal("y", inverse.sum(0), observed=np.zeros(2))
    terms, _ = uncompiled(model)(np.zeros(2), [])
    assert terms.shape == (2,)
    assert not np.isfinite(terms).any()


def test_a_table_that_refuses_made_up_values_still_splits():
    with pm.Model() as model:
        cell = pt.floor(pm.Normal("zeta", 20, shape=N) - 20).astype(int)
        pm.Normal("y", pt.arange(3.0)[cell], observed=np.zeros(N))
    assert uncompiled(model).split().level == "element"
    assert uncompiled(model, probes=20 + ZETAS).split().level == "element"


@pytest.mark.both
@pytest.mark.parametrize("total_size", [None, 25])
def test_refuses_minibatches(total_size):
    with pm.Model() as model:
        observed = pm.Minibatch(1.0 * COUNTS, batch_size=5)
        pm.Normal("y", pm.Normal("zeta"), observed=observed, total_size=total_size)
    with pytest.raises(ValueError, match="log density of 'y' is random"):
        uncompiled(model)
