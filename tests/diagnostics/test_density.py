"""Held-out checks of the density, and the checks of the draws themselves."""

import numpy as np
import pytest
from scipy.signal import lfilter

from pymc_twostage.diagnostics import density
from pymc_twostage.diagnostics.halves import fit_halves, split_rows
from tests.diagnostics.made import subject_of


def held_out(draws, **options):
    subject = subject_of(draws, **options)
    halves = fit_halves(subject.partial, split_rows(subject.partial))
    checks = density.check_held_out(subject, halves, len(draws))
    return {check.name.removeprefix("zeta: "): check.warning for check in checks if check.warning}


@pytest.fixture
def noise():
    return np.random.default_rng(0).normal(size=(300, 31))


def test_skew_is_caught_under_normal_marginals_even_when_it_goes_both_ways(noise):
    draws = np.exp(0.7 * noise) * (-1) ** np.arange(31)
    warnings = held_out(draws, marginals="normal")
    assert list(warnings) == ["marginals"]
    assert "marginals='auto'" in warnings["marginals"]
    assert not held_out(draws)


def test_ignored_dependence_is_caught(noise):
    draws = noise[:, 1:] + 0.6 * noise[:, :1]
    warnings = held_out(draws, dependence="independent")
    assert list(warnings) == ["dependence"]
    assert "the mean over units" in warnings["dependence"]
    assert not held_out(draws)


def test_iis_is_warned_off_dependent_draws_only(noise):
    dependent = subject_of(noise[:, 1:] + 0.6 * noise[:, :1], method="iis")
    assert "pm.sample" in density.check_independence(dependent).warning
    assert not density.check_independence(subject_of(noise, method="iis")).warning


def test_effective_rows_of_an_autoregression(noise):
    subject = subject_of(lfilter([1], [1, -0.7], noise, axis=0), marginals="normal")
    effective = density.effective_rows(subject.partial)
    assert effective == pytest.approx(300 * 0.3 / 1.7, rel=0.25)
    assert "autocorrelated" in density.check_rows(subject, effective).warning
    plain = subject_of(noise, marginals="normal")
    assert not density.check_rows(plain, density.effective_rows(plain.partial)).warning


def test_resampled_rows_count_once(noise):
    draws = noise[np.random.default_rng(1).integers(25, size=300)]
    assert density.effective_rows(subject_of(draws, marginals="normal").partial) == 25


def test_weighted_draws_are_judged_by_their_weights(noise):
    # The weights turn a normal sample into one with two humps.
    draws = np.random.default_rng(1).normal(size=(3000, 1))
    weights = draws[:, 0] ** 2
    assert list(held_out(draws, weights=weights, marginals="normal")) == ["marginals"]
    assert not held_out(draws, marginals="normal")

    weights = np.where(np.arange(300) % 10, 1e-4, 1.0)
    subject = subject_of(noise, weights=weights, marginals="normal")
    effective = density.effective_rows(subject.partial)
    assert effective == pytest.approx(30, rel=0.15)
    assert "unevenly weighted" in density.check_rows(subject, effective).warning
    shares = split_rows(subject.partial) @ subject.partial.draws.weights
    np.testing.assert_allclose(shares, 0.5, atol=0.07)
