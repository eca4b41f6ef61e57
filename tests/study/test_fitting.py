"""The study's fits, against the paper's closed forms and against quadrature."""

import numpy as np
import pytest

from pymc_twostage.study.exact import exact_posterior
from pymc_twostage.study.fitting import fit_density, linear_model, sample
from pymc_twostage.study.settings import SETTINGS, Setting
from pymc_twostage.study.simulation import N_UNITS
from tests.checks import assert_mean


def test_the_closed_forms_have_the_papers_values():
    setting = SETTINGS["example1"]
    assert setting.attenuated_slope == 2
    assert (setting.plug_in_variance, setting.partial_variance) == (10, 14)


@pytest.mark.slow
@pytest.mark.parametrize(
    "setting",
    [Setting(), Setting(rho=0.3, slope=-2.0, exposure_variance=4.0, noise_variance=2.0)],
    ids=["example1", "correlated"],
)
def test_attenuation_and_variance_inflation_follow_the_closed_forms(setting):
    limits = {
        "z": (setting.attenuated_slope, setting.plug_in_variance),
        "mean": (setting.slope, setting.plug_in_variance),
        "partial": (setting.attenuated_slope, setting.partial_variance),
    }
    rng, estimates = np.random.default_rng(0), {name: [] for name in limits}
    for _ in range(30):
        data = setting.simulate(rng, n_draws=30)
        partial = fit_density(data.draws, "normal", "independent")
        steps = {"z": ("plug_in", data.z), "mean": ("plug_in", data.mean)}
        for name, found in estimates.items():
            step, stage_one = steps.get(name, (name, partial))
            # pm.sample copies a generator, so fits that shared one would share their errors.
            own = rng.spawn(1)[0]
            chains = sample(linear_model(data.y, stage_one), step, own, draws=20, tune=5)
            found.append((chains["slope"].mean(), chains["variance"].mean()))
    for name, (slope, variance) in limits.items():
        # What the InverseGamma(3, 6) prior makes of residuals with that variance.
        expected = slope, (6 + (N_UNITS - 2) * variance / 2) / (3 + (N_UNITS - 2) / 2 - 1)
        error = np.std(estimates[name], axis=0, ddof=1) / np.sqrt(30)
        assert (np.abs(np.mean(estimates[name], axis=0) - expected) < 4 * error).all(), name


def test_the_default_route_agrees_with_quadrature():
    rng = np.random.default_rng(1)
    data = SETTINGS["example2"].simulate(rng)
    model = linear_model(data.y, fit_density(data.draws, "normal", data.cov))
    chains = sample(model, "ais", rng, draws=800, tune=300)
    scale = data.draws.std(axis=0, ddof=1) / np.sqrt(np.diag(data.cov))
    exact = exact_posterior(data.y, data.draws.mean(axis=0), data.cov * np.outer(scale, scale))
    assert_mean(chains["slope"], exact.slope.mean)
    assert_mean(chains["variance"], exact.variance.mean)


@pytest.mark.slow
def test_the_ridge_prior_agrees_with_quadrature():
    rng = np.random.default_rng(2)
    n = 12
    covariates, zeta = rng.normal(size=(n, 3)), rng.normal(size=n)
    y = 0.5 * zeta + 0.4 * covariates[:, 0] + rng.normal(size=n)
    chains = sample(linear_model(y, zeta, covariates), "plug_in", rng, draws=6000, tune=300)

    design = np.column_stack([zeta, np.ones(n), covariates])
    values, vectors = np.linalg.eigh(design @ design.T)
    sd, variance = np.meshgrid(np.geomspace(1e-4, 100, 300), np.geomspace(0.01, 100, 300))
    total = sd[..., None] ** 2 * np.maximum(values, 0) + variance[..., None]
    rotated = vectors.T @ y
    log_density = -0.5 * (np.log(total) + rotated**2 / total).sum(axis=-1)
    weights = np.exp(log_density + np.log(sd) - 0.01 * np.log(variance) - 0.01 / variance)
    slopes = sd**2 * (rotated / total @ (vectors.T @ zeta))
    assert_mean(chains["slope"], np.average(slopes, weights=weights))
    assert_mean(chains["variance"], np.average(variance, weights=weights))
