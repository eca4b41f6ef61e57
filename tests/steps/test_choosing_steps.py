"""Which step takes which draws and likelihoods, and what each says when it cannot."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_twostage as ts
from pymc_twostage.steps.methods import method_of
from pymc_twostage.study.designs import paper_example
from tests.checks import assert_mean, sample

RNG = np.random.default_rng(0)
DRAWS = RNG.normal(size=(200, 10)) + RNG.normal(size=10)
Y = 2 * DRAWS[0] + RNG.normal(size=10)
PYTHON = {"compile_kwargs": {"mode": "FAST_COMPILE"}}


def regression(draws=DRAWS, y=Y, exposure=lambda zeta: zeta, **options):
    with pm.Model() as model:
        zeta = ts.StageOneDraws("zeta", draws, **options)
        pm.Normal("y", pm.Normal("slope", 0, 3) * exposure(zeta), 1.0, observed=y)
    return model


@pytest.mark.both
def test_independent_discrete_draws_go_to_iis_and_match_enumeration():
    draws = np.random.default_rng(1).random((200, 10)) < np.linspace(0.2, 0.8, 10)
    y = 3 * draws[0] + np.random.default_rng(2).normal(size=10)
    fit = sample(1000, model=regression(draws, y))
    assert method_of(fit, "zeta") == "iis"
    assert set(np.unique(fit.posterior["zeta"])) == {0, 1}
    grid = np.linspace(-12, 12, 2001)
    exposed = draws.mean(axis=0) * stats.norm.pdf(y, grid[:, None])
    either = exposed + (1 - draws.mean(axis=0)) * stats.norm.pdf(y)
    weights = special.softmax(np.log(either).sum(axis=1) - grid**2 / 18)
    assert_mean(fit.posterior["slope"], weights @ grid)
    assert_mean(
        fit.posterior["zeta"].sum(fit.posterior["zeta"].dims[-1]),
        weights @ (exposed / either).sum(axis=1),
    )


@pytest.mark.both
def test_discrete_draws_turn_other_samplers_away():
    with regression(np.maximum(DRAWS - DRAWS.mean(axis=0), 0)) as model:
        with pytest.raises(ValueError, match=r"unit 0 has a point mass.*method='exact'"):
            ts.AISStep(model["zeta"], method="resample", **PYTHON)
        with pytest.raises(NotImplementedError, match="IISStep"):
            pm.NUTS()
    with pytest.raises(ValueError, match="IISStep"):
        sample(model=regression(DRAWS > 0, auto_step=False), nuts_sampler="nutpie")


def test_iis_warns_of_dependence():
    with (
        regression(DRAWS + RNG.normal(size=(200, 1))) as model,
        pytest.warns(UserWarning, match="AISStep"),
    ):
        ts.IISStep([model["zeta"]], **PYTHON)


@pytest.mark.parametrize("options", [None, {"method": "resample"}])
def test_a_coupled_likelihood_is_refused_by_name(options):
    with regression(exposure=lambda zeta: zeta - zeta.mean()) as model:
        step = ts.IISStep if options is None else ts.AISStep
        with pytest.raises(ValueError, match=r"mean.*method='exact'"):
            step([model["zeta"]], **options or {}, **PYTHON)


@pytest.mark.both
def test_new_data_are_checked_when_a_chain_starts():
    with regression(exposure=lambda zeta: pm.Data("weights", np.eye(10)) @ zeta) as model:
        step = ts.IISStep([model["zeta"]], **PYTHON)
        pm.set_data({"weights": np.ones((10, 10))})
    step.reset_tuning()
    with pytest.raises(ValueError, match="splits by unit"):
        step.step(model.initial_point())


@pytest.mark.both
@pytest.mark.parametrize("method", ["iis", "resample"])
def test_stored_draws_come_back_exactly_even_from_a_bound(method):
    draws = np.maximum(np.exp(DRAWS - DRAWS.mean(axis=0)) - 0.2, 0)
    draws[:, 1], draws[:, 2] = 1.5, draws[:, 0]
    with regression(draws, 2 * draws[0], lower=0) as model:
        step = (
            ts.IISStep(model["zeta"])
            if method == "iis"
            else ts.AISStep(model["zeta"], method=method)
        )
        fit = sample(200, tune=100, chains=1, step=step)
    found = fit.posterior["zeta"][0].to_numpy()
    assert all(np.isin(found[:, unit], draws[:, unit]).all() for unit in range(10))
    assert (found == 0).any()
    np.testing.assert_array_equal(found[:, 0], found[:, 2])
    assert np.isfinite(fit.sample_stats["lp"]).all()


def test_resampling_warns_when_its_weights_collapse():
    data = paper_example(np.random.default_rng(0), n=100, n_draws=150)
    with regression(data.draws, data.y, dependence="sample") as model:
        step = ts.AISStep(model["zeta"], method="resample", rng=0, **PYTHON)
    step.stop_tuning()
    point = model.initial_point()
    with pytest.warns(UserWarning, match="collapsed"):
        sizes = [step.step(point)[1][0]["zeta_ais_resample_weight_ess"] for _ in range(30)]
    assert np.median(sizes) < 5


@pytest.mark.both
def test_a_collapse_in_a_worker_reaches_the_user(caplog, tmp_path):
    data = paper_example(np.random.default_rng(0), n=100, n_draws=150)
    with regression(data.draws, data.y, dependence="sample") as model:
        fit = sample(20, tune=20, cores=2, step=ts.AISStep(model["zeta"], method="resample"))
    assert "have collapsed" in caplog.text
    fit.to_netcdf(tmp_path / "fit.nc")


def test_feedback_moves_a_scale_up_to_the_quadrature_answer():
    y = np.random.default_rng(0).normal(0, 4, 5)
    with pm.Model():
        scale = ts.StageOneDraws.from_summary("scale", 1.5, 0.6, lower=0)
        pm.Normal("y", 0, scale, observed=y)
        fit = sample(2000)
    grid = np.linspace(1e-3, 8, 4000)
    weights = stats.norm.pdf(grid, 1.5, 0.6) * stats.norm.pdf(y, 0, grid[:, None]).prod(axis=1)
    assert_mean(fit.posterior["scale"], weights @ grid / weights.sum())


def test_a_discrete_parameter_elsewhere_matches_enumeration():
    mean, grid = DRAWS.mean(axis=0), np.linspace(-12, 12, 2001)
    with pm.Model():
        zeta = ts.StageOneDraws.from_summary("zeta", mean, 1.0)
        shift = pm.Bernoulli("shift", 0.5)
        pm.Normal("y", shift + pm.Normal("slope", 0, 3) * zeta, 1.0, observed=Y)
        posterior = sample(2000).posterior
    slopes = grid[:, None]
    table = [
        stats.norm.logpdf(Y, k + slopes * mean, np.hypot(slopes, 1)).sum(axis=1) for k in (0, 1)
    ]
    weights = special.softmax(np.array(table) - grid**2 / 18)
    assert_mean(posterior["shift"], weights[1].sum())
    assert_mean(posterior["slope"], weights.sum(axis=0) @ grid)


def test_an_invalid_scale_in_one_unit_is_only_rejected():
    y, grid = np.array([0.2, 2.0, 0.5]), np.linspace(1e-4, 6, 6000)[:, None]
    with pm.Model():
        scale = ts.StageOneDraws.from_summary("scale", np.full(3, 0.5), 0.6)
        pm.Normal("y", 0, scale, observed=y)
        fit = sample(2000)
    weights = stats.norm.pdf(grid, 0.5, 0.6) * stats.norm.pdf(y, 0, grid)
    for unit, expected in enumerate((weights * grid).sum(axis=0) / weights.sum(axis=0)):
        assert_mean(fit.posterior["scale"][..., unit], expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gibbs"}, "method must be"),
        ({"n_proposals": 0}, "n_proposals must be"),
        ({"joint_moves": 1.5}, "joint_moves must be"),
        ({"method": "resample", "joint_moves": 2}, "no joint moves"),
        ({"joint_vars": ["nothing"]}, "not a free variable"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with regression() as model, pytest.raises(ValueError, match=message):
        ts.AISStep(model["zeta"], **options, **PYTHON)


def test_an_ordinary_variable_is_refused():
    with regression() as model, pytest.raises(TypeError, match="only StageOneDraws"):
        ts.AISStep([model["slope"]])
