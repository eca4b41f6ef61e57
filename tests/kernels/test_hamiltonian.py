"""The pieces of the Hamiltonian sampler, against finite differences and dense algebra."""

import numpy as np
import pytest

from pymc_twostage import StageOne
from pymc_twostage.kernels.hamiltonian.curvature import first_metric, fit_metric
from pymc_twostage.kernels.hamiltonian.metric import Metric
from pymc_twostage.kernels.hamiltonian.rotation import CopyLayout, softplus
from pymc_twostage.kernels.hamiltonian.sampler import HamiltonianSampler, climb
from pymc_twostage.kernels.hamiltonian.target import Target
from pymc_twostage.kernels.hamiltonian.whitened import WhitenedStageOne
from tests.checks import assert_mean


class Gaussian:
    """A stage two with no exposures, whose parameters have a given mean and precision."""

    def __init__(self, mean, precision, dense):
        self.mean, self.precision = mean, precision
        self.dense, self.watched, self.size = dense, dense, len(mean)

    def __call__(self, parameters, exposures):
        pull = self.precision @ (self.mean - parameters)
        return [pull @ (parameters - self.mean) / 2, pull]


def regression(rng, dense=3, size=60):
    """Standard normals that a few noisy readings tie to parameters of very different scales."""
    units = np.append([1e-4, 1.0, 1e3][:dense], np.ones(size - dense))
    design = rng.normal(size=(6, size))
    precision = (np.eye(size) + design.T @ design) / np.outer(units, units)
    return Gaussian(rng.normal(size=size) * units, precision, dense)


def matrix(metric):
    return np.array([metric.colour(row) - metric.centre for row in np.eye(len(metric.centre))]).T


def test_the_metric_of_a_gaussian_is_its_covariance():
    stage_two = regression(np.random.default_rng(0))
    target = Target(stage_two, [])
    start = target(np.zeros(60))
    metric = fit_metric(target, first_metric(target, start), [start], 1)[0]
    root = matrix(metric)
    np.testing.assert_allclose(np.linalg.eigvalsh(root.T @ stage_two.precision @ root), 1, atol=0.3)


def test_a_metric_its_inverse_its_transpose_and_its_conditional_agree():
    rng = np.random.default_rng(0)
    directions, shear = np.linalg.qr(rng.normal(size=(9, 2)))[0].T, rng.normal(size=(2, 9))
    parts = (rng.normal(size=(3, 3)), rng.uniform(0.5, 2, 9), directions, np.array([-0.5, -0.9]))
    metric = Metric(rng.normal(size=12), *parts, rng.normal(size=(2, 3)), shear)
    root, vector = matrix(metric), rng.normal(size=12)
    np.testing.assert_allclose(metric.whiten(metric.colour(vector)), vector, atol=1e-10)
    np.testing.assert_allclose(metric.pull(vector), root.T @ vector, atol=1e-10)

    held, covariance = metric.holding(np.array([0, 2]), vector), root @ root.T
    gain = covariance[:, [0, 2]] @ np.linalg.inv(covariance[np.ix_([0, 2], [0, 2])])
    left = covariance - gain @ covariance[[0, 2]]
    np.testing.assert_allclose(held.centre, metric.centre + gain @ (vector - metric.centre)[[0, 2]])
    np.testing.assert_allclose(matrix(held) @ matrix(held).T, left, atol=1e-8)
    np.testing.assert_allclose(held.colour(held.whiten(vector)), vector, atol=1e-10)


class Counts:
    """Poisson counts on a slope times the exposures, plus a scale times a copy's normals."""

    dense = watched = 2

    def __init__(self, size, sites):
        self.size, self.sites = 2 + size, sites

    def __call__(self, parameters, exposures):
        slope, scale, white = parameters[0], softplus(parameters[1]), parameters[-self.sites :]
        log_rate = slope * exposures[0] + scale * white
        residual, gradient = 3 - np.exp(log_rate), -parameters.copy()
        gradient[:2] += residual @ exposures[0], residual @ white * -np.expm1(-scale)
        gradient[-self.sites :] += scale * residual
        height = (3 * log_rate - np.exp(log_rate)).sum() - parameters @ parameters / 2
        return [height, gradient, slope * residual]


@pytest.mark.parametrize("dependence", ["auto", "vecchia"])
def test_the_gradient_is_right_through_factors_a_shared_scale_skew_and_a_rotation(dependence):
    rng = np.random.default_rng(0)
    scores = (rng.normal(size=(600, 14)) + rng.normal(size=(600, 1))) / 2
    scores *= np.sqrt(4 / rng.chisquare(4, (600, 1)))
    partial = StageOne(np.logaddexp(scores, 0), dependence=dependence, lower=0)._partial
    one = WhitenedStageOne(partial)
    assert one.scaled or dependence != "auto"
    target = Target(Counts(one.size, 14), [one])
    parameters = rng.normal(0, 0.4, one.size + 2)
    target.add_rotation(CopyLayout(0, 2, 1, 1.0, None), parameters, np.full(2, 1e-4))
    assert target.rotations
    target.roots[0] = target.roots[0] * rng.uniform(0.9, 1.1, len(target.roots[0]))
    scores = one.draw(rng)
    position = target.position(parameters, [scores], rng)
    found = target(position)
    np.testing.assert_allclose(found.parameters, parameters)
    np.testing.assert_allclose(one.in_site_order(found.mapped[0][1]), scores)
    expected = partial.density.dependence.log_density(scores[None])[0]
    assert one.log_density(scores) == pytest.approx(expected)
    rises = [
        target(position + step).log_density - target(position - step).log_density
        for step in 1e-6 * np.eye(target.size)
    ]
    np.testing.assert_allclose(found.gradient, np.array(rises) / 2e-6, atol=1e-5)


class LogGamma:
    """The logs of independent Gamma(2) variables, which no Gaussian fits."""

    dense, watched, size = 2, 4, 4

    def __call__(self, parameters, exposures):
        return [(2 * parameters - np.exp(parameters)).sum(), 2 - np.exp(parameters)]


@pytest.mark.parametrize("acceptance", [0.6, 0.95])
def test_trajectories_leave_a_skewed_density_alone(acceptance):
    rng, target = np.random.default_rng(0), Target(LogGamma(), [])
    sampler, draw, kept = HamiltonianSampler(target, acceptance, 10), target(np.zeros(4)), []
    with np.errstate(all="ignore"):
        for iteration in range(8300):
            draw = sampler.step(draw, rng, iteration < 300).end.draw
            kept.append(draw.position)
    kept = np.array(kept[300:])
    assert_mean(np.exp(kept).mean(axis=1), 2)
    assert_mean((kept < -1).mean(axis=1), 1 - np.exp(-1 / np.e) * (1 + 1 / np.e))


def test_the_climb_reaches_the_typical_set_from_far_away():
    stage_two = regression(np.random.default_rng(0), size=3)
    target = Target(stage_two, [])
    assert climb(target, target(1e3 * stage_two.mean)).log_density > -20
