"""PyMC's own workflow functions, on a variable that is its own value and on a transformed one."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.model.transform.optimization import freeze_dims_and_data
from scipy import stats

import pymc_twostage as ts
from pymc_twostage import _compat
from pymc_twostage.steps.methods import method_of
from tests.posteriors import posterior

N = 6
RNG = np.random.default_rng(0)
NORMAL = 4 + RNG.normal(size=N) + RNG.normal(0, 0.5, (100, N))
SKEWED = np.column_stack([np.exp(NORMAL[:, :4] / 3), np.full(100, 3.0), np.exp(NORMAL[:, 0] / 3)])
X = RNG.normal(size=N)
SIGMA = 0.3
QUIET = {"progressbar": False}
SHORT = {"tune": 200, "chains": 1, "random_seed": 1, "compute_convergence_checks": False, **QUIET}


class Case:
    """A model, and a posterior whose exposures are a few rows of the draws."""

    def __init__(self, transformed, shift=0.0):
        self.draws = (SKEWED if transformed else NORMAL) + shift
        options = {"marginals": "flexible", "lower": 0} if transformed else {"marginals": "normal"}
        self.y = 2 * self.draws[0] + X
        with pm.Model(coords={"county": list("abcdef")}) as self.model:
            zeta = ts.StageOneDraws(
                "zeta", self.draws, dims="county", dependence="independent", **options
            )
            x = pm.Data("x", X, dims="county")
            mu = pm.Deterministic("mu", pm.Normal("slope", 0, 5) * zeta + x, dims="county")
            pm.Normal("y", mu, SIGMA, observed=self.y, dims="county")
        assert (self.model.rvs_to_transforms[zeta] is not None) == transformed
        self.partial = zeta.owner.op.stage_one
        self.zeta = self.draws[:200:5].repeat(5, axis=0)
        self.idata = posterior(self.model, 100, zeta=self.zeta, slope=2.0)


@pytest.fixture(params=[False, True], ids=["plain", "transformed"])
def case(request):
    return Case(request.param)


@pytest.fixture
def interpreted():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def pooled(array):
    return array.to_numpy().reshape(-1, *array.shape[2:])


def assert_stage_one(values, draws):
    """Check that forward draws are whole rows, each as likely as any other."""
    matches = (values[:, None] == draws).all(axis=-1)
    assert matches.any(axis=1).all()
    assert stats.chisquare(matches.sum(axis=0)).pvalue > 1e-3


def assert_noise(residuals):
    assert stats.kstest(residuals.ravel(), stats.norm(0, SIGMA).cdf).pvalue > 1e-3


def exact_moments(case):
    """Return the posterior mean and sd of the exposures at slope 2, by quadrature."""
    density, site = case.partial.density, case.partial.site
    covariance = density.dependence.covariance(np.arange(site.max() + 1))
    scores = np.linspace(-8, 8, 4001)[:, None] * np.sqrt(np.diag(covariance))
    values = case.partial.expand(density.marginals.forward(scores)[0])
    terms = stats.norm.logpdf(case.y, 2 * values + X, SIGMA) @ (site[:, None] == site)
    weights = np.exp(terms) * stats.norm.pdf(np.linspace(-8, 8, 4001))[:, None]
    mean = np.average(values, axis=0, weights=weights)
    return mean, np.average((values - mean) ** 2, axis=0, weights=weights) ** 0.5


@pytest.mark.both
def test_intervening_on_a_parameter_then_sampling_and_drawing(case):
    model = pm.do(case.model, {"slope": 2.0})
    assert_stage_one(pm.draw(model["zeta"], 1000, random_seed=1), case.draws)
    idata = pm.sample(1000, model=model, **SHORT)
    assert method_of(idata, "zeta") == "ais"
    mean, sd = exact_moments(case)
    error = sd / np.sqrt(az.ess(idata, var_names="zeta")["zeta"].fillna(1).to_numpy())
    assert (abs(pooled(idata.posterior["zeta"]).mean(axis=0) - mean) < 4 * error + 1e-9).all()

    assert_stage_one(pm.draw(model["zeta"], 1000, random_seed=2), case.draws)
    prior = pm.sample_prior_predictive(1000, model=model, random_seed=3)
    assert_stage_one(pooled(prior.prior["zeta"]), case.draws)
    assert prior.prior_predictive["y"].shape == (1, 1000, N)


@pytest.mark.both
@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("fix", [pm.do, pm.observe])
def test_fixing_the_exposures_then_sampling(case, fix):
    values = case.draws[1]
    idata = pm.sample(500, model=fix(case.model, {"zeta": values}), nuts_sampler="pymc", **SHORT)
    precision = values @ values / SIGMA**2 + 1 / 25
    mean = values @ (case.y - X) / SIGMA**2 / precision
    error = (precision * az.ess(idata, var_names="slope")["slope"]) ** -0.5
    assert abs(idata.posterior["slope"].mean() - mean) < 4 * error
    assert "zeta" not in idata.posterior


@pytest.mark.both
@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize(
    "change",
    [
        pm.Model.copy,
        freeze_dims_and_data,
        lambda model: pm.observe(model, {"slope": 2.0}),
        lambda model: pm.do(model, {"slope": 2.0}),
    ],
    ids=["copy", "freeze", "observe", "do"],
)
def test_a_derived_model_keeps_the_density_the_step_and_the_tools(case, change):
    model = change(case.model)
    name = model.rvs_to_values[model["zeta"]].name
    point = {name: case.model.initial_point()[name] + 0.1}
    found, expected = (m.logp(m["zeta"]).eval(point) for m in (model, case.model))
    assert found == pytest.approx(expected)
    assert ts.AISStep(model["zeta"], model=model).partial.draws.values.shape == case.draws.shape
    found, expected = (
        ts.log_likelihood(posterior(case.model, 2, zeta=case.draws[0], slope=2.0), m)
        for m in (model, case.model)
    )
    np.testing.assert_allclose(found.log_likelihood["y"], expected.log_likelihood["y"])
    if change is not freeze_dims_and_data:
        new = ts.predict(case.idata, {"zeta": NORMAL[:, :2]}, data={"x": [0, 1]}, model=model)
        np.testing.assert_allclose(new.predictions["mu"], 2 * new.predictions["zeta"] + [0, 1])


@pytest.mark.both
@pytest.mark.usefixtures("interpreted")
def test_densities_and_deterministics_use_each_draws_own_exposures(case):
    with case.model:
        likelihood = pm.compute_log_likelihood(case.idata, **QUIET).log_likelihood
        prior = pm.stats.compute_log_prior(case.idata, **QUIET).log_prior
        computed = pm.compute_deterministics(_compat.groups(case.idata)["posterior"], **QUIET)
    mu = 2 * case.zeta + X
    np.testing.assert_allclose(pooled(computed["mu"]), mu)
    np.testing.assert_allclose(pooled(likelihood["y"]), stats.norm.logpdf(case.y, mu, SIGMA))
    sites = case.zeta[:, case.partial.first_element]
    np.testing.assert_allclose(pooled(prior["zeta"]), case.partial.density.log_density(sites))


@pytest.mark.both
@pytest.mark.usefixtures("interpreted")
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("whole", [True, False], ids=["idata", "posterior"])
def test_in_sample_prediction_uses_the_fitted_exposures(case, whole):
    trace = case.idata if whole else _compat.groups(case.idata)["posterior"]
    with case.model:
        for x in (X, X + 10):
            pm.set_data({"x": x}, coords={"county": list("abcdef")})
            y = pm.sample_posterior_predictive(trace, random_seed=1, **QUIET).posterior_predictive
            assert_noise(pooled(y["y"]) - 2 * case.zeta - x)


@pytest.mark.both
@pytest.mark.usefixtures("interpreted")
def test_redrawing_the_exposures_is_never_silent(case):
    with case.model:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = pm.sample_posterior_predictive(case.idata, var_names=["zeta", "y"], **QUIET)
        kept = np.array_equal(pooled(result.posterior_predictive["zeta"]), case.zeta)
        warned = [w for w in caught if "redrawing 'zeta'" in str(w.message)]
        assert kept == _compat.PYMC6
        assert [w.filename for w in warned] == ([] if kept else [__file__])
        with pytest.warns(UserWarning, match="redrawing 'zeta'"):
            pm.sample_posterior_predictive(posterior(case.model, 4, slope=2.0), **QUIET)
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            pm.sample_prior_predictive(2)
            if _compat.PYMC6:
                pm.sample_posterior_predictive(case.idata, sample_vars=["zeta", "y"], **QUIET)


@pytest.mark.both
@pytest.mark.usefixtures("interpreted")
def test_a_model_rebuilt_for_as_many_new_units_needs_predict():
    """PyMC takes any variable from the trace by name alone, as the docs warn."""
    old, new = Case(False), Case(False, shift=50.0)
    with new.model:
        reused = pm.sample_posterior_predictive(old.idata, random_seed=1, **QUIET)
        right = ts.predict(old.idata, {"zeta": new.draws}, data={"x": X}, random_seed=1).predictions
    assert_noise(pooled(reused.posterior_predictive["y"]) - 2 * old.zeta - X)
    assert_stage_one(pooled(right["zeta"]), new.draws)
    assert_noise(pooled(right["y"]) - 2 * pooled(right["zeta"]) - X)


@pytest.mark.both
def test_the_model_can_be_drawn_and_printed(case):
    source = pm.model_to_graphviz(case.model).source
    assert "zeta -> mu" in source
    assert "zeta\n~\nStage" in source
    assert "StageOneDraws" in case.model.str_repr()
