"""For a Gaussian likelihood, the approximations are the conditional posterior itself."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from pymc_twostage import StageOne
from pymc_twostage.kernels import spectral
from pymc_twostage.kernels.exact import ExactSampler
from pymc_twostage.kernels.local_gaussian import SiteCurvature
from pymc_twostage.kernels.prior import LatentPrior

SIZE = 80


class GaussianTerms:
    names = movable = tied = ("b",)

    def __init__(self, weights, y, level):
        self.weights, self.y, self.level = weights, y, level

    def __call__(self, zeta, values):
        return -((self.y - values[0] * self.weights @ zeta) ** 2) / 2, 0.0

    def prepare_gradient(self):
        return True

    def gradient(self, zeta, values):
        return 0.0, values[0] * (self.y - values[0] * self.weights @ zeta) @ self.weights

    def split(self):
        return SimpleNamespace(level=self.level, owner=np.arange(SIZE))


def moments(dependence, level):
    """Return the approximate and the exact mean and covariance of the exposures."""
    rng = np.random.default_rng(0)
    places = np.arange(SIZE)
    root = np.linalg.cholesky(np.exp(-np.abs(places[:, None] - places) / 3) + 0.5)
    draws = rng.normal(size=SIZE) + rng.normal(size=(400, SIZE)) @ root.T
    partial = StageOne(draws, marginals="normal", dependence=dependence)._partial
    weights = np.eye(SIZE) - (level == "coupled") / SIZE
    terms = GaussianTerms(weights, 2 * weights @ draws[0] + rng.normal(size=SIZE), level)
    sampler = ExactSampler(partial, terms, [np.array(1.0)])
    sampler.begin(np.zeros(SIZE), [np.array(1.0)], rng)
    gaussian = sampler.approximation([np.array(2.0)], 0.0)

    def exposures(white):
        latent = gaussian.colour(white)
        np.testing.assert_allclose(gaussian.whiten(latent), white, atol=1e-8)
        return sampler.likelihood.exposures(sampler.prior.evaluate(latent, 0.0)[0])

    axes = np.eye(SIZE + sampler.prior.factors)
    mean = exposures(0 * axes[0])
    columns = np.array([exposures(axis) - mean for axis in axes])
    marginals = partial.density.marginals
    prior = partial.density.dependence.covariance(places) * np.outer(
        marginals.scale, marginals.scale
    )
    exact = np.linalg.inv(np.linalg.inv(prior) + 4 * weights.T @ weights)
    exact_mean = exact @ (np.linalg.solve(prior, marginals.loc) + 2 * weights.T @ terms.y)
    return mean, columns.T @ columns, exact_mean, exact


@pytest.mark.parametrize(
    ("dependence", "level"),
    [("independent", "element"), ("factor", "element"), ("sample", "element"), ("auto", "coupled")],
)
def test_is_exact(dependence, level):
    mean, covariance, exact_mean, exact = moments(dependence, level)
    np.testing.assert_allclose(mean, exact_mean, atol=1e-5)
    np.testing.assert_allclose(covariance, exact, atol=1e-5)


def test_an_incomplete_factor_is_close():
    mean, covariance, exact_mean, exact = moments("vecchia", "element")
    assert np.abs((mean - exact_mean) / np.sqrt(np.diag(exact))).max() < 0.1
    np.testing.assert_allclose(
        np.linalg.eigvals(np.linalg.solve(exact, covariance)).real, 1, atol=0.1
    )


def test_a_few_directions_find_the_broad_pattern(monkeypatch):
    monkeypatch.setattr(spectral, "_BUDGET", 30 * SIZE)
    _, covariance, _, exact = moments("vecchia", "coupled")
    ratios = np.linalg.eigvals(np.linalg.solve(exact, covariance)).real
    assert 0.25 < ratios.min() < ratios.max() < 4


def test_the_incomplete_factor_holds_on_nearly_singular_draws(washington):
    rows = np.random.default_rng(67).permutation(washington.to_numpy())[1:101]
    prior = LatentPrior(StageOne(rows)._partial.density.dependence)
    sites, curvature, zero = SiteCurvature(prior), np.full(prior.size, 30.0), np.zeros(prior.size)
    starts, columns, entries = prior.root
    root = sparse.csr_array((entries, columns, starts)).toarray()
    exact = root.T @ root + np.diag(curvature)

    def divergence():
        gaussian = sites.gaussian(zero, curvature, 1.0, zero, zero, prior.loadings[:0])
        inverse = np.linalg.inv(sparse.csr_array((gaussian.arrays[2], columns, starts)).toarray())
        ratios = np.linalg.eigvalsh(inverse.T @ exact @ inverse)
        return np.sum(ratios - 1 - np.log(ratios)) / 2

    undamped = divergence()
    sites.choose_damping(curvature)
    assert divergence() < 5 < 20 < undamped
