"""The paper's samplers against enumeration."""

import itertools

import numpy as np
import pytest
from scipy import special

from pymc_twostage import StageOne
from pymc_twostage.kernels import importance
from tests.checks import assert_mean
from tests.kernels.numpy_terms import CountTerms

DRAWS = np.random.default_rng(3).normal(size=(5, 3))
VALUES = [np.array(0.2), np.array(1.5)]


def problem(draws=DRAWS, dependence="independent"):
    terms = CountTerms(np.eye(3)[[0, 1, 1, 2]])
    terms.y = np.array([7.0, 1.0, 2.0, 4.0])
    return StageOne(draws, marginals="normal", dependence=dependence)._partial, terms


def run(sampler, count, tune=0):
    rng, values, rows, slopes = np.random.default_rng(0), VALUES, [], []
    for i in range(tune + count):
        row, values, _ = sampler.step(values, rng, i < tune)
        rows.append(row)
        slopes.append(values[1])
    return np.array(rows[tune:]), np.array(slopes[tune:])


def choices(draws):
    rows = np.array(list(itertools.product(range(len(draws)), repeat=3)))
    return rows, draws[rows, np.arange(3)]


def assert_frequencies(found, rows, log_weights):
    weights = special.softmax(log_weights)
    for site, row in itertools.product(range(3), range(rows.max() + 1)):
        expected = weights[rows[:, site] == row].sum()
        # One count's worth of error, for rows too rare to have been seen.
        assert_mean(found[:, site] == row, expected, 1 / len(found))


def test_iis_matches_enumeration():
    partial, terms = problem()
    found, slopes = run(importance.IISSampler(partial, terms, VALUES, joint_moves=0), 4000)
    rows, zetas = choices(DRAWS)
    assert_frequencies(found, rows, terms.batch(zetas, VALUES).sum(axis=1))
    assert (slopes == VALUES[1]).all()


def check_collapsed_move():
    partial, terms = problem()
    found, slopes = run(importance.IISSampler(partial, terms, VALUES), 3000, tune=200)
    rows, zetas = choices(DRAWS)
    grid = np.linspace(-5, 5, 61)
    table = np.array(
        [[terms.batch(zetas, [a, b]).sum(axis=1) - (a * a + b * b) / 2 for a in grid] for b in grid]
    )
    weights = special.softmax(special.logsumexp(table, axis=(1, 2)))
    assert_mean(slopes, weights @ grid)
    assert_mean(slopes**2, weights @ grid**2)
    assert_frequencies(found, rows, special.logsumexp(table, axis=(0, 1)))


def test_the_collapsed_move_keeps_the_target():
    check_collapsed_move()


def test_a_collapsed_move_that_drops_the_prior_is_caught(monkeypatch):
    monkeypatch.setattr(CountTerms, "__call__", lambda self, *args: (self.batch(*args), 0.0))
    with pytest.raises(AssertionError):
        check_collapsed_move()


def test_blocks_of_rows_do_not_change_the_weights(monkeypatch):
    whole = importance.DrawWeights(*problem())(VALUES)
    monkeypatch.setattr(importance, "TERMS_PER_CALL", 8)
    pieces = importance.DrawWeights(*problem())(VALUES)
    np.testing.assert_allclose(pieces[0], whole[0])
    assert pieces[1] == pytest.approx(whole[1])


def test_a_unit_keeps_its_pollutants_and_its_twins_together():
    draws = np.random.default_rng(0).normal(size=(20, 3, 2))
    draws[:, 2, 0] = draws[:, 0, 1]
    partial = StageOne(draws, marginals="normal", dependence="independent")._partial
    found = run(importance.IISSampler(partial, CountTerms(np.eye(6)), VALUES), 50)[0]
    by_element = found[:, partial.site]
    assert (by_element[:, [0, 1, 4, 5]] == by_element[:, [0]]).all()
    assert (by_element[:, 2] == by_element[:, 3]).all()
    assert (by_element[:, 0] != by_element[:, 2]).any()


def test_resampling_tends_to_the_normal_ratio_times_the_iis_target():
    draws = np.random.default_rng(4).normal(size=(8, 3)) @ np.triu(np.ones((3, 3)))
    partial, terms = problem(draws, "sample")
    found = run(importance.AISResampler(partial, terms, 2000), 3000)[0]
    rows, zetas = choices(draws)
    covariance, offsets = np.cov(draws.T), zetas - draws.mean(axis=0)
    excess = np.linalg.inv(covariance) - np.diag(1 / np.diag(covariance))
    likelihood = terms.batch(zetas, VALUES).sum(axis=1)
    assert_frequencies(found, rows, likelihood - np.sum(offsets @ excess * offsets, axis=1) / 2)
    with pytest.raises(AssertionError):
        assert_frequencies(found, rows, likelihood)
