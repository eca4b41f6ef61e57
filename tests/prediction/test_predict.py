import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pymc_twostage as ts
from pymc_twostage import _compat
from pymc_twostage.study.designs import paper_example
from tests.posteriors import posterior
from tests.prediction.made import NEW, OLD, TINY, N, exposure, predicted, simple
from tests.rounding import same_bits

RNG = np.random.default_rng(1)
X, X_NEW = RNG.normal(size=(2, N))
Y = RNG.normal(size=N)
COUNTIES = [f"c{i}" for i in range(N)]
TOWNS = [f"t{i}" for i in range(N)]


def line():
    with pm.Model(coords={"county": COUNTIES}) as model:
        zeta = exposure(dims="county")
        x = pm.Data("x", X, dims="county")
        mu = pm.Deterministic("mu", pm.Normal("slope") * zeta + x, dims="county")
        pm.Normal("y", mu, pm.HalfNormal("sigma"), observed=Y, dims="county")
    return model


@pytest.fixture(scope="module")
def fitted():
    model = line()
    return model, posterior(model, slope=np.linspace(1, 3, 400), sigma=0.5, zeta=OLD[0])


@pytest.mark.both
@pytest.mark.parametrize("m", [5, N])
def test_each_draw_meets_a_whole_new_row(fitted, m):
    model, idata = fitted
    found = predicted(model, idata, NEW[:, :m], data={"x": X_NEW[:m]})
    rows = found["zeta"].to_numpy().reshape(400, m)
    used, counts = np.unique(rows, axis=0, return_counts=True)
    np.testing.assert_array_equal(used, np.unique(NEW[:, :m], axis=0))
    assert set(counts) == {8}
    mu = np.linspace(1, 3, 400)[:, None] * rows + X_NEW[:m]
    np.testing.assert_allclose(found["mu"].to_numpy().reshape(400, m), mu)
    noise = found["y"].to_numpy().reshape(400, m) - mu
    assert stats.kstest(noise.ravel(), stats.norm(0, 0.5).cdf).pvalue > 1e-3
    assert list(found["county"].values) == list(range(m))


@same_bits()
def test_model_and_fit_are_left_alone_and_the_seed_decides(fitted):
    model, idata = fitted
    generator = model["y"].owner.inputs[0]
    state = generator.get_value().bit_generator.state
    before = _compat.groups(idata)["posterior"].copy(deep=True)
    options = {"data": {"x": X_NEW[:3]}, "coords": {"county": TOWNS[:3]}}
    first, second = (predicted(model, idata, NEW[:, :3], **options) for _ in range(2))
    xr.testing.assert_identical(first, second)
    assert list(first["county"].values) == TOWNS[:3]
    with model:
        other = ts.predict(idata, {"zeta": NEW[:, :3]}, random_seed=2, **options)
    assert not np.array_equal(other.predictions["y"], first["y"])
    np.testing.assert_array_equal(other.predictions_constant_data["x"], X_NEW[:3])
    assert generator.get_value().bit_generator.state == state
    np.testing.assert_array_equal(model["x"].get_value(), X)
    assert model.coords["county"] == tuple(COUNTIES)
    assert list(_compat.groups(idata)) == ["posterior"]
    xr.testing.assert_identical(_compat.groups(idata)["posterior"], before)


@pytest.mark.parametrize("towns", [TOWNS[1:2], TOWNS[::2], list(RNG.permutation(TOWNS))])
def test_a_subset_or_a_shuffle_matches_the_full_prediction_by_label(fitted, towns):
    draws, data = pd.DataFrame(NEW, columns=TOWNS), {"x": pd.Series(X_NEW, TOWNS)}
    full = predicted(*fitted, draws, data=data)
    part = predicted(*fitted, draws, data=data, coords={"county": towns})
    xr.testing.assert_allclose(part["mu"], full["mu"].sel(county=towns))
    assert abs((part["y"] - full["y"]).mean(("chain", "draw"))).max() < 4.5 * 0.5 * (2 / 400) ** 0.5


@same_bits()
def test_every_form_of_draws_gives_the_same(fitted):
    array = xr.DataArray(NEW.T, {"town": TOWNS}, ("town", "draw"))
    stage_one = ts.StageOne(array, marginals="normal", dependence="independent")
    options = {"data": {"x": X_NEW}, "coords": {"county": TOWNS}}
    plain = predicted(*fitted, NEW, **options)
    for draws in (array[::-1], stage_one):
        xr.testing.assert_identical(predicted(*fitted, draws, **options), plain)


def test_a_trace_without_the_exposures_or_a_plug_in_fit():
    model = line()
    found = predicted(model, posterior(model, slope=2.0, sigma=1.0), data={"x": X_NEW})
    np.testing.assert_allclose(found["mu"], 2 * found["zeta"] + X_NEW)
    idata = posterior(model, slope=2.0, sigma=1.0, attrs={"twostage_method": "plug_in"})
    found = predicted(model, idata, data={"x": X_NEW})
    np.testing.assert_allclose(found["mu"] - 2 * NEW.mean(axis=0) - X_NEW, 0, atol=1e-12)
    with pytest.raises(ValueError, match="no 'slope'"):
        predicted(model, posterior(model, sigma=1.0), data={"x": X_NEW})


def test_a_saved_deterministic_stands_in_for_its_parent():
    model = simple(lambda z: pm.Deterministic("slope", pt.exp(pm.Normal("log_slope"))) * z)
    found = predicted(model, posterior(model, slope=3.0))
    np.testing.assert_allclose(found["y"], 3 * found["zeta"].values, atol=1e-6)


def test_a_fit_from_netcdf_in_a_new_process(fitted, tmp_path):
    fitted[1].to_netcdf(tmp_path / "fit.nc")
    script = f"""
import arviz as az, pytensor
from tests.prediction.test_predict import NEW, X_NEW, line, predicted
pytensor.config.mode = "FAST_COMPILE"
idata = az.from_netcdf({str(tmp_path / "fit.nc")!r})
found = predicted(line(), idata, NEW[:, :5], data={{"x": X_NEW[:5]}})
found.to_netcdf({str(tmp_path / "new.nc")!r})
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])
    expected = predicted(*fitted, NEW[:, :5], data={"x": X_NEW[:5]})
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "new.nc"), expected)


def test_intervals_cover_on_the_first_example_of_the_paper():
    rng = np.random.default_rng(3)
    new = paper_example(rng, n=1000)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("slope") * exposure(), pm.HalfNormal("sigma"), observed=Y)
    idata = posterior(model, 2000, slope=new.slope, sigma=new.variance**0.5)
    low, high = predicted(model, idata, new.draws)["y"].quantile([0.025, 0.975], ("chain", "draw"))
    assert 0.93 <= np.mean((low <= new.y) & (new.y <= high)) <= 0.97


@pytest.mark.parametrize("m", [1, N])
@pytest.mark.parametrize(
    ("mean", "expected"),
    [
        (lambda z: z + np.full(N, 3.0), lambda z: z + 3),
        (lambda z: pt.zeros(N) + pt.ones_like(z) * z, lambda z: z),
        (lambda z: pt.stack([pt.ones(N), z, z**2], 1) @ np.arange(3.0), lambda z: z + 2 * z**2),
        (lambda z: pt.maximum(z[:, None] - [4, 5], 0).sum(1), lambda z: ramp(z, 4) + ramp(z, 5)),
        (lambda z: z.reshape((N, 1))[:, 0], lambda z: z),
        (lambda z: pt.zeros((N, 2))[:, 1].set(z).sum(axis=1), lambda z: z),
        (lambda z: pt.repeat(z, 2), lambda z: np.repeat(z, 2, axis=-1)),
        (lambda z: z - z.mean(), lambda z: z - OLD[0].mean()),
        (lambda z: (z - z[0]) / z.std(), lambda z: (z - OLD[0, 0]) / OLD[0].std()),
        (lambda z: z.mean(), lambda z: z.mean(axis=-1)),
    ],
)
def test_the_fitted_curve_is_applied_to_the_new_units(mean, expected, m):
    model = simple(mean)
    found = predicted(model, posterior(model, 4, zeta=OLD[0]), NEW[:, :m])
    np.testing.assert_allclose(found["y"], expected(found["zeta"].to_numpy()), atol=1e-6)


def ramp(z, knot):
    return np.maximum(z - knot, 0)


def test_a_covariate_is_standardised_as_in_the_fit():
    def mean(zeta):
        x = pm.Data("x", np.column_stack([X, Y]))
        mu = zeta + ((x - x.mean(axis=0)) / x.std(axis=0)) @ pm.Normal("beta", shape=2)
        pm.Deterministic("average", mu.mean())
        return mu

    model = simple(mean)
    x, old = np.column_stack([X_NEW, X])[:5], np.column_stack([X, Y])
    found = predicted(model, posterior(model, 4, beta=[1.0, 2.0]), NEW[:, :5], data={"x": x})
    expected = found["zeta"].to_numpy() + (x - old.mean(0)) / old.std(0) @ [1, 2]
    np.testing.assert_allclose(found["y"], expected, atol=1e-6)
    np.testing.assert_allclose(found["average"], expected.mean(axis=-1))


@pytest.mark.parametrize("m", [5, N])
@pytest.mark.parametrize(
    ("mean", "message"),
    [
        (lambda z: z + X, "constant array.*pm.Data"),
        (lambda z: z + np.column_stack([X, Y]) @ pm.Normal("b", shape=2), "constant array"),
        (lambda z: z[np.arange(2 * N) % N], "constant array"),
        (lambda z: np.outer(X, Y) @ z, "constant array"),
        (lambda z: z + pm.Normal("b", shape=2)[np.arange(N) % 2], "constant array"),
        (lambda z: z + pt.arange(N), "arange.*pm.Data"),
        (lambda z: z + pm.Data("x", X), "data={'x'"),
        (lambda z: z[pm.Data("county", np.arange(N))], "data={'county'"),
        (lambda z: z + exposure("other"), "'other'.*stage_one too"),
        (lambda z: z + pm.ZeroSumNormal("u", shape=N), "'u'.*ties the units"),
        (lambda z: z + pm.ICAR("u", np.eye(N, k=1) + np.eye(N, k=-1)), "'u'.*ties the units"),
        (lambda z: z + pm.Flat("u", shape=N), "'u'.*improper"),
        (lambda z: z + (u := pm.Normal("u", shape=N), pm.Potential("p", u.sum()))[0], "Potential"),
    ],
)
def test_nothing_of_the_old_units_is_reused(mean, message, m):
    model = simple(mean)
    with pytest.raises(ValueError, match=message):
        predicted(model, posterior(model, 4, **{"b": [1.0, 2]} if "b" in model else {}), NEW[:, :m])


@pytest.mark.both
@pytest.mark.parametrize("m", [5, N])
def test_rows_unit_effects_and_group_effects(m):
    with pm.Model(coords={"state": ["AR", "LA", "TX"]}) as model:
        county = pm.Data("county", np.arange(30) % N)
        state = pm.Data("state_of", np.arange(N) % 3)
        unit = pm.Normal("z", shape=N) * pm.HalfNormal("tau")
        group = pm.Normal("group", 50, 2, dims="state")
        mu = exposure()[county] + unit[county] + group[state][county]
        pm.Normal("y", mu, TINY, observed=pm.Data("seen", np.zeros(30)), shape=county.shape)
    idata = posterior(model, z=np.full(N, 100.0), tau=3.0, group=[10.0, 20, 30])
    data = {"county": np.array([4, 0, 0, 2, 1, 4, 3]), "state_of": np.arange(m) % 2}
    found = predicted(model, idata, NEW[:, :m], data=data, coords={"state": ["TX", "OK"]})
    by_unit = (
        found["zeta"].values + 3 * found["z"].values + found["group"].values[..., data["state_of"]]
    )
    np.testing.assert_allclose(found["y"], by_unit[..., data["county"]], atol=1e-6)
    assert stats.kstest(found["z"].values.ravel(), "norm").pvalue > 1e-3
    assert (found["group"].sel(state="TX") == 30).all()
    assert stats.kstest(found["group"].values[..., 1].ravel(), stats.norm(50, 2).cdf).pvalue > 1e-3

    with pytest.raises(ValueError, match=f"runs from 0 to {m}"):
        predicted(model, idata, NEW[:, :m], data=data | {"county": [0, m]})


def test_an_effect_that_may_belong_to_the_units_needs_dims():
    model = simple(lambda z: z + pm.Normal("u", shape=N)[pm.Data("id", np.arange(N))])
    with pytest.raises(ValueError, match=r"'u' has 12 entries.*dims"):
        predicted(model, posterior(model, 4, u=X), data={"id": np.arange(N)})


def test_new_draws_that_would_play_no_part_are_refused():
    model = simple(lambda z: z.mean() * pm.Data("x", X[:4]))
    with pytest.raises(ValueError, match="only through a summary"):
        predicted(model, posterior(model, 4, zeta=OLD[0]), data={"x": X_NEW})


def test_a_new_matrix_over_the_units():
    model = simple(lambda z: pm.Data("W", np.ones((4, N))) @ z)
    weights = RNG.random((3, 5))
    found = predicted(model, posterior(model, 4), NEW[:, :5], data={"W": weights})
    np.testing.assert_allclose(found["y"], found["zeta"].values @ weights.T, atol=1e-6)


@pytest.mark.both
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_many_kinds_of_outcome_with_missing_values_and_a_latent_child():
    gaps = np.where(np.arange(N) % 5, 1.0, np.nan)
    with pm.Model() as model:
        zeta = exposure()
        dose = pm.Normal("dose", 2 * zeta, TINY)
        pm.Normal("y", dose, TINY, observed=gaps)
        pm.Normal("wide", zeta[:, None] + [0, 1], TINY, observed=np.column_stack([gaps, Y]))
        pm.Censored("capped", pm.Normal.dist(zeta, TINY), None, 5, observed=gaps)
        pm.Normal("unrelated", X, observed=Y)
    idata = posterior(model, 4, dose=Y)
    found = {k: v.values for k, v in predicted(model, idata, NEW[:, :5]).items()}
    assert set(found) == {"zeta", "dose", "y", "wide", "capped"}
    np.testing.assert_allclose(found["y"], 2 * found["zeta"], atol=1e-6)
    np.testing.assert_allclose(found["wide"], found["zeta"][..., None] + [0, 1], atol=1e-6)
    np.testing.assert_allclose(found["capped"], np.minimum(found["zeta"], 5), atol=1e-6)


def shifted(mu, size):
    return mu + pm.Exponential.dist(1.0, size=size)


@pytest.mark.parametrize(
    ("outcome", "mean"),
    [
        (lambda **k: pm.ZeroInflatedPoisson("y", 0.5, k.pop("mu"), **k), lambda z: z / 2),
        (lambda **k: pm.NegativeBinomial("y", alpha=4, **k), lambda z: z),
        (lambda **k: pm.Binomial("y", np.full(N, 20), k.pop("mu") / 10, **k), lambda z: 2 * z),
        (lambda **k: pm.Weibull("y", 1, k.pop("mu"), **k), lambda z: z),
        (lambda **k: pm.CustomDist("y", k.pop("mu"), dist=shifted, **k), lambda z: z + 1),
        (
            lambda **k: pm.Truncated("y", pm.Poisson.dist(k.pop("mu")), lower=1, **k),
            lambda z: z / -np.expm1(-z),
        ),
    ],
)
def test_distributions_that_wrap_a_graph(outcome, mean):
    with pm.Model() as model:
        outcome(mu=abs(exposure()), observed=np.ones(N))
    found = predicted(model, posterior(model), NEW[:, :5])
    errors = (found["y"].values - mean(found["zeta"].values)).ravel()
    assert abs(errors.mean()) < 4 * stats.sem(errors)


def test_two_variables_and_a_pollutant_axis():
    pollutants = ["pm25", "no2"]
    with pm.Model(coords={"county": COUNTIES, "pollutant": pollutants, "day": range(3)}) as model:
        zeta = exposure(draws=np.stack([OLD, OLD[::-1]], -1), dims=("county", "pollutant"))
        noise, heat = exposure("noise", dims="county"), exposure("heat", OLD[:, :3], dims="day")
        mu = zeta @ pm.Normal("beta", dims="pollutant") + noise
        pm.Normal("y", mu[:, None] + heat, TINY, observed=np.zeros((N, 3)), dims=("county", "day"))
    coords = {"pollutant": pollutants[::-1], "county": TOWNS}
    both = xr.DataArray(np.stack([NEW, -NEW]), coords, ("pollutant", "draw", "county"))
    draws = {
        "zeta": both,
        "noise": pd.DataFrame(NEW * 0 + np.arange(N), columns=TOWNS).iloc[:, ::-1],
    }
    found = predicted(model, posterior(model, 4, beta=[1.0, 10], heat=[0.0, 1, 2]), draws)
    expected = 9 * found["zeta"].sel(pollutant="no2").values + np.arange(N)
    np.testing.assert_allclose(found["y"], expected[..., None] + [0, 1, 2], atol=1e-6)


def test_a_scalar_exposure_with_new_rows():
    with pm.Model() as model:
        pm.Normal("y", exposure(draws=OLD[:, 0]) * pm.Data("x", X), TINY, observed=Y)
    found = predicted(model, posterior(model, 4), NEW[:, 0], data={"x": X_NEW[:3]})
    np.testing.assert_allclose(found["y"], found["zeta"].values[..., None] * X_NEW[:3], atol=1e-6)


def test_a_deterministic_of_the_old_units_is_left_out(caplog):
    model = simple(lambda z: (pm.Deterministic("burden", z * X), z)[1])
    assert set(predicted(model, posterior(model, 4))) == {"y", "zeta"}
    assert "Leaving burden out" in caplog.text


def test_potentials():
    with pm.Model() as model:
        zeta = exposure()
        pm.Potential("weighted", 2 * pm.logp(pm.Normal.dist(zeta), Y))
    with pytest.raises(ValueError, match="nothing to predict"):
        predicted(model, posterior(model, 4))
    with model:
        pm.Normal("y", zeta, observed=Y)
    with pytest.warns(UserWarning, match="weighted"):
        predicted(model, posterior(model, 4))


@pytest.mark.parametrize(
    ("draws", "options", "message"),
    [
        ({"slope": NEW}, {}, r"variables are \['zeta'\]"),
        (NEW[:, 0], {}, "draws x units"),
        (NEW, {"data": {"z": X}}, r"pm.Data are \['x'\]"),
        (NEW, {"data": {"x": X[:3]}}, "length 3.*length 12"),
        (NEW, {"data": {"x": X * np.nan}}, "missing or infinite"),
        (NEW, {"data": {"x": NEW}}, "needs 1 axes"),
        (NEW, {"coords": {"town": TOWNS}}, "dims are"),
        (NEW.T, {"coords": {"county": TOWNS}}, "transpose"),
        (pd.DataFrame(NEW, columns=TOWNS), {"coords": {"county": ["x"]}}, "missing"),
        (pd.DataFrame(NEW), {"data": {"x": pd.Series(X, list(range(N))[::-1])}}, "row numbers"),
    ],
)
def test_bad_input(fitted, draws, options, message):
    with pytest.raises(ValueError, match=message):
        predicted(*fitted, draws, **options)


def test_wrong_types(fitted):
    model, idata = fitted
    with pytest.raises(TypeError, match="must map"):
        ts.predict(idata, NEW, model=model)
    with pytest.raises(TypeError, match="whole result"):
        ts.predict(idata.posterior, {"zeta": NEW}, model=model)


@pytest.mark.parametrize("first", [0, 5])
def test_consecutive_ids_are_labels_though_pandas_holds_them_as_a_range(fitted, first):
    data = {"x": pd.Series(X_NEW[:3], pd.RangeIndex(first, first + 3, name="id"))}
    coords = {"county": [first + 2, first, first + 1]}
    found = predicted(*fitted, np.zeros((4, 3)), data=data, coords=coords)
    np.testing.assert_array_equal(found["mu"][0, 0], X_NEW[[2, 0, 1]])


def test_columns_of_a_design_matrix_are_never_swapped_in_silence():
    def mean(zeta):
        x = pm.Data("x", np.column_stack([X, Y]), dims=(None, "covariate"))
        return 0 * zeta + x @ pm.Normal("beta", dims="covariate")

    def predict(columns):
        frame = pd.DataFrame(np.tile([1.0, 2.0], (N, 1)), TOWNS, columns)
        return predicted(model, posterior(model, 4, beta=[1.0, 10]), data={"x": frame})["y"]

    model = simple(mean, coords={"covariate": ["income", "age"]})
    np.testing.assert_allclose(predict(["age", "income"]), 12)
    with pytest.raises(ValueError, match="Rename them"):
        predict(["age", "income_k"])
    with pytest.warns(UserWarning, match="taken in order"):
        np.testing.assert_allclose(predict(["income_k", "age"]), 21)


def test_one_row_of_plug_in_values(fitted):
    found = predicted(*fitted, NEW[:1], data={"x": X_NEW})
    assert (found["zeta"] == NEW[0]).all()
