import numpy as np
import pytest
from scipy import signal, stats

from pymc_twostage.study.exact import MarginalPosterior
from pymc_twostage.study.metrics import (
    interval_scores,
    monte_carlo_error,
    pooled_wasserstein,
    prediction_scores,
    quantiles,
    wasserstein,
)


def normal(mean, sd):
    grid = np.linspace(mean - 7 * sd, mean + 7 * sd, 4001)
    return MarginalPosterior(grid, stats.norm.cdf(grid, mean, sd), mean, sd)


def test_wasserstein_between_normals_has_its_closed_form():
    assert wasserstein(normal(0, 1), normal(3, 5)) == pytest.approx(5, rel=1e-3)
    draws = np.random.default_rng(0).normal(3, 5, size=(4, 10_000))
    assert wasserstein(draws, normal(0, 1)) == pytest.approx(5, abs=4 * 5 / np.sqrt(draws.size))


def test_wasserstein_between_samples_of_different_sizes_is_exact():
    # The quantile functions differ by 3 on (1/3, 1/2), by 3 on (1/2, 2/3), and nowhere else.
    assert wasserstein([6, 0], [0, 6, 3]) == pytest.approx(np.sqrt(3))


@pytest.mark.parametrize(("shifts", "expected"), [((1, 1), 1), ((1, -1), 0)])
def test_opposite_errors_cancel_when_data_sets_are_pooled(shifts, expected):
    noise = np.random.default_rng(0).normal(size=20_000)
    pairs = [
        [quantiles(noise + centre + shift), quantiles(normal(centre, 1))]
        for centre, shift in zip((0, 1), shifts, strict=True)
    ]
    assert pooled_wasserstein(pairs) == pytest.approx(expected, abs=0.03)


def test_monte_carlo_error_estimates_the_distance_of_a_sticky_chain_from_its_target():
    noise = np.random.default_rng(1).normal(size=(200, 2200))
    chains = signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], noise)[:, 200:]
    actual = np.mean([wasserstein(chain, normal(0, 1)) for chain in chains])
    assert np.mean([monte_carlo_error(chain) for chain in chains]) == pytest.approx(actual, rel=0.2)


@pytest.mark.parametrize(("truth", "covered"), [(2, 0), (3, 1), (97, 1), (98, 0)])
def test_interval_scores(truth, covered):
    scores = interval_scores(np.arange(101.0), truth)
    assert scores == pytest.approx({"mean": 50, "width": 95, "coverage": covered})


def test_prediction_adds_the_spread_of_the_exposures_to_the_noise():
    rng = np.random.default_rng(2)
    chains = {"intercept": np.ones(50), "slope": np.full(50, 4.0), "variance": np.full(50, 9.0)}
    y = 1 + 5 * rng.normal(size=2000)
    scores = prediction_scores(chains, rng.normal(size=(1000, 2000)), y, rng)
    assert scores["width"] == pytest.approx(2 * 1.96 * 5, rel=0.01)
    assert scores["coverage"] == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / 2000))
    assert scores["rmse"] == pytest.approx(y.std(), rel=0.01)
    fixed = prediction_scores(chains, np.zeros((1, 2000)), y, rng)
    assert fixed["width"] == pytest.approx(2 * 1.96 * 3, rel=0.01)
