"""The steps as citizens of ``pm.sample``."""

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.sampling.mcmc import assign_step_methods

import pymc_twostage as ts
from pymc_twostage.steps.methods import method_of
from pymc_twostage.study.designs import paper_example
from pymc_twostage.study.exact import exact_posterior
from tests.checks import assert_mean, sample
from tests.rounding import same_bits

pytestmark = pytest.mark.both

DATA = paper_example(np.random.default_rng(0), rho=0.3, n=30, n_draws=200)
INDEPENDENT = paper_example(np.random.default_rng(0), n=30, n_draws=200)


def regression(draws=DATA.draws, y=DATA.y, exposure=lambda zeta: zeta, **options):
    with pm.Model(coords={"county": range(30)}) as model:
        zeta = ts.StageOneDraws("zeta", draws, dims="county", **options)
        mean = pm.Normal("intercept", 0, 1000) + pm.Normal("slope", 0, 1000) * exposure(zeta)
        pm.Normal("y", mean, pm.InverseGamma("variance", 3, 6) ** 0.5, observed=y)
    return model


def assigned(model):
    chosen = assign_step_methods(model)[1]
    return {value.name: step for step, values in chosen.items() for value in values}


@pytest.fixture(scope="module")
def model():
    return regression(marginals="normal", dependence="sample")


@pytest.fixture(scope="module")
def fit(model):
    return sample(1000, model=model, discard_tuned_samples=False)


@pytest.fixture(scope="module")
@same_bits()
def built(model):
    nuts = pm.NUTS(model.free_RVs[1:], model=model)
    return ts.AISStep([model["zeta"]], model=model), nuts, nuts.sampling_state


def fresh(built):
    """PyMC's NUTS has to be rewound by hand. Ours must forget its last run by itself."""
    ours, nuts, nuts.sampling_state = built
    return [ours, nuts]


@pytest.fixture
def steps(built):
    return fresh(built)


@pytest.fixture(scope="module")
@same_bits()
def short(model, built):
    return sample(20, tune=60, chains=3, model=model, step=fresh(built))


def assert_exact(posterior):
    exact = exact_posterior(DATA.y, DATA.draws.mean(axis=0), np.cov(DATA.draws.T))
    for name in ("slope", "variance"):
        marginal = getattr(exact, name)
        assert_mean(posterior[name], marginal.mean)
        assert_mean((posterior[name] - marginal.mean) ** 2, marginal.sd**2)


def test_plain_sample_uses_ais_and_matches_quadrature(fit):
    assert method_of(fit, "zeta") == "ais"
    assert_exact(fit.posterior)
    assert fit.posterior["zeta"].dims == ("chain", "draw", "county")


def test_nutpie_is_right_too_once_the_variable_opts_out():
    model = regression(marginals="normal", dependence="sample", auto_step=False)
    assert assigned(model)["zeta"] is pm.NUTS
    assert_exact(sample(3000, model=model, nuts_sampler="nutpie", target_accept=0.9).posterior)


def test_stats_sit_beside_those_of_nuts(fit, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    saved = az.from_netcdf(tmp_path / "fit.nc")
    assert method_of(saved, "zeta") == "ais"
    for move in ("site", "slice", "joint"):
        assert 0.2 < saved.sample_stats[f"zeta_ais_{move}_accept"].mean() <= 1
    assert saved.sample_stats["acceptance_rate"].dims == ("chain", "draw")
    assert saved.sample_stats["lp"].std() > 0


def test_chains_start_apart(fit):
    first = fit.warmup_posterior["zeta"].isel(draw=0).to_numpy()
    assert np.abs(first[0] - first[1]).mean() > 0.3
    assert np.isclose(first[:, None], DATA.draws).all(axis=-1).any(axis=1).all()


@pytest.mark.parametrize(
    "context", ["fork", "spawn", pytest.param("forkserver", marks=pytest.mark.slow)]
)
@same_bits()
def test_one_seed_gives_one_result_on_any_number_of_cores(model, short, steps, context):
    chains = 3 if context == "fork" else 2
    parallel = sample(
        20,
        tune=60,
        chains=chains,
        cores=2,
        mp_ctx=context,
        model=model,
        step=steps,
        progressbar=True,
    )
    for name in ("zeta", "slope"):
        np.testing.assert_array_equal(parallel.posterior[name], short.posterior[name][:chains])
    assert not np.allclose(*short.posterior["slope"][:2])


@same_bits()
def test_the_trace_can_leave_the_exposures_out(model, short, steps):
    slim = sample(20, tune=60, chains=1, model=model, step=steps, var_names=["slope"])
    assert list(slim.posterior.data_vars) == ["slope"]
    np.testing.assert_array_equal(slim.posterior["slope"][0], short.posterior["slope"][0])


def test_an_interrupt_keeps_the_draws_so_far(model, steps):
    def interrupt(trace, draw):
        if draw.draw_idx == 70:
            raise KeyboardInterrupt

    stopped = sample(100, tune=50, chains=1, model=model, step=steps, callback=interrupt)
    assert stopped.posterior.sizes["draw"] == 21


@pytest.mark.parametrize("by_hand", [False, True])
def test_target_accept_reaches_nuts(model, steps, fit, by_hand):
    careful = sample(
        100, chains=1, model=model, target_accept=0.99, step=steps[:1] if by_hand else None
    )
    assert careful.sample_stats["step_size"].mean() < 0.7 * fit.sample_stats["step_size"].mean()


@same_bits()
def test_the_point_is_neither_changed_nor_kept(model, steps):
    def run(overwrite):
        step, point = cloudpickle.loads(cloudpickle.dumps(steps[0])), model.initial_point()
        step.set_rng(np.random.default_rng(0))
        for _ in range(40):
            before = {name: value.copy() for name, value in point.items()}
            new = step.step(point)[0]
            np.testing.assert_equal(point, before)
            for name in point:
                if overwrite:
                    point[name][...] = new[name]
                else:
                    point[name] = np.array(new[name])
        return point

    np.testing.assert_equal(run(overwrite=True), run(overwrite=False))


@pytest.mark.parametrize(
    ("options", "moved"), [({"joint_moves": 0}, set()), ({"joint_vars": ["slope"]}, {"slope"})]
)
def test_joint_moves_touch_only_what_they_may(model, options, moved):
    step, start = ts.AISStep(model["zeta"], model=model, rng=0, **options), model.initial_point()
    point = start
    for _ in range(40):
        point = step.step(point)[0]
    assert {name for name in start if np.any(point[name] != start[name])} == {"zeta", *moved}


@pytest.mark.slow
def test_two_variables_beside_discrete_ones_with_the_bar_on():
    with pm.Model() as model:
        first = ts.StageOneDraws("first", INDEPENDENT.draws)
        second = ts.StageOneDraws("second", DATA.draws[:50, :3])
        mean = pm.Normal("slope", 0, 5) * first + pm.Bernoulli("on", 0.5) * pt.repeat(second, 10)
        pm.Normal("y", mean, 1.0 + pm.Poisson("extra", 1), observed=INDEPENDENT.y)
        automatic = sample(30, tune=30, cores=2, progressbar=True)
        manual = sample(30, tune=30, progressbar=True, step=[ts.IISStep(first), ts.AISStep(second)])
        with pytest.raises(ValueError, match="'on', but joint moves"):
            ts.AISStep(first, joint_vars=[model["on"]])
    assert [method_of(automatic, name) for name in ("first", "second")] == ["ais", "ais"]
    assert [method_of(manual, name) for name in ("first", "second")] == ["iis", "ais"]
    assert manual.posterior["second"].shape == (2, 30, 3)
