import arviz as az
import numpy as np
import pytest
from scipy import stats

from pymc_twostage.study.designs import kriged_field, paper_example
from pymc_twostage.study.exact import exact_posterior
from pymc_twostage.study.oracle import oracle_gibbs


def test_known_exposures_give_the_textbook_regression_posterior():
    rng = np.random.default_rng(1)
    x = rng.normal(5, 1, size=30)
    y = 100 + 2 * x + rng.normal(size=30)
    posterior = exact_posterior(y, x, np.zeros((30, 30)))

    line = stats.linregress(x, y)
    squares = np.sum((y - line.intercept - line.slope * x) ** 2)
    shape, scale = 3 + (30 - 2) / 2, 6 + squares / 2
    slope = stats.t(2 * shape, line.slope, np.sqrt(scale / shape / (30 * x.var())))
    levels = [0.001, 0.025, 0.5, 0.975, 0.999]
    variance = stats.invgamma(shape, scale=scale)
    for ours, theirs in [(posterior.slope, slope), (posterior.variance, variance)]:
        np.testing.assert_allclose(ours.quantile(levels), theirs.ppf(levels), rtol=1e-3)
        np.testing.assert_allclose([ours.mean, ours.sd], [theirs.mean(), theirs.std()], rtol=1e-3)


@pytest.mark.parametrize(
    "simulate",
    [
        paper_example,
        lambda rng: paper_example(rng, rho=0.3),
        lambda rng: paper_example(rng, rho=0.3, slope=-15.0, n=50),
        lambda rng: kriged_field(rng, n=60),
    ],
    ids=["example1", "example2", "strong", "spatial"],
)
def test_oracle_gibbs_agrees_with_quadrature(simulate):
    rng = np.random.default_rng(2)
    data = simulate(rng)
    exact = exact_posterior(data.y, data.mean, data.cov)
    chains = oracle_gibbs(data.y, data.mean, data.cov, rng, draws=10_000, tune=200)
    for name in ("slope", "variance"):
        for level in (0.05, 0.5, 0.95):
            below = (chains[name] < getattr(exact, name).quantile(level)).astype(float)
            ess = float(az.ess(below[None], method="mean"))
            assert ess > 300
            assert below.mean() == pytest.approx(level, abs=4 * np.sqrt(level * (1 - level) / ess))
