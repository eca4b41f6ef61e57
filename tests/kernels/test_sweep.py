"""Exact AIS on discrete and ordered draws, against importance sampling from their density."""

import numpy as np
import pytest
from scipy import special

from pymc_twostage import StageOne
from pymc_twostage.kernels import sweep
from pymc_twostage.kernels.exact import ExactSampler
from pymc_twostage.kernels.proposals import FIRST_WINDOW
from pymc_twostage.kernels.sorted_leapfrog import SortedLeapfrog
from tests.checks import assert_mean
from tests.kernels.numpy_terms import CountTerms
from tests.stage_one.random_draws import dependent_scores, simulate

SCORES = dependent_scores(np.random.default_rng(0), 200, 4)
VALUES = [np.array(0.2), np.array(1.5)]
LAGS = (np.eye(4) + 0.6 * np.eye(4, k=-1), "coupled")
OWN = (np.eye(4), "element")
CASES = {
    "0/1": (SCORES > 0, OWN),
    "0/1 with lags": (SCORES > 0, LAGS),
    "rain with lags": (np.maximum(SCORES, 0), LAGS),
    "sorted": (np.sort(SCORES).round(1), OWN),
    "shares": (special.softmax(SCORES, axis=1), OWN),
}


def check(name):
    draws, design = CASES[name]
    partial = StageOne(draws, dependence="vecchia")._partial
    terms, rng = CountTerms(*design), np.random.default_rng(0)
    terms.y = np.array([9.0, 2.0, 4.0, 7.0])
    sampler, scores, kept = (
        ExactSampler(partial, terms, VALUES, 0),
        np.zeros(len(partial.block)),
        [],
    )
    for i in range(1300):
        scores = sampler.step(scores, VALUES, rng, i < 100)[0]
        kept.append(scores)
    found = partial.expand(partial.density.marginals.forward(np.array(kept[100:]))[0])
    prior = simulate(partial, 100_000)
    weights = special.softmax(terms.batch(prior, VALUES).sum(axis=1))
    for own, theirs in zip(found.T, prior.T, strict=True):
        mean = weights @ theirs
        for ours, exact in ((own, theirs), (np.abs(own - mean), np.abs(theirs - mean))):
            error = np.linalg.norm(weights * (exact - weights @ exact)) + 1 / len(own)
            assert_mean(ours, weights @ exact, error)


@pytest.mark.parametrize(
    "name",
    [
        n if n in ("0/1 with lags", "shares") else pytest.param(n, marks=pytest.mark.slow)
        for n in CASES
    ],
)
def test_the_posterior_is_the_density_times_the_likelihood(name):
    check(name)


@pytest.mark.slow
def test_a_subset_sweep_that_is_off_centre_is_caught(monkeypatch):
    redraw = sweep._redraw
    monkeypatch.setattr(
        sweep, "_redraw", lambda sites, noise, *rest: redraw(sites, noise + 0.5, *rest)
    )
    with pytest.raises(AssertionError):
        check("0/1 with lags")


@pytest.mark.parametrize("sound", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_leap_alone_samples_ordered_draws(sound, monkeypatch):
    monkeypatch.setattr(ExactSampler, "slice", lambda self, state, rng: (state, 0.0))
    if sound:
        return check("sorted")
    propose = SortedLeapfrog.propose
    monkeypatch.setattr(SortedLeapfrog, "propose", lambda *args: (propose(*args)[0], 0.0))
    with pytest.raises(AssertionError):
        check("sorted")


@pytest.mark.parametrize("tune", [True, False])
def test_only_tuning_unfolds_values_that_run_backwards(tune, monkeypatch):
    for move in ("slice", "move_jointly"):
        monkeypatch.setattr(ExactSampler, move, lambda self, state, *args: (state, 0.0))
    monkeypatch.setattr(ExactSampler, "follow_gradient", lambda self, state, *args: state)
    draws, design = CASES["sorted"]
    partial = StageOne(draws, dependence="vecchia")._partial
    marginals, ordered = partial.density.marginals, np.array([-0.9, -0.3, 0.3, 0.9])
    sampler, rng = ExactSampler(partial, CountTerms(*design), VALUES, 0), np.random.default_rng(0)
    scores = marginals.inverse(ordered[::-1])
    for _ in range(FIRST_WINDOW):
        scores = sampler.step(scores, VALUES, rng, tune)[0]
    np.testing.assert_allclose(marginals.forward(scores)[0], ordered if tune else ordered[::-1])
