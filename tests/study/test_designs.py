import numpy as np
import pytest
from scipy import stats

from pymc_twostage.study.designs import kriged_field, paper_example


def test_stage_one_is_the_posterior_of_the_measurement_error_model():
    data = paper_example(np.random.default_rng(0), rho=0.3, n=6, exposure_variance=4.0)
    noise = 0.7 * np.eye(6) + 0.3
    cov = np.linalg.inv(np.linalg.inv(noise) + np.linalg.inv(4 * noise))
    np.testing.assert_allclose(data.cov, cov)
    np.testing.assert_allclose(data.mean, cov @ np.linalg.solve(noise, data.z))


@pytest.mark.parametrize(
    "simulate",
    [
        lambda rng: paper_example(rng, rho=0.5, n=5, n_draws=1, exposure_variance=4.0),
        lambda rng: kriged_field(rng, n=5, n_draws=1),
    ],
    ids=["paper", "kriged"],
)
def test_the_truth_and_the_draws_both_follow_stage_one(simulate):
    rng = np.random.default_rng(1)
    distances = []
    for _ in range(1000):
        data = simulate(rng)
        errors = np.stack([data.zeta, data.draws[0]]) - data.mean
        distances.append(np.sum(errors.T * np.linalg.solve(data.cov, errors.T), axis=0))
    for sample in np.transpose(distances):
        assert stats.kstest(sample, stats.chi2(5).cdf).pvalue > 1e-3


def test_an_impossible_correlation_is_refused():
    with pytest.raises(ValueError, match="rho"):
        paper_example(np.random.default_rng(0), rho=1.0)
