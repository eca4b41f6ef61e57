"""ConjugateStep inside pm.sample."""

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_twostage as ts
from tests.graph.brute_force import UNCOMPILED
from tests.rounding import same_bits

N = 12
RNG = np.random.default_rng(8)
X = RNG.normal(1, 1, N)
Y = RNG.normal(1 + 2 * X, 1.5)
QUIET = {"progressbar": False, "compute_convergence_checks": False}


def build():
    with pm.Model() as model:
        intercept, slope = pm.Normal("intercept", 1, 2), pm.Normal("slope", 0, 2)
        variance = pm.InverseGamma("variance", 3, 6)
        mean = intercept + slope * pm.Data("x", X)
        pm.Normal("y", mean, pm.math.sqrt(variance), observed=Y)
        return model, ts.ConjugateStep([intercept, slope, variance], rng=1)


@pytest.fixture(scope="module")
def line():
    return build()


def test_matches_quadrature(line):
    model, step = line
    grid = np.geomspace(0.1, 200, 600)
    design, centre = np.c_[np.ones(N), X], np.array([1.0, 0.0])
    covs = 4 * design @ design.T + grid[:, None, None] * np.eye(N)
    weights = grid * stats.invgamma.pdf(grid, 3, scale=6)
    weights *= [stats.multivariate_normal.pdf(Y, design @ centre, cov) for cov in covs]
    gain = 4 * design.T @ np.linalg.inv(covs)
    means = centre + gain @ (Y - design @ centre)
    spreads = np.diagonal(4 * np.eye(2) - 4 * gain @ design, axis1=1, axis2=2)
    exact = np.c_[means, np.log(grid), means**2 + spreads, np.log(grid) ** 2]

    point, draws = model.initial_point(), []
    for _ in range(20_000):
        point = step.step(point)[0]
        draws.append([point["intercept"], point["slope"], point["variance_log__"]])
    batches = np.c_[draws, np.square(draws)].reshape(50, -1, 6).mean(1)
    error = batches.std(0, ddof=1) / np.sqrt(50)
    assert np.all(np.abs(batches.mean(0) - np.average(exact, 0, weights)) < 4 * error)


@pytest.mark.both
@same_bits()
def test_seeded_runs_repeat_whatever_the_cores():
    model, step = build()
    settings = {"tune": 5, "chains": 2, "step": step, "model": model, "random_seed": 3}
    serial = pm.sample(20, cores=1, **settings, **QUIET).posterior["slope"].values
    parallel = pm.sample(20, cores=2, compute_convergence_checks=False, **settings)
    np.testing.assert_array_equal(serial, parallel.posterior["slope"])
    assert len(np.unique(serial)) == serial.size == 40


@pytest.mark.slow
@same_bits()
def test_runs_under_spawn():
    model, step = build()
    settings = {"tune": 5, "chains": 2, "step": step, "model": model, "random_seed": 3, **QUIET}
    spawned = pm.sample(20, cores=2, mp_ctx="spawn", **settings).posterior["slope"]
    np.testing.assert_array_equal(spawned, pm.sample(20, cores=1, **settings).posterior["slope"])


@pytest.mark.both
@same_bits()
def test_a_pickled_step_draws_the_same_and_follows_its_own_data():
    model, step = build()
    twin_model, twin = cloudpickle.loads(cloudpickle.dumps((model, step)))
    point = model.initial_point() | {"variance_log__": np.array(-9.0)}
    drawn = step.step(point)[0]
    assert twin.step(point)[0] == drawn
    pm.set_data({"x": -X}, model=twin_model)
    assert twin.step(point)[0]["slope"] == pytest.approx(-drawn["slope"], abs=0.05)
    assert point["variance_log__"] == -9


def test_is_never_assigned_automatically(line):
    assert ts.ConjugateStep not in pm.step_methods.STEP_METHODS
    assert ts.ConjugateStep.competence(line[0]["slope"], True) == 0


def test_names_a_variable_that_is_not_free(line):
    model, _ = line
    for wrong in (model["y"], model["slope"] * 2, "slop"):
        with pytest.raises(ValueError, match="not a free variable"):
            ts.ConjugateStep([wrong], model=model)


def test_nan_in_the_data_is_an_error():
    with pm.Model() as model:
        slope = pm.Normal("slope")
        pm.Normal("y", slope * np.r_[np.nan, X[1:]], observed=Y)
        step = ts.ConjugateStep(slope, compile_kwargs=UNCOMPILED)
    with pytest.raises(pm.exceptions.SamplingError, match="NaN in the data"):
        step.step(model.initial_point())


def test_with_ais_needs_no_nuts_and_matches_quadrature():
    # The draws are standardised, so the fitted stage one is exactly N(X, 0.5 ** 2).
    noise = np.random.default_rng(10).normal(size=(4000, N))
    draws = X + 0.5 * stats.zscore(noise, ddof=1)
    with pm.Model():
        zeta = ts.StageOneDraws("zeta", draws, marginals="normal", dependence="independent")
        slope, variance = pm.Normal("slope", 0, 2), pm.InverseGamma("variance", 3, 6)
        pm.Normal("y", slope * zeta, pm.math.sqrt(variance), observed=Y)
        steps = [ts.AISStep([zeta], joint_moves=0), ts.ConjugateStep([slope, variance])]
        idata = pm.sample(4000, tune=200, chains=1, step=steps, random_seed=11, **QUIET)
    assert "tree_depth" not in idata.sample_stats

    b, v = np.meshgrid(np.linspace(-1, 6, 200), np.linspace(0.05, 40, 400))
    sd = np.sqrt(v + 0.25 * b**2)[..., None]
    weights = stats.norm.pdf(Y, b[..., None] * X, sd).prod(-1)
    weights *= stats.norm.pdf(b, 0, 2) * stats.invgamma.pdf(v, 3, scale=6)
    for name, grid in (("slope", b), ("variance", v)):
        batches = idata.posterior[name].values.reshape(40, -1).mean(1)
        assert abs(batches.mean() - np.average(grid, weights=weights)) < 4 * stats.sem(batches)


@pytest.mark.slow
def test_shares_a_ridge_prior_with_nuts():
    with pm.Model():
        scale = pm.Uniform("scale", 0, 10)
        beta = pm.Normal("beta", 0, scale, shape=2)
        pm.Normal("y", beta[0] + beta[1] * X, 1.5, observed=Y)
        step = ts.ConjugateStep(beta)
        idata = pm.sample(
            4000, chains=1, step=step, random_seed=12, compute_convergence_checks=False
        )
    grid, gram = np.linspace(0.01, 10, 500), 1 + np.outer(X, X)
    weights = [stats.multivariate_normal.pdf(Y, cov=s**2 * gram + 2.25 * np.eye(N)) for s in grid]
    batches = idata.posterior["scale"].values.reshape(40, -1).mean(1)
    assert abs(batches.mean() - np.average(grid, weights=weights)) < 4 * stats.sem(batches)
