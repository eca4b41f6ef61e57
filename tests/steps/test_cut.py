import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_twostage as ts
from pymc_twostage.steps.cut import SHORTEST_INNER_CHAIN, Memory
from tests.checks import assert_mean

QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}


def remembered(correlation, climb=0.0, size=0.1):
    """Feed a Memory inner chains that keep this share of their distance from a moving target."""
    rng, memory, end = np.random.default_rng(0), Memory(), np.zeros(3)
    for _ in range(500):
        start, target = end, 5 * rng.normal(size=3)
        noise = np.sqrt(1 - correlation**2) * rng.normal(size=(2, 3))
        middle = target + correlation * (start - target) + noise[0]
        end = target + correlation * (middle - target) + noise[1]
        memory.add(start, middle, end, climb + rng.normal())
    return memory.exceeds(size)


def test_memory_tells_a_forgetful_chain_from_a_slow_one():
    assert not remembered(0.0)
    assert remembered(0.1)
    assert remembered(0.99)
    assert remembered(0.0, climb=0.5)


@pytest.fixture(scope="module")
def scale():
    """Make a scale that stage one puts near 1.5, for data whose true scale is 4."""
    rng = np.random.default_rng(1)
    draws, y = rng.normal(1.5, 0.15, size=400), rng.normal(0, 4, size=40)
    with pm.Model() as model:
        sigma = ts.StageOneDraws("sigma", draws, marginals="normal")
        pm.Normal("y", pm.Normal("mu", 0, 100), sigma, observed=y)
    return model, draws, y


def test_the_cut_returns_stage_one_and_feedback_moves_it(scale):
    model, draws, y = scale
    kwargs = {"draws": 300, "tune": 60, "chains": 2, "target_accept": 0.9, **QUIET}
    with pytest.warns(UserWarning, match="importance: The weights of 'sigma' have collapsed"):
        fits = ts.compare_methods(
            model, ["cut", "importance", "ais"], random_seed=2, sample_kwargs=kwargs
        )
    sigma, mu = (fits["cut"].posterior[name].values.ravel() for name in ("sigma", "mu"))
    assert np.isin(sigma, draws).all()
    assert stats.ks_2samp(sigma, draws).pvalue > 1e-3
    assert stats.kstest((mu - y.mean()) / sigma * np.sqrt(len(y)), "norm").pvalue > 1e-3
    assert fits["importance"].posterior["sigma"].mean() > np.quantile(draws, 0.98)
    grid = np.linspace(1, 4, 601)
    log_likelihood = -(len(y) - 1) * np.log(grid) - len(y) * y.var() / (2 * grid**2)
    weights = special.softmax(
        log_likelihood + stats.norm.logpdf(grid, draws.mean(), draws.std(ddof=1))
    )
    assert_mean(fits["ais"].posterior["sigma"], weights @ grid)
    # Each chain draws its own rows, so their spread raises no false alarm.
    assert (fits.summary(["sigma", "mu"]).xs("cut", level="method")["r_hat"] < 1.03).all()


def test_an_inner_chain_that_is_really_stuck_is_reported(scale):
    crawling = {"step_scale": 0.01, "adapt_step_size": False, "max_treedepth": 1}
    kwargs = {"draws": 250, "tune": 0, "chains": 2, "nuts": crawling, **QUIET}
    with pytest.warns(UserWarning, match="not yet the cut posterior"):
        fits = ts.compare_methods(scale[0], "cut", random_seed=3, sample_kwargs=kwargs)
    assert fits.summary()["r_hat"].item() > 1.1


@pytest.mark.slow
def test_tuning_lengthens_a_slow_inner_chain_anew_for_each_chain(scale):
    slow = {"step_scale": 0.02, "adapt_step_size": False, "max_treedepth": 1}
    slow["early_max_treedepth"] = 1
    kwargs = {"draws": 3, "tune": 400, "chains": 2, "nuts": slow, "discard_tuned_samples": False}
    fit = ts.compare_methods(scale[0], "cut", random_seed=4, sample_kwargs=kwargs | QUIET)["cut"]
    assert (fit.warmup_sample_stats["sigma_cut_inner_steps"][:, 0] < 2 * SHORTEST_INNER_CHAIN).all()
    assert (fit.sample_stats["sigma_cut_inner_steps"] >= 2 * SHORTEST_INNER_CHAIN).all()


@pytest.mark.parametrize(
    ("spread", "tune"), [(0.25, 50), pytest.param(0.5, 1000, marks=pytest.mark.slow)]
)
def test_rows_far_apart_do_not_strand_a_poisson_chain(spread, tune):
    """The slope varies far more between rows than within one, and its curvature varies too."""
    rng = np.random.default_rng(5)
    draws = np.exp(rng.normal(np.log([0.5, 1.0, 2.0]), spread, size=(200, 3)))
    cases = np.array([10, 80, 3000])
    with pm.Model() as model:
        zeta = ts.StageOneDraws("zeta", draws, marginals="normal", dependence="independent")
        pm.Poisson("cases", pm.math.exp(pm.Flat("slope") * zeta), observed=cases)
    kwargs = {"draws": 200, "tune": tune, "chains": 1, **QUIET}
    fit = ts.compare_methods(model, "cut", random_seed=6, sample_kwargs=kwargs)["cut"]

    # Where each slope lies in the exact posterior of its own row is uniform.
    places = []
    for row, slope in zip(
        fit.posterior["zeta"].values[0], fit.posterior["slope"].values[0], strict=True
    ):
        grid = np.linspace(0, 12 / row.max(), 20_001)
        weights = special.softmax(grid * (row @ cases) - np.exp(np.outer(grid, row)).sum(axis=1))
        places.append(weights[grid < slope].sum())
    assert stats.kstest(places, "uniform").pvalue > 1e-3
    assert np.abs(stats.norm.ppf(places)).max() < 4.5
