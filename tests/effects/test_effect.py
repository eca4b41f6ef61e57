"""Effects against closed forms, on posteriors made by hand."""

import tracemalloc

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.compile.ops import wrap_py
from scipy import special

import pymc_twostage as ts
from pymc_twostage import _compat
from tests.posteriors import posterior

N, COUNT = 12, 6
RNG = np.random.default_rng(0)
DRAWS = 10 + RNG.normal(size=N) + RNG.normal(0, 0.5, (60, N))
PANEL = 10 + RNG.normal(size=(60, N, 4))
Z, Z2 = DRAWS[:COUNT], PANEL[:COUNT]
SLOPE = np.linspace(0.05, 0.15, COUNT)
B = SLOPE[:, None]
PEOPLE, X = RNG.uniform(50, 100, N), RNG.normal(size=N)
SHARES = PEOPLE / PEOPLE.sum()
KERNEL = RNG.random((N, N)) / N
COUNTIES = [f"c{i}" for i in range(N)]
STATE = np.arange(N) % 3
MEMBERS = (np.arange(3)[:, None] == STATE) / 4
ROW = RNG.integers(N, size=60)
UP = {"zeta": lambda z: z + 10}

pytestmark = pytest.mark.usefixtures("interpreted")


def exposure(draws=DRAWS, name="zeta", **options):
    return ts.StageOneDraws(name, draws, marginals="normal", dependence="independent", **options)


def flat(values):
    return values.to_numpy().reshape(COUNT, *values.shape[2:])


@pytest.fixture(scope="module")
def counts():
    with pm.Model(coords={"county": COUNTIES}) as model:
        people, _ = pm.Data("people", PEOPLE, dims="county"), pm.Data("state", STATE, dims="county")
        zeta, local = exposure(dims="county"), pm.Normal("local", dims="county")
        rate = pm.Deterministic("rate", pt.exp(pm.Normal("slope") * zeta + local), dims="county")
        pm.Poisson("deaths", people * rate, observed=np.ones(N), dims="county")
    return model, posterior(model, COUNT, slope=SLOPE, zeta=Z, local=X)


@pytest.mark.both
def test_a_rate_ratio_and_an_attributable_number(counts):
    model, idata = counts
    before = _compat.groups(idata)["posterior"].copy(deep=True)
    with model:
        found = ts.effect(idata, UP)
    assert list(found) == ["fitted", "changed", "difference", "ratio"]
    assert found["ratio"].dims == ("chain", "draw")
    np.testing.assert_allclose(flat(found["ratio"]), np.exp(10 * SLOPE))
    assert az.summary(found, kind="stats").index.tolist() == list(found)

    def cap(z):
        z[z > 9.5] = 9.5
        return z

    found = ts.effect(idata, {"zeta": cap}, model=model)
    fitted, changed = (np.exp(B * z + X) @ PEOPLE for z in (Z, np.minimum(Z, 9.5)))
    np.testing.assert_allclose(flat(found["fitted"]), fitted)
    np.testing.assert_allclose(flat(found["difference"]), changed - fitted)
    xr.testing.assert_identical(_compat.groups(idata)["posterior"], before)


def test_groups_and_weights_in_every_form(counts):
    model, idata = counts
    names = np.array(["TX", "AR", "LA"])[STATE]
    expected = (np.exp(B * Z + X) * PEOPLE) @ (4 * MEMBERS.T)

    def fitted(**options):
        return ts.effect(idata, UP, model=model, **options)["fitted"]

    np.testing.assert_allclose(flat(fitted(by="state")), expected)
    for by in (names, list(names), pd.Series(names, COUNTIES)[::-1]):
        np.testing.assert_allclose(flat(fitted(by=by).sel(group=["TX", "AR", "LA"])), expected)
    labelled = pd.Series(PEOPLE, COUNTIES)[::-1]
    for weights in (PEOPLE, "people", labelled, labelled.rename_axis("county").to_xarray()):
        found = fitted(outcome="rate", by="state", weights=weights)
        np.testing.assert_allclose(flat(found), expected)
    crossed = fitted(by=["county", pd.Series(names, name="name")])
    assert crossed.sizes == {"chain": 2, "draw": 3, "county": N, "name": 3}
    np.testing.assert_allclose(flat(crossed.sum("county").sel(name="TX")), expected[:, 0])
    bins = fitted(by=pd.Series(pd.cut(PEOPLE, [0, 75, 200]), name="size"))
    assert bins["size"].values.tolist() == ["(0, 75]", "(75, 200]"]


def ramps(z, xp):
    return xp.maximum(z[..., None] - np.array([9.0, 10, 11]), 0) ** 2


@wrap_py([pt.dvector], [pt.dvector])
def cubed(z):
    return z**3 / 99


def group_means(z):
    return pt.zeros(3)[STATE].inc(z) / 4


LAGS = np.arange(2, N)[:, None] - np.arange(3)
W3, W4 = np.array([1.0, -0.5, 0.2]), np.array([1.0, -0.5, 0.2, 0.4])
# The model's predictor, and the right one in NumPy at new exposures z given fitted ones f.
SERIES = {
    "lags": (lambda z: z[2:] + z[1:-1] / 2, lambda z, f: z[2:] + z[1:-1] / 2),
    "lag matrix": (lambda z: z[LAGS] @ W3 + z[2:], lambda z, f: z[LAGS] @ W3 + z[2:]),
    "moving mean": (lambda z: z[LAGS].mean(1) - z[2:], lambda z, f: z[LAGS].mean(1) - z[2:]),
    "cumulative": (lambda z: z.cumsum() + z, lambda z, f: z.cumsum() + z),
    "spline": (lambda z: z + ramps(z, pt) @ W3, lambda z, f: z + ramps(z, np) @ W3),
    "interaction": (lambda z: (z * (1 + X))[ROW], lambda z, f: (z * (1 + X))[ROW]),
    "spillover": (lambda z: z + KERNEL @ z, lambda z, f: z + KERNEL @ z),
    "areas": (lambda z: (MEMBERS @ z)[STATE], lambda z, f: (MEMBERS @ z)[STATE]),
    "only the mean": (lambda z: z.mean() * X, lambda z, f: z.mean() * X),
    "centred": (lambda z: z - z.mean(), lambda z, f: z - f.mean()),
    "standard": (lambda z: (z - z.mean()) / z.std(), lambda z, f: (z - f.mean()) / f.std()),
    "weighted": (lambda z: (z - SHARES @ z)[ROW], lambda z, f: (z - SHARES @ f)[ROW]),
    "rows": (lambda z: z[ROW] - z[ROW].sum() / 60, lambda z, f: z[ROW] - f[ROW].mean()),
    "reference": (lambda z: z - z[0], lambda z, f: z - f[0]),
    "range": (lambda z: (z - z.min()) / z.max(), lambda z, f: (z - f.min()) / f.max()),
    "median": (lambda z: z - pt.sort(z)[5:7].mean(), lambda z, f: z - np.median(f)),
    "quantile knots": (
        lambda z: pt.maximum(z[:, None] - pt.sort(z)[[3, 6, 9]], 0) @ W3,
        lambda z, f: np.maximum(z[:, None] - np.sort(f)[[3, 6, 9]], 0) @ W3,
    ),
    "centred basis": (
        lambda z: (ramps(z, pt) - ramps(z, pt).mean(0)) @ W3,
        lambda z, f: (ramps(z, np) - ramps(f, np).mean(0)) @ W3,
    ),
    "centred areas": (
        lambda z: MEMBERS @ z - (MEMBERS @ z).mean(),
        lambda z, f: MEMBERS @ z - f.mean(),
    ),
    "within groups": (lambda z: z - group_means(z)[STATE], lambda z, f: z - (MEMBERS @ f)[STATE]),
    "black box": (lambda z: (f := cubed(z)) - f.mean(), lambda z, f: (z**3 - (f**3).mean()) / 99),
    "a total": (lambda z: (z - z.mean()).sum(), lambda z, f: (z - f.mean()).sum()),
}
PANELS = {
    "long term": (lambda z: z.mean(1) + z[:, -1], lambda z, f: z.mean(1) + z[:, -1]),
    "mixture": (
        lambda z: (z @ W4)[ROW] + z[ROW][:, 0] * z[ROW, 1],
        lambda z, f: (z @ W4 + z[:, 0] * z[:, 1])[ROW],
    ),
    "shares": (lambda z: z / z.sum(1)[:, None] @ W4, lambda z, f: z / z.sum(1)[:, None] @ W4),
    "variability": (lambda z: z.std(1), lambda z, f: z.std(1)),
    "by column": (lambda z: z.std(0), lambda z, f: z.std(0)),
    "lags": (lambda z: z[:, 1:] + z[:, :-1], lambda z, f: z[:, 1:] + z[:, :-1]),
    "softmax": (lambda z: pt.special.softmax(z, axis=1), lambda z, f: special.softmax(z, axis=1)),
    "columns centred": (lambda z: (z - z.mean(0)) @ W4, lambda z, f: (z - f.mean(0)) @ W4),
    "by index": (
        lambda z: z[ROW, ROW % 4] - z.mean(0)[ROW % 4],
        lambda z, f: z[ROW, ROW % 4] - f.mean(0)[ROW % 4],
    ),
    "by product": (lambda z: z - SHARES @ z, lambda z, f: z - SHARES @ f),
    "within units": (lambda z: z - z.mean(1)[:, None], lambda z, f: z - f.mean(1)[:, None]),
}


@pytest.mark.parametrize(
    ("draws", "written", "right"),
    [
        pytest.param(draws, *pair, id=name)
        for draws, cases in ((DRAWS, SERIES), (PANEL, PANELS))
        for name, pair in cases.items()
    ],
)
def test_the_change_is_followed_and_summaries_are_held(draws, written, right):
    def change(z):
        return 1.2 * z + np.sin(z)

    with pm.Model() as model:
        mu = written(exposure(draws))
        pm.Poisson("y", pt.exp(pm.Normal("slope") * mu / 9), observed=np.ones(mu.shape.eval()))
    idata = posterior(model, COUNT, slope=SLOPE, zeta=draws[:COUNT])
    found = ts.effect(idata, {"zeta": change}, model=model)
    for name, new in (("fitted", lambda z: z), ("changed", change)):
        sums = [np.exp(b * right(new(f), f) / 9).sum() for b, f in zip(SLOPE, draws, strict=False)]
        np.testing.assert_allclose(flat(found[name]), sums, rtol=1e-10)


def test_a_group_mean_with_its_own_coefficient_can_be_changed_too():
    with pm.Model() as model:
        zeta = exposure(PANEL)
        usual = pm.Deterministic("usual", zeta.mean(1))
        mu = 2 * (zeta - usual[:, None]) + pm.Normal("slope") * usual[:, None]
        pm.Normal("y", mu, observed=np.ones((N, 4)))
    idata = posterior(model, COUNT, slope=SLOPE, zeta=Z2)
    with pytest.warns(UserWarning, match=r"sum\(zeta, axis=1\).*within groups"):
        np.testing.assert_allclose(ts.effect(idata, UP, model=model)["difference"], 20 * 4 * N)
    both = ts.effect(idata, UP | {"usual": UP["zeta"]}, model=model)
    np.testing.assert_allclose(flat(both["difference"]), 10 * SLOPE * 4 * N)


def test_a_change_that_the_model_undoes_is_reported():
    with pm.Model() as model:
        pm.Normal("y", 5 + (np.eye(N) - 1 / N) @ exposure(), observed=X)
    with pytest.warns(UserWarning, match="as it was"):
        ts.effect(posterior(model, COUNT, zeta=Z), UP, model=model)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize(
    ("outcome", "mean"),
    [
        (lambda m, **k: pm.NegativeBinomial("y", m, 3.0, **k), lambda m: m),
        (lambda m, **k: pm.Binomial("y", 30, logit_p=m, **k), lambda m: 30 * special.expit(m)),
        (lambda m, **k: pm.Bernoulli("y", logit_p=-m, **k), lambda m: special.expit(-m)),
        (lambda m, **k: pm.LogNormal("y", m, 0.6, **k), lambda m: np.exp(m + 0.18)),
        (lambda m, **k: pm.Gamma("y", mu=m, sigma=2, **k), lambda m: m),
        (lambda m, **k: pm.Exponential("y", m, **k), lambda m: 1 / m),
        (lambda m, **k: pm.Weibull("y", 2, m, **k), lambda m: m * special.gamma(1.5)),
        (lambda m, **k: pm.StudentT("y", 4, mu=m, **k), lambda m: m),
        (lambda m, **k: pm.ZeroInflatedPoisson("y", 0.3, m, **k), lambda m: 0.3 * m),
        (lambda m, **k: pm.MvNormal("y", m, np.eye(N), **k), lambda m: m),
        (lambda m, **k: pm.Poisson("y", m, observed=np.where(STATE, 1, np.nan)), lambda m: m),
    ],
)
def test_the_mean_of_each_family(outcome, mean):
    with pm.Model() as model:
        outcome(pm.Normal("slope") * exposure(), observed=np.ones(N))
    found = ts.effect(posterior(model, COUNT, slope=SLOPE, zeta=Z), UP, model=model)
    np.testing.assert_allclose(flat(found["changed"]), mean(B * (Z + 10)).sum(1), rtol=1e-6)


@pytest.mark.parametrize(
    "outcome",
    [
        lambda m: pm.Potential("partial", (m - pt.log(pt.exp(m).cumsum())).sum()),
        lambda m: pm.Censored("y", pm.Exponential.dist(m), None, 3, observed=np.ones(N)),
        lambda m: pm.CustomDist("y", m, logp=lambda y, m: -abs(y - m), observed=X),
        lambda m: pm.Cauchy("y", m, 1, observed=X),
        lambda m: pm.Categorical("y", logit_p=m.reshape((3, 4)), observed=[0, 1, 2]),
        lambda m: pm.Multinomial("y", 1, m / m.sum(), observed=np.eye(N)[0]),
    ],
)
def test_an_outcome_with_no_mean_points_to_its_relative_risk(outcome):
    with pm.Model() as model:
        outcome(pm.Deterministic("risk", pt.exp(pm.Normal("slope") * exposure())))
    idata = posterior(model, COUNT, slope=SLOPE, zeta=Z)
    with pytest.raises(ValueError, match="outcome="):
        ts.effect(idata, UP, model=model)
    found = ts.effect(idata, UP, outcome="risk", model=model)
    np.testing.assert_allclose(flat(found["ratio"]), np.exp(10 * SLOPE))


@pytest.mark.parametrize(
    "rate",
    [
        lambda m: pt.exp(pm.Normal("u", m, 0.3)),
        lambda m: pt.exp(pm.StudentT("u", 4, mu=m - m.mean(), sigma=0.3)),
        lambda m: pt.exp(pm.MvNormal("u", m, np.eye(N))),
        lambda m: pm.LogNormal("u", m, 0.3),
        lambda m: pm.Gamma("u", 5, 5 / pt.exp(m)),
    ],
)
def test_a_random_effect_that_is_centred_on_the_exposures_moves_with_them(rate):
    with pm.Model() as model:
        pm.Poisson("y", rate(pm.Normal("slope") * exposure()), observed=np.ones(N))
    found = ts.effect(posterior(model, COUNT, slope=SLOPE, zeta=Z, u=SHARES), UP, model=model)
    np.testing.assert_allclose(flat(found["ratio"]), np.exp(10 * SLOPE))


def test_what_cannot_be_followed_is_refused():
    with pm.Model() as model:
        zeta = exposure()
        pm.Poisson("y", 9 * pm.Beta("u", zeta, 1), observed=np.ones(N))
        pm.Normal("spread", 0, zeta, observed=X)
    idata = posterior(model, COUNT, zeta=Z, u=SHARES)
    for outcome, message in [(None, "Choose one"), ("y", "'u'.*noise"), ("spread", "not depend")]:
        with pytest.raises(ValueError, match=message):
            ts.effect(idata, UP, outcome=outcome, model=model)


def test_a_gaussian_process_over_the_exposures_is_refused():
    with pm.Model() as model:
        curve = pm.gp.Latent(cov_func=pm.gp.cov.Matern32(1, 1.0)).prior("f", exposure()[:, None])
        pm.Normal("y", curve, observed=X)
    with pytest.raises(ValueError, match=r"Cholesky.*fixed basis"):
        ts.effect(posterior(model, COUNT, zeta=Z, f_rotated_=X), UP, model=model)


def test_two_exposures_and_a_stored_deterministic():
    with pm.Model() as model:
        slope = pm.Deterministic("slope", pt.exp(pm.Normal("log_slope")))
        pm.Normal("y", slope * exposure() * exposure(name="heat"), observed=X)
    idata = posterior(model, COUNT, slope=SLOPE, zeta=Z, heat=Z[::-1])
    found = ts.effect(idata, UP, model=model)
    np.testing.assert_allclose(flat(found["difference"]), 10 * SLOPE * Z[::-1].sum(1))
    found = ts.effect(idata, UP | {"heat": lambda _: 2}, model=model)
    np.testing.assert_allclose(flat(found["changed"]), 2 * SLOPE * (Z + 10).sum(1))


@pytest.mark.both
def test_a_model_with_named_dims():
    pmd = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"county": COUNTIES}) as model:
        zeta = pmd.as_xtensor(exposure(dims="county"), dims=("county",))
        mu = pmd.Normal("slope") * (zeta - zeta.mean()) * pmd.Data("x", X, dims="county")
        pmd.Normal("y", mu, 1.0, observed=xr.DataArray(X, dims="county"), dims="county")
    found = ts.effect(posterior(model, COUNT, slope=SLOPE, zeta=Z), UP, by="county", model=model)
    np.testing.assert_allclose(flat(found["difference"]), 10 * B * X)


def test_counts_may_change_by_fractions_and_classes_may_not():
    codes = RNG.integers(3, size=(60, N))
    with pm.Model() as model:
        zeta = ts.StageOneDraws("zeta", codes)
        pm.Deterministic("dose", 2.0 * zeta)
        pm.Normal("y", pm.Normal("means", shape=3)[zeta], observed=X)
    idata = posterior(model, COUNT, means=W3, zeta=codes[:COUNT])
    halved = {"zeta": lambda z: z / 2}
    found = ts.effect(idata, halved, outcome="dose", model=model)
    np.testing.assert_allclose(flat(found["changed"]), codes[:COUNT].sum(1))
    found = ts.effect(idata, {"zeta": lambda z: np.minimum(z, 1)}, model=model)
    np.testing.assert_allclose(flat(found["changed"]), W3[np.minimum(codes[:COUNT], 1)].sum(1))
    for changes in (halved, UP):
        with pytest.raises(ValueError, match="whole numbers from 0 to 2"):
            ts.effect(idata, changes, model=model)


def test_a_plug_in_fit_uses_the_values_that_were_plugged_in(counts):
    model = counts[0]
    groups = _compat.groups(posterior(model, COUNT, slope=SLOPE, local=X))
    with pytest.raises(ValueError, match=r"no 'zeta'.*var_names"):
        ts.effect(_compat.from_groups(groups), UP, model=model)
    groups["constant_data"] = xr.Dataset({"zeta": ("county", Z[0])}, {"county": COUNTIES})
    found = ts.effect(_compat.from_groups(groups), UP, model=model)
    np.testing.assert_allclose(flat(found["fitted"]), np.exp(B * Z[0] + X) @ PEOPLE)


def test_memory_does_not_grow_with_draws_times_rows():
    draws = RNG.normal(size=(30, 5000))
    with pm.Model(coords={"cell": range(5000)}) as model:
        pm.Normal("y", pm.Normal("slope") * exposure(draws, dims="cell"), observed=draws[0])
    idata = posterior(model, 600, slope=1.0, zeta=draws[0])
    tracemalloc.start()
    ts.effect(idata, UP, model=model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 600 * 5000 * 8 / 4


@pytest.mark.parametrize(
    ("changes", "options", "error", "message"),
    [
        ({"zeta": 10}, {}, TypeError, "function"),
        ({"slope": abs}, {}, ValueError, r"\['zeta'\]"),
        ({"zeta": lambda z: z[1:]}, {}, ValueError, "one draw"),
        ({"zeta": lambda z: z * np.nan}, {}, ValueError, "missing or infinite"),
        ({"zeta": lambda z: None}, {}, TypeError, "returned None"),
        ({"zeta": lambda z: z + 1e9}, {}, ValueError, "not finite"),
        (UP, {"outcome": "slope"}, ValueError, "'deaths', 'rate'"),
        (UP, {"by": "town"}, ValueError, r"dims are \['county'\]"),
        (UP, {"by": STATE[:5]}, ValueError, r"shape \(5,\)"),
        (UP, {"by": ["TX"]}, ValueError, r"shape \(1,\)"),
        (UP, {"by": np.where(STATE, 1, np.nan)}, ValueError, "missing label"),
        (UP, {"weights": X}, ValueError, "not negative"),
        (UP, {"weights": COUNTIES}, TypeError, "numbers"),
        (UP, {"weights": pd.Series(1.0, COUNTIES[1:])}, ValueError, "missing from weights"),
    ],
)
@pytest.mark.filterwarnings("ignore:overflow")
def test_bad_input(counts, changes, options, error, message):
    with pytest.raises(error, match=message):
        ts.effect(counts[1], changes, model=counts[0], **options)
