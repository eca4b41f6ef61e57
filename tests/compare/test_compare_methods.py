"""Each method against its own target, on a model small enough to have every one in closed form."""

import itertools
import warnings
from concurrent.futures import ProcessPoolExecutor

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_twostage as ts
from pymc_twostage.steps.methods import METHODS, method_of
from tests.checks import assert_mean
from tests.rounding import same_bits

UNITS = ["a", "b", "c"]
DRAWS = np.array(
    [[1.0, 1.9, -0.4], [0.3, 0.7, -1.4], [1.7, 2.4, 0.5], [0.6, 1.7, -1.2], [1.2, 1.1, -0.1]]
)
Y = np.array([2.0, 3.5, -1.0])
PRIOR_SD = 2.0
SLOPES = np.linspace(-8, 12, 2001)
QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
TINY = {"draws": 20, "tune": 20, "chains": 2, **QUIET}


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"unit": UNITS}) as model:
        zeta = ts.StageOneDraws(
            "zeta", DRAWS, dims="unit", marginals="normal", dependence="independent"
        )
        slope = pm.Normal("slope", 0, PRIOR_SD, initval=0.5)
        pm.Normal("y", slope * zeta, 1.0, observed=Y, dims="unit")
    return model


@pytest.fixture(scope="module")
def fit(model):
    """Fit a method on first use, so that PyMC 5 runs only those that are marked for it."""
    fits = {}

    def get(method):
        if method not in fits:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                kwargs = {"draws": 700, "tune": 100, "chains": 2, **QUIET}
                fits.update(ts.compare_methods(model, method, random_seed=1, sample_kwargs=kwargs))
        return fits[method]

    return get


def joint(exposures):
    """Return p(slope) p(y | slope, exposures) on the grid."""
    likelihood = stats.norm.pdf(Y, SLOPES[:, None] * exposures).prod(axis=1)
    return stats.norm.pdf(SLOPES, 0, PRIOR_SD) * likelihood


def under_a_normal(cov):
    marginal = [
        stats.multivariate_normal(s * DRAWS.mean(axis=0), s**2 * cov + np.eye(3)).pdf(Y)
        for s in SLOPES
    ]
    return stats.norm.pdf(SLOPES, 0, PRIOR_SD) * marginal


TARGETS = {
    "plug_in": lambda: joint(DRAWS.mean(axis=0)),
    "cut": lambda: sum(joint(row) / joint(row).sum() for row in DRAWS),
    "importance": lambda: sum(joint(row) for row in DRAWS),
    "iis": lambda: sum(joint(np.array(mixed)) for mixed in itertools.product(*DRAWS.T)),
    "ais": lambda: under_a_normal(np.diag(DRAWS.var(axis=0, ddof=1))),
    "mvn": lambda: under_a_normal(np.cov(DRAWS.T)),
}
# With independent units the normal ratio is 1, and Algorithm 5 is Algorithm 4.
TARGETS["ais_resample"] = TARGETS["iis"]


def marked(methods):
    """Leave to the slow run the steps that have quick tests of their own."""
    marks = dict.fromkeys(["ais", "iis", "ais_resample"], pytest.mark.slow)
    marks |= dict.fromkeys(["cut", "plug_in"], pytest.mark.both)
    return [pytest.param(method, marks=marks.get(method, ())) for method in methods]


@pytest.mark.parametrize("method", marked(TARGETS))
def test_each_method_samples_its_own_target(fit, method):
    density = TARGETS[method]()
    mean = np.average(SLOPES, weights=density)
    slope = fit(method).posterior["slope"].values
    assert_mean(slope, mean)
    assert_mean((slope - mean) ** 2, np.average((SLOPES - mean) ** 2, weights=density))


@pytest.mark.parametrize("method", ["partial", "cut", "importance"])
def test_rows_are_even_without_feedback_and_enumerated_with_it(fit, method):
    evidence = np.array([joint(row).sum() for row in DRAWS])
    expected = evidence / evidence.sum() if method == "importance" else np.full(5, 1 / 5)
    used = (fit(method).posterior["zeta"].values[:, :, None] == DRAWS).all(axis=-1)
    assert used.any(axis=-1).all()
    for row in np.flatnonzero(expected > 0.02):
        assert_mean(used[..., row], expected[row])


def test_the_cut_draws_the_slope_given_each_row(fit):
    posterior = fit("cut").posterior
    zeta, slope = posterior["zeta"].values, posterior["slope"].values
    precision = (zeta**2).sum(axis=-1) + PRIOR_SD**-2
    standard = (slope - zeta @ Y / precision) * np.sqrt(precision)
    assert stats.kstest(standard.ravel(), "norm").pvalue > 1e-3


def test_the_density_priors_differ_in_dependence(fit):
    def correlation(method):
        return np.corrcoef(fit(method).posterior["zeta"].values.reshape(-1, 3).T)[0, 2]

    assert correlation("mvn") > 0.8
    assert abs(correlation("ukde")) < 0.3
    assert not np.isin(fit("ukde").posterior["zeta"], DRAWS).any()


@pytest.mark.parametrize("method", marked(METHODS))
def test_a_fit_tells_its_method_and_only_feedback_methods_move_jointly(fit, method):
    results = fit(method)
    assert results.posterior.attrs["twostage_method"] == method
    step = {"plug_in": None, "ukde": "ais", "mvn": "ais"}.get(method, method)
    assert method_of(results, "zeta") == step
    moves_jointly = any("joint" in name for name in results.sample_stats.data_vars)
    assert moves_jointly == (method in ("ais", "iis", "ukde", "mvn"))
    assert ("zeta" in results.posterior) == (method != "plug_in")


def test_prediction_and_scoring_follow_the_method(model, fit):
    new = np.tile([[-1.0], [3.0]], (10, 3))
    for method, used in [("plug_in", [1.0]), ("cut", [-1.0, 3.0])]:
        predicted = ts.predict(fit(method), {"zeta": new}, model=model, random_seed=0).predictions
        slope = fit(method).posterior["slope"].values
        assert_mean(
            predicted["y"].values[..., 0] ** 2, np.mean(slope**2) * np.mean(np.square(used)) + 1
        )
        with pytest.raises(ValueError, match=method.replace("_", ".")):
            ts.log_likelihood(fit(method), model)


def test_importance_reports_its_weights(fit):
    results = fit("importance")
    slopes = results.posterior["slope"].values[0]
    weights = stats.norm.pdf(Y, slopes[:-1, None, None] * DRAWS).prod(axis=-1)
    weights /= weights.sum(axis=1, keepdims=True)
    recorded = results.sample_stats["zeta_importance_weight_ess"].values[0, 1:]
    np.testing.assert_allclose(recorded, 1 / (weights**2).sum(axis=1))


@pytest.fixture(scope="module")
@same_bits()
def pair(model):
    before = model.initial_point(0), dict(model.rvs_to_values), model["zeta"].owner.op.stage_one
    with model:
        fits = ts.compare_methods(methods=["mvn", "plug_in"], random_seed=3, sample_kwargs=TINY)
    np.testing.assert_equal(model.initial_point(0), before[0])
    assert (model.rvs_to_values, model["zeta"].owner.op.stage_one) == before[1:]
    return fits


@pytest.mark.both
def test_summary(pair):
    assert list(pair) == ["mvn", "plug_in"]
    table = pair.summary()
    assert table.index.tolist() == [("slope", "mvn"), ("slope", "plug_in")]
    assert table.columns.tolist() == ["mean", "sd", "2.5%", "97.5%", "ess_bulk", "r_hat"]
    draws = pair["plug_in"].posterior["slope"].values
    expected = [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.025, 0.975])]
    expected += [float(az.ess(draws)), float(az.rhat(draws))]
    np.testing.assert_allclose(table.loc["slope", "plug_in"], expected)

    exposures = pair.summary("zeta")
    assert exposures.index.tolist() == [(f"zeta[{unit}]", "mvn") for unit in UNITS]
    np.testing.assert_allclose(exposures["mean"], pair["mvn"].posterior["zeta"].values.mean((0, 1)))
    with pytest.raises(KeyError, match="slop"):
        pair.summary(["slop"])


def assert_same_fits(fits, reference):
    for method, results in fits.items():
        for name in results.posterior.data_vars:
            xr.testing.assert_equal(results.posterior[name], reference[method].posterior[name])


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@same_bits()
def test_a_process_pool_gives_the_same_fits(model, pair):
    with ProcessPoolExecutor(2) as pool:
        fits = ts.compare_methods(
            model, ["plug_in", "mvn"], executor=pool, random_seed=3, sample_kwargs=TINY
        )
    assert list(fits) == ["plug_in", "mvn"]
    assert_same_fits(fits, pair)


@pytest.mark.parametrize("method", ["plug_in", pytest.param("mvn", marks=pytest.mark.slow)])
@same_bits()
def test_a_dask_cluster_gives_the_same_fits(model, pair, method):
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    settings["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        fits = ts.compare_methods(
            model, method, executor=client, random_seed=3, sample_kwargs=TINY | {"cores": 2}
        )
    assert list(fits) == [method]
    assert_same_fits(fits, pair)


def test_plug_in_values_are_matched_by_label(model):
    given = pd.Series({"c": 3.0, "spare": 9.0, "a": 1.0, "b": 2.0})
    kwargs = TINY | {"var_names": ["slope", "zeta"], "initvals": {model["slope"]: 1.0}}
    fits = ts.compare_methods(model, ["plug_in"], plug_in=given, sample_kwargs=kwargs)
    assert fits["plug_in"].constant_data["zeta"].values.tolist() == [1, 2, 3]


def test_a_failed_method_is_reported_and_loses_no_other():
    rng = np.random.default_rng(0)
    with pm.Model(coords={"unit": UNITS}) as model:
        draws = np.tile(DRAWS[:3] + rng.normal(size=3), (2, 1))
        zeta = ts.StageOneDraws("zeta", draws, marginals="normal", dependence="independent")
        pm.Normal("y", pm.Normal("slope", 0, PRIOR_SD) * zeta, 1.0, observed=Y, dims="unit")
    with pytest.warns(UserWarning, match="'mvn' failed.*more distinct draws than units"):
        fits = ts.compare_methods(model, ["mvn", "plug_in"], sample_kwargs=TINY)
    assert list(fits) == ["plug_in"]
    assert "mvn" not in fits
    assert "Traceback" in fits.failures["mvn"]
    with pytest.raises(RuntimeError, match=r"Every method failed.\nmvn: ValueError"):
        ts.compare_methods(model, ["mvn"], sample_kwargs=TINY)


@pytest.mark.slow
def test_two_variables_and_a_likelihood_that_couples_units():
    rng = np.random.default_rng(1)
    skewed, shift = rng.lognormal(rng.normal(size=6), 0.3, (60, 6)), rng.normal(1, 0.1, size=40)
    skewed[:, 0] = 1.0
    with pm.Model() as model:
        zeta, level = ts.StageOneDraws("zeta", skewed, lower=0), ts.StageOneDraws("level", shift)
        rate = pm.math.exp(level + pm.Normal("slope") * (zeta - zeta.mean()))
        pm.Poisson("y", rate + pm.Bernoulli("extra", 0.5), observed=rng.poisson(3, size=6))
    with pytest.warns(UserWarning, match="needs a likelihood that splits"):
        fits = ts.compare_methods(model, METHODS, plug_in={level: 1.5}, sample_kwargs=TINY)
    assert set(fits.failures) == {"iis", "ais_resample"}
    assert fits["plug_in"].constant_data["level"] == 1.5
    for method in ("partial", "cut", "importance"):
        drawn = fits[method].posterior
        assert (drawn["zeta"].values[:, :, None] == skewed).all(axis=-1).any(axis=-1).all()
        assert np.isin(drawn["level"], shift).all()
    assert np.isfinite(fits.summary()["mean"]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": ["plugin"]}, "one or more of"),
        ({"methods": []}, "one or more of"),
        ({"methods": ["ais"], "plug_in": Y}, "not in methods"),
        ({"plug_in": [1.0]}, r"must have \(3,\)"),
        ({"plug_in": DRAWS}, r"must have \(3,\)"),
        ({"plug_in": np.ones(4)}, "shape"),
        ({"plug_in": [1, np.nan, 2]}, "not finite at unit 'b'"),
        ({"plug_in": {"slope": 1.0}}, "stage-one variables are"),
        ({"sample_kwargs": {"random_seed": 1}}, "argument of compare_methods"),
        ({"sample_kwargs": {"drawz": 1}}, "does not take"),
        # Either would turn a cut into the joint posterior without a word.
        ({"methods": ["cut"], "sample_kwargs": {"nuts_sampler": "nutpie"}}, "joint posterior"),
        ({"methods": ["cut"], "sample_kwargs": {"step": pm.NUTS}}, "chooses the steps"),
    ],
)
def test_bad_arguments_are_refused_before_any_fit(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        ts.compare_methods(model, **arguments)


def test_a_model_without_stage_one_draws_is_refused():
    with pm.Model():
        pm.Normal("x")
        with pytest.raises(ValueError, match="needs a StageOneDraws"):
            ts.compare_methods()
        with pytest.raises(TypeError, match="methods="):
            ts.compare_methods(["ais"])


def test_the_plug_in_of_classes_is_the_most_likely_one():
    codes = np.repeat([[0, 2, 1], [2, 0, 1]], [30, 20], axis=0)
    with pm.Model() as model:
        zeta = ts.StageOneDraws("zeta", codes, kind="categorical")
        pm.Normal("y", pm.Normal("means", shape=3)[zeta], observed=[0.0, 2.0, 1.0])
    fit = ts.compare_methods(model, "plug_in", sample_kwargs=TINY)["plug_in"]
    assert fit.constant_data["zeta"].values.tolist() == [0, 2, 1]
    fitted = ts.effect(fit, {"zeta": np.zeros_like}, model=model)["fitted"]
    np.testing.assert_allclose(fitted, fit.posterior["means"].sum("means_dim_0"))
    with pytest.raises(ValueError, match="has fractions"):
        ts.compare_methods(model, "plug_in", plug_in=codes.mean(axis=0))
