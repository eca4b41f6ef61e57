"""Each use of ``replace_prior`` against one model of both stages, with the truth integrated out."""

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, special, stats

import pymc_twostage as ts
from tests.checks import assert_mean, sample

SIZE, DRAWS = 200, 4000


def assert_matches(idata, names, log_posterior, start):
    """Compare means and sds with those of a joint posterior, found by importance sampling."""
    centre = optimize.minimize(lambda p: -log_posterior(*p), start, method="Nelder-Mead").x
    cov = 0.1**2 * np.eye(len(centre))
    for count in (1500, 1500, 8000):  # Each round fits the proposal of the next.
        proposal = stats.multivariate_t(centre, 1.2 * cov, df=5, seed=count)
        points = proposal.rvs(count)
        with np.errstate(all="ignore"):
            logs = np.nan_to_num([log_posterior(*point) for point in points], nan=-np.inf)
        weights = special.softmax(logs - proposal.logpdf(points))
        centre, cov = weights @ points, np.cov(points.T, aweights=weights)
    assert 1 / (weights**2).sum() > 1500
    for name, values in zip(names, points.T, strict=True):
        mean = weights @ values
        spread = weights @ np.abs(values - mean)
        chains = idata.posterior[name].to_numpy()
        # The error allows for the importance sampling and for a finite number of draws.
        assert_mean(chains, mean, 0.04 * spread)
        assert_mean(np.abs(chains - mean), spread, 0.03 * spread)
        assert abs(chains.mean() - mean) < 0.5 * spread


def normal(value, mean, variance):
    return -np.sum((value - mean) ** 2 / variance + np.log(variance)) / 2


def priors(free, positive):
    """N(0, 3) priors, cut off at zero for the scales."""
    return normal(np.array([*free, *positive]), 0, 9.0) if min(positive) > 0 else -1e10


def both_stages(measured, noise, y, centre, spread, slope, rest, sigma):
    """The log density of the measurements and the outcome, with the truth integrated out."""
    gain = spread**2 / (spread**2 + noise)
    given = centre + gain * (measured - centre)
    return normal(measured, centre, spread**2 + noise) + normal(
        y, rest + slope * given, sigma**2 + slope**2 * spread**2 * (1 - gain)
    )


def stage_one_draws(measured, noise, rng):
    """Draws under a N(0, 1) prior."""
    return rng.normal(measured / (1 + noise), np.sqrt(noise / (1 + noise)), (DRAWS, len(measured)))


@pytest.mark.parametrize("unmeasured", [0, pytest.param(60, marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore:The density of")
def test_a_confounder_that_stage_one_never_saw(unmeasured):
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=SIZE), np.where(np.arange(SIZE) < unmeasured, 1e8, 0.3)
    truth = 0.7 * x + 0.7 * rng.normal(size=SIZE)
    measured, y = rng.normal(truth, noise**0.5), rng.normal(truth)
    with pm.Model():
        zeta = ts.StageOneDraws("zeta", stage_one_draws(measured, noise, rng))
        new = pm.Normal.dist(pm.Normal("link", 0, 3) * x, pm.HalfNormal("spread", 3))
        ts.replace_prior(zeta, new, old=pm.Normal.dist(0, 1))
        mean = pm.Normal("slope", 0, 3) * zeta + pm.Normal("gamma", 0, 3) * x
        pm.Normal("y", mean, pm.HalfNormal("sigma", 3), observed=y)
        idata = sample(700)

    def joint(link, slope, gamma, spread, sigma):
        likelihood = both_stages(measured, noise, y, link * x, spread, slope, gamma * x, sigma)
        return likelihood + priors([link, slope, gamma], [spread, sigma])

    assert_matches(idata, ["link", "slope", "gamma", "spread", "sigma"], joint, [0.7, 1, 0, 0.7, 1])


def test_a_measured_value_with_its_standard_error():
    rng = np.random.default_rng(1)
    truth, error = rng.normal(1, 1, SIZE), rng.uniform(0.5, 1, SIZE)
    measured, y = rng.normal(truth, error), rng.normal(truth)
    with pm.Model():
        zeta = ts.StageOneDraws.from_summary("zeta", measured, error)
        ts.replace_prior(
            zeta, pm.Normal.dist(pm.Normal("centre", 0, 3), pm.HalfNormal("spread", 3))
        )
        pm.Normal("y", pm.Normal("slope", 0, 3) * zeta, pm.HalfNormal("sigma", 3), observed=y)
        idata = sample(700)

    def joint(centre, slope, spread, sigma):
        likelihood = both_stages(measured, error**2, y, centre, spread, slope, 0, sigma)
        return likelihood + priors([centre, slope], [spread, sigma])

    assert_matches(idata, ["centre", "slope", "spread", "sigma"], joint, np.ones(4))


@pytest.mark.slow
def test_draws_as_the_outcome():
    rng = np.random.default_rng(2)
    x, noise = rng.normal(size=SIZE), 0.5
    measured = rng.normal(0.6 * x + 0.8 * rng.normal(size=SIZE), noise**0.5)
    with pm.Model():
        score = ts.StageOneDraws("score", stage_one_draws(measured, noise, rng))
        new = pm.Normal.dist(pm.Normal("slope", 0, 3) * x, pm.HalfNormal("spread", 3))
        ts.replace_prior(score, new, old=pm.Normal.dist(0, 1))
        idata = sample(700)

    def joint(slope, spread):
        return normal(measured, slope * x, np.full(SIZE, spread**2 + noise)) + priors(
            [slope], [spread]
        )

    assert_matches(idata, ["slope", "spread"], joint, np.ones(2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The density of")
def test_a_smoothed_stage_one_with_a_joint_prior():
    rng, size = np.random.default_rng(3), 30
    cov = 0.7 ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    x, seen = rng.normal(size=size), np.arange(size) % 5 > 0
    measured = rng.multivariate_normal(0.5 * x[seen], (cov + 0.2 * np.eye(size))[seen][:, seen])
    posterior = np.linalg.inv(np.linalg.inv(cov) + np.diag(seen / 0.2))
    draws = rng.multivariate_normal(posterior[:, seen] @ measured / 0.2, posterior, 20_000)
    with pm.Model():
        zeta = ts.StageOneDraws("zeta", draws, marginals="normal", dependence="sample")
        mean, spread = pm.Normal("link", 0, 3) * x, pm.HalfNormal("spread", 3)
        new = pm.MvNormal.dist(mean, chol=spread * np.linalg.cholesky(cov))
        ts.replace_prior(zeta, new, old=pm.MvNormal.dist(np.zeros(size), cov))
        idata = sample(1500, tune=500)

    def joint(link, spread):
        total = (spread**2 * cov + 0.2 * np.eye(size))[seen][:, seen]
        likelihood = stats.multivariate_normal.logpdf(measured, link * x[seen], total)
        return likelihood + priors([link], [spread])

    assert_matches(idata, ["link", "spread"], joint, np.ones(2))


@pytest.mark.slow
def test_classes_as_the_outcome():
    rng = np.random.default_rng(4)
    x = rng.normal(size=SIZE)
    ill = rng.random(SIZE) < special.expit(x)
    positive = ill ^ (rng.random(SIZE) < 0.15)
    if_ill = np.where(positive, 0.85, 0.15)
    chance = 0.3 * if_ill / (0.3 * if_ill + 0.7 * (1 - if_ill))
    with pm.Model():
        status = ts.StageOneDraws("status", rng.random((DRAWS, SIZE)) < chance)
        logit = pm.Normal("intercept", 0, 3) + pm.Normal("slope", 0, 3) * x
        ts.replace_prior(status, pm.Bernoulli.dist(logit_p=logit), old=pm.Bernoulli.dist(0.3))
        idata = sample(1000)

    def joint(intercept, slope):
        risk = special.expit(intercept + slope * x)
        likelihood = np.log(risk * if_ill + (1 - risk) * (1 - if_ill)).sum()
        return likelihood + normal(np.array([intercept, slope]), 0, 9.0)

    assert_matches(idata, ["intercept", "slope"], joint, np.zeros(2))
