"""The default step against quadrature, and as a citizen of ``pm.sample``."""

import numpy as np
import pymc as pm
import pytest
from pytensor.gradient import undefined_grad

import pymc_twostage as ts
from pymc_twostage.discrepancy import discrepancies
from pymc_twostage.steps.joint.choice import Choice
from tests.checks import assert_mean, sample
from tests.steps.spatial import N, regression, study


def log_marginal(y, mean, covariance, slopes, sigmas):
    """Return the log posterior on a grid, with everything Gaussian integrated out."""
    values, vectors = np.linalg.eigh(covariance + 4)
    variances = values + np.asarray(sigmas)[:, None] ** 2
    squares = (y @ vectors - np.asarray(slopes)[:, None] * (mean @ vectors)) ** 2
    fits = -(np.log(variances).sum(axis=1) + squares @ (1 / variances).T) / 2
    return fits - np.asarray(slopes)[:, None] ** 2 / 8


def normalised(logs):
    weights = np.exp(logs - np.max(logs))
    return weights / weights.sum()


def slope_posterior(y, mean, covariance, sigma):
    slopes = np.linspace(-3, 3, 400)
    logs = [log_marginal(y, mean, b * b * covariance, [b], [sigma])[0, 0] for b in slopes]
    return slopes, normalised(logs)


def used_exact_ais(fit):
    return bool(fit.sample_stats["zeta_ais_slice_accept"].notnull().all())


@pytest.fixture(scope="module")
def weak():
    stage_one, y, mean, covariance = study(0.15, spread=3.0)
    return regression(stage_one, y, 1.0), *slope_posterior(y, mean, covariance, 1.0)


@pytest.mark.both
def test_weak_feedback_is_left_to_gradient_moves_and_matches_quadrature(weak):
    model, slopes, weights = weak
    fit = sample(1500, model=model)
    assert not used_exact_ais(fit)
    assert not fit.sample_stats["diverging"].any()
    assert_mean(fit.posterior["slope"], weights @ slopes)
    assert_mean(fit.posterior["slope"] ** 2, weights @ slopes**2)
    last = {name: values.to_numpy()[-1, -1] for name, values in fit.posterior.items()}
    assert fit.sample_stats["lp"][-1, -1] == pytest.approx(model.compile_logp()(last))


@pytest.mark.parametrize(("slope", "noise", "exact"), [(1.0, 0.5, True), (0.8, 1.0, False)])
def test_a_chain_visits_both_signs_in_proportion(slope, noise, exact, monkeypatch):
    if not exact:
        monkeypatch.setattr(Choice, "prefers_exact", lambda *_: False)
    stage_one, y, mean, covariance = study(slope, spread=0.03, noise=noise)
    slopes, weights = slope_posterior(y, mean, covariance, noise)
    below = weights[slopes < 0].sum()
    assert 0.03 < below < 0.97
    fit = sample(2000, chains=1, model=regression(stage_one, y, noise))
    assert used_exact_ais(fit) == exact
    assert_mean(fit.posterior["slope"] < 0, below)
    assert_mean(abs(fit.posterior["slope"]), weights @ abs(slopes))


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_chain_leaves_a_negligible_mode(by_hand):
    stage_one, y, mean, covariance = study(2.0, spread=0.3, noise=0.5)
    slopes, weights = slope_posterior(y, mean, covariance, 0.5)
    assert weights[slopes < 0].sum() < 1e-6
    with regression(stage_one, y, 0.5) as model:
        start = {"slope": -2.0, "zeta": -y / 2}
        step = ts.AISStep(model["zeta"]) if by_hand else None
        assert (sample(50, tune=100, initvals=start, step=step).posterior["slope"] > 0).all()


@pytest.fixture(scope="module")
def guarded():
    stage_one, y, mean, covariance = study(1.0, spread=0.5, noise=0.4, pattern=1.0)
    return regression(stage_one, y, guarded=True), y, mean, covariance


@pytest.mark.both
def test_a_guarded_model_matches_quadrature(guarded):
    model, y, mean, covariance = guarded
    patterns = discrepancies(model)[0].field.patterns
    typical, field = covariance.diagonal().mean(), patterns @ patterns.T
    # The radius and angle of (slope * typical error, copy scale); every grid is of midpoints.
    radii, angles, fields = (
        (np.arange(count) + 0.5) * top / count for count, top in ((22, 2.6), (90, np.pi), (14, 2.8))
    )
    sigmas = np.exp(np.linspace(-2.2, 0.4, 18))
    logs = np.empty((len(radii), len(fields), len(angles), len(sigmas)))
    for i, radius in enumerate(radii):
        slopes, copies = radius * np.cos(angles) / typical**0.5, radius * np.sin(angles)
        for j, scale in enumerate(fields):
            both = radius**2 * covariance / typical + scale**2 * field
            priors = np.log(radius) - (copies[:, None] ** 2 + scale**2) / 2
            logs[i, j] = log_marginal(y, mean, both, slopes, sigmas) + priors
    weights = normalised(logs - (np.log(sigmas) + 0.5) ** 2 / 0.32)
    radius, scale, angle, sigma = np.ix_(radii, fields, angles, sigmas)
    grids = {
        "slope": radius * np.cos(angle) / typical**0.5,
        "rest_copy_scale": radius * np.sin(angle),
        "rest_field_scale": scale,
        "sigma": sigma,
    }
    fit = sample(1000, model=model).posterior
    for name, grid in grids.items():
        assert_mean(fit[name], (weights * grid).sum())
        assert_mean(fit[name] ** 2, (weights * grid**2).sum())


@pytest.mark.both
@pytest.mark.parametrize("options", [{"ais": {"joint_moves": 0}}, {"nuts": {"step_scale": 0.1}}])
def test_options_for_the_separate_steps_still_reach_them(weak, options):
    assert used_exact_ais(sample(20, tune=20, chains=1, model=weak[0], **options))


def test_a_model_without_a_stage_one_is_left_to_pymc(caplog):
    with pm.Model(), caplog.at_level("INFO", "pymc"):
        pm.Normal("x")
        sample(20, tune=20, chains=1, nuts_sampler="pymc")
    assert "NUTS: [x]" in caplog.text


@pytest.mark.parametrize("guard", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_lags_match_quadrature(guard):
    """Terms that join sites, so that the root takes in their curvature; and a field in time."""
    rng, days = np.random.default_rng(0), 80
    correlation = 0.7 ** abs(np.arange(days)[:, None] - np.arange(days))
    rows = rng.normal(size=days) + rng.multivariate_normal(np.zeros(days), correlation, 300)
    blend = np.eye(days)[ts.lag_index(range(days), 2)].mean(axis=1)
    y = rng.normal(1.2 * blend @ rows[0], 1.0)
    with pm.Model(coords={"day": range(days)}) as model:
        zeta = ts.StageOneDraws(
            "zeta", rows[1:], dims="day", marginals="normal", dependence="vecchia"
        )
        mean = pm.Normal("intercept", 0, 2) + pm.Normal("slope", 0, 2) * (blend @ zeta)
        if guard:
            mean += blend @ ts.Discrepancy("rest", zeta, sigma=0.5)
        pm.Normal("y", mean, 1.0, observed=y)
    density = zeta.owner.op.stage_one.density
    scale, mean = density.marginals.scale, blend @ density.marginals.loc
    error = density.dependence.covariance(np.arange(days)) * np.outer(scale, scale)
    slopes, scales = np.linspace(0, 2.5, 40), (np.arange(10) + 0.5) * 0.17 if guard else [0.0]
    centred = np.eye(days) - 1 / days
    line = np.arange(days)
    field = centred @ np.exp(-abs(line[:, None] - line) / (3 * line.std())) @ centred
    parts = [blend @ part @ blend.T / part.diagonal().mean() for part in (error, field)]

    def logp(b, copy, smooth):
        both = (b * b * error.diagonal().mean() + copy**2) * parts[0] + smooth**2 * parts[1]
        return log_marginal(y, mean, both, [b], [1.0])[0, 0] - 2 * (copy**2 + smooth**2)

    grid = [[logp(b, copy, smooth) for copy in scales for smooth in scales] for b in slopes]
    weights = normalised(grid).sum(axis=1)
    fit = sample(1000, model=model)
    assert not used_exact_ais(fit)
    assert_mean(fit.posterior["slope"], weights @ slopes)
    assert_mean(
        (fit.posterior["slope"] - weights @ slopes) ** 2, np.cov(slopes, aweights=weights, ddof=0)
    )


def test_a_parameter_that_the_joint_moves_leave_out_still_moves():
    """They move as many numbers as the step owns here, but one of them is another step's."""
    stage_one, y, _, _ = study(3.0)
    with pm.Model():
        level = undefined_grad(pm.Normal("level", 0, 1))
        mean = level + pm.Normal("slope", 0, 2) * ts.StageOneDraws("zeta", stage_one)
        pm.Normal("y", mean, 1.0, observed=y)
        pm.Normal("apart", 3, 1)
        fit = sample(chains=1)
    assert used_exact_ais(fit)
    assert_mean((fit.posterior["apart"] - 3) ** 2, 1)


@pytest.mark.both
@pytest.mark.filterwarnings("ignore:.*experimental")
def test_parameters_from_pymc_dims(weak):
    import pymc.dims as pmd

    stage_one, y, _, _ = study(0.15, spread=3.0)
    with pm.Model(coords={"county": range(N), "term": range(1)}):
        zeta = pmd.as_xtensor(ts.StageOneDraws("zeta", stage_one), dims=("county",))
        level = pmd.Normal("intercept", 0, 2, dims=("term",)).sum()
        observed = pmd.as_xtensor(y, dims=("county",))
        pmd.Normal("y", level + pmd.Normal("slope", 0, 2) * zeta, 1.0, observed=observed)
        fit = sample(chains=1)
    assert_mean(fit.posterior["slope"], weak[2] @ weak[1])
