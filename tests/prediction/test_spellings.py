"""One model has many spellings. Each is predicted rightly or refused."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.compile.ops import wrap_py
from pytensor.tensor.signal import convolve1d
from scipy import special

from pymc_twostage.prediction.rules import Rules
from pymc_twostage.prediction.summaries import Summaries
from tests.posteriors import posterior
from tests.prediction.made import NEW, OLD, TINY, N, exposure, predicted, simple

RNG = np.random.default_rng(2)
F, X = OLD[0], RNG.random(N)
OLD2, NEW2 = RNG.normal(size=(60, N, 3)), RNG.normal(5, 1, (1, N, 3))
F2, W3 = OLD2[0], np.array([1.0, -2.0, 0.5])
GROUP = np.arange(N) % 3
MEMBERS = 1.0 * (np.arange(3)[:, None] == GROUP)
STATES, RAW = ["AR", "LA", "TX"], np.array([1.0, 2.0, 6.0])


def outcome(model, new, fitted, **options):
    values = {"zeta": fitted} | options.pop("values", {})
    return predicted(model, posterior(model, 2, **values), new, **options)["y"].to_numpy()[0, 0]


@wrap_py([pt.dvector], [pt.dvector], infer_shape=lambda *arguments: arguments[-1])
def cubed(z):
    return z**3


@wrap_py([pt.dvector], [pt.dvector], infer_shape=lambda *arguments: arguments[-1])
def centred(z):
    return z - z.mean()


@pytest.mark.parametrize("m", [7, N])
@pytest.mark.parametrize(
    ("mean", "right"),
    [
        (lambda z: z - X @ z, lambda z: z - X @ F),
        (lambda z: z - (X * z).sum() / X.sum(), lambda z: z - X @ F / X.sum()),
        (lambda z: z - z.sum() / z.shape[0], lambda z: z - F.mean()),
        (lambda z: z - pt.sort(z)[5:7].mean(), lambda z: z - np.median(F)),
        (lambda z: z - z[:1], lambda z: z - F[0]),
        (lambda z: z - z.cumsum()[-1], lambda z: z - F.sum()),
        (lambda z: z - z.reshape((3, 4)).mean(), lambda z: z - F.mean()),
        (lambda z: z[2:] + z[1:-1] / 2, lambda z: z[2:] + z[1:-1] / 2),
        (lambda z: z + pt.concatenate([[0.0], z[:-1]]), lambda z: z + np.r_[0, z[:-1]]),
        (lambda z: z + pt.concatenate([z[:1], z[:-1]]), lambda z: z + np.r_[z[0], z[:-1]]),
        (lambda z: z + pt.zeros(N)[1:].set(z[:-1]), lambda z: z + np.r_[0, z[:-1]]),
        (lambda z: pt.concatenate([z, 2 * z]), lambda z: np.r_[z, 2 * z]),
        (lambda z: z.cumsum(), np.cumsum),
        (lambda z: convolve1d(z, W3, "valid"), lambda z: np.convolve(z, W3, "valid")),
        (cubed, lambda z: z**3),
        (
            lambda z: pt.as_tensor(W3)[pt.searchsorted(pt.as_tensor([0.0, 5]), z)],
            lambda z: W3[1 + (z > 5)],
        ),
        (lambda z: pt.outer(z, pt.as_tensor(W3)).ravel(), lambda z: np.outer(z, W3).ravel()),
    ],
)
def test_one_exposure_for_each_unit(mean, right, m):
    np.testing.assert_allclose(outcome(simple(mean), NEW[:1, :m], F), right(NEW[0, :m]), atol=1e-6)


def test_a_scan_over_a_new_series():
    model = simple(lambda z: pytensor.map(pt.sin, z, return_updates=False))
    np.testing.assert_allclose(outcome(model, NEW[:1], F), np.sin(NEW[0]), atol=1e-6)


@pytest.mark.parametrize("m", [3, N])
@pytest.mark.parametrize(
    ("mean", "right"),
    [
        (lambda z: z - z.mean(0), lambda z: z - F2.mean(0)),
        (lambda z: z - X @ z, lambda z: z - X @ F2),
        (lambda z: z - z.T @ X, lambda z: z - X @ F2),
        (lambda z: z - z[:1], lambda z: z - F2[0]),
        (lambda z: z - pt.einsum("i,ij->j", X, z), lambda z: z - X @ F2),
        (lambda z: z @ W3 - z.mean(0) @ W3, lambda z: (z - F2.mean(0)) @ W3),
        (lambda z: z - z.mean(1)[:, None], lambda z: z - z.mean(1)[:, None]),
        (lambda z: pt.sort(z, axis=1) @ W3, lambda z: np.sort(z) @ W3),
        (lambda z: pt.special.softmax(z, axis=1), lambda z: special.softmax(z, axis=1)),
        (lambda z: z.cumsum(1)[:, 1:], lambda z: z.cumsum(1)[:, 1:]),
        (lambda z: pt.linalg.solve(np.diag(W3), z.T).T, lambda z: z / W3),
        (lambda z: z.mean(0), lambda z: z.mean(0)),
    ],
)
def test_several_exposures_for_each_unit(mean, right, m):
    found = outcome(simple(mean, OLD2), NEW2[:, :m], F2)
    np.testing.assert_allclose(found, right(NEW2[0, :m]), atol=1e-6)


@pytest.mark.parametrize(
    ("mean", "right"),
    [
        (lambda z, c, t: (z - z.mean(0))[c, t], lambda z, c, t: z[c, t] - F2.mean(0)[t]),
        (lambda z, c, t: z[c, t] - z.mean(0)[t], lambda z, c, t: z[c, t] - F2.mean(0)[t]),
        (lambda z, c, t: (z - X @ z)[c, t], lambda z, c, t: z[c, t] - (X @ F2)[t]),
        (lambda z, c, t: z[c, t] / z.std(0)[t], lambda z, c, t: z[c, t] / F2.std(0)[t]),
        (lambda z, c, t: z.mean(0)[t], lambda z, c, t: z.mean(0)[t]),
        (lambda z, c, t: z.ravel()[3 * c + t], lambda z, c, t: z[c, t]),
    ],
)
def test_rows_that_are_picked_by_an_index(mean, right):
    def indexed(z):
        return mean(z, pm.Data("c", np.arange(36) // 3), pm.Data("t", np.arange(36) % 3))

    data = {"c": np.array([0, 1, 3, 3]), "t": np.array([0, 2, 1, 0])}
    found = outcome(simple(indexed, OLD2), NEW2[:, :4], F2, data=data)
    np.testing.assert_allclose(found, right(NEW2[0, :4], *data.values()), atol=1e-6)


@pytest.mark.parametrize("m", [7, N])
def test_lags_through_an_index_with_a_sliced_covariate(m):
    def lags(n):
        return np.arange(2, n)[:, None] - np.arange(3)

    def mean(z):
        return z[pm.Data("lags", lags(N))] @ pm.Normal("b", shape=3) + pm.Data("x", X)[2:]

    data = {"lags": lags(m), "x": -X[:m]}
    found = outcome(simple(mean), NEW[:1, :m], F, data=data, values={"b": W3})
    np.testing.assert_allclose(found, NEW[0, lags(m)] @ W3 - X[2:m], atol=1e-6)


def test_an_average_of_the_neighbours_effects_is_a_joint_effect():
    def ring(n):
        return (np.arange(n)[:, None] + [0, 1]) % n

    def mean(z):
        return z + pm.Normal("v", dims="county")[pm.Data("ring", ring(N))].mean(axis=1)

    model = simple(mean, dims="county", coords={"county": range(N)})
    with pytest.raises(ValueError, match="random effects"):
        outcome(model, NEW[:, :5], F, data={"ring": ring(5)})


def means(z, group):
    return pt.zeros(3)[group].inc(z) / pt.zeros(3)[group].inc(1)


def test_group_means_are_held_only_where_they_feed_back():
    data = {"group": [2, 0, 2, 1], "row": [2, 2, 0]}
    z, old = NEW[0, :4], MEMBERS @ F / 4

    def model(mean):
        return simple(lambda z: mean(z, pm.Data("group", GROUP), pm.Data("row", [0, 1, 2, 2, 1])))

    found = outcome(model(lambda z, g, _: z - means(z, g)[g]), NEW[:1, :4], F, data=data)
    np.testing.assert_allclose(found, z - old[data["group"]], atol=1e-6)
    found = outcome(model(lambda z, g, row: means(z, g)[row]), NEW[:1, :4], F, data=data)
    np.testing.assert_allclose(found, [z[[0, 2]].mean()] * 2 + [z[1]], atol=1e-6)
    scaled = model(lambda z, g, row: (means(z, g) / means(z, g).max())[row])
    np.testing.assert_allclose(outcome(scaled, NEW[:1, :4], F, data=data), found / old.max())
    stale = model(lambda z, g, row: (pt.zeros(3)[g].inc(z) / np.bincount(GROUP))[row])
    with pytest.raises(ValueError, match="count of the fitted"):
        outcome(stale, NEW[:1, :4], F, data=data)


def test_areas_of_new_cells_with_effects_of_their_own():
    def mean(z):
        weights = pm.Data("W", MEMBERS)
        return (weights @ (z + pm.Normal("u", shape=N))) / weights.sum(1)

    model, weights = simple(mean), RNG.random((2, 5))
    found = predicted(model, posterior(model, 4), NEW[:, :5], data={"W": weights})
    expected = (found["zeta"].values + found["u"].values) @ weights.T / weights.sum(1)
    np.testing.assert_allclose(found["y"], expected, atol=1e-6)


def by_state(transform):
    def mean(z):
        return z + transform(pm.Normal("raw", dims="state"))[pm.Data("state_of", GROUP)]

    return simple(mean, coords={"state": STATES})


TRANSFORMS = [
    lambda r: r - r.mean(),
    lambda r: r - r[0],
    lambda r: r / r.shape[0],
    lambda r: r.cumsum(),
    lambda r: pt.special.softmax(r),
    lambda r: r * W3,
]
# Their results have no dim, so an index could count in the old order or in the new.
UNNAMED = [
    lambda r: r[::-1],
    lambda r: np.tril(np.ones((3, 3))) @ r,
    lambda r: pt.concatenate([[0.0], r[1:]]),
]


@pytest.mark.parametrize("transform", UNNAMED)
def test_relabelled_groups_must_have_their_dim(transform):
    options = {"data": {"state_of": [0]}, "coords": {"state": STATES[::-1]}, "values": {"raw": RAW}}
    with pytest.raises(ValueError, match="Deterministic with its dims"):
        outcome(by_state(transform), np.zeros((1, 1)), F, **options)
    named = by_state(lambda r: pm.Deterministic("effect", transform(r), dims="state"))
    expected = transform(pt.as_tensor(RAW)).eval()[2]
    np.testing.assert_allclose(outcome(named, np.zeros((1, 1)), F, **options), expected)


@pytest.mark.parametrize("states", [["TX"], ["TX", "LA", "AR"]])
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_relabelled_groups_keep_their_fitted_effects(transform, states):
    options = {"data": {"state_of": [0, 0]}, "coords": {"state": states}, "values": {"raw": RAW}}
    found = outcome(by_state(transform), np.zeros((1, 2)), F, **options)
    np.testing.assert_allclose(found, transform(pt.as_tensor(RAW)).eval()[2], atol=1e-6)


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_an_unknown_group_never_changes_a_known_one(transform):
    options = {"data": {"state_of": [0, 0]}, "coords": {"state": ["TX", "OK"]}}
    try:
        found = outcome(by_state(transform), np.zeros((1, 2)), F, values={"raw": RAW}, **options)
    except ValueError:
        assert transform not in TRANSFORMS[:3]
    else:
        np.testing.assert_allclose(found, transform(pt.as_tensor(RAW)).eval()[2], atol=1e-6)


def test_reordered_pollutants_are_not_picked_by_position():
    def model(mean):
        return simple(mean, OLD2, ("county", "gas"), coords={"county": range(N), "gas": STATES})

    options = {"coords": {"gas": STATES[::-1]}}
    with pytest.raises(ValueError, match="by position along the relabelled 'gas'"):
        outcome(model(lambda z: z[:, 0]), NEW2[..., ::-1], F2, **options)
    summed = model(lambda z: z @ pm.Normal("b", dims="gas"))
    found = outcome(summed, NEW2[..., ::-1], F2, values={"b": W3}, **options)
    np.testing.assert_allclose(found, NEW2[0] @ W3, atol=1e-6)


def kernel():
    x = pm.Data("x", X)
    return pt.exp(-abs(x[:, None] - x))


def white():
    return pm.Normal("v", shape=N)


@pytest.mark.parametrize("m", [5, N])
@pytest.mark.parametrize(
    ("mean", "message"),
    [
        (lambda z: z + pt.linalg.cholesky(kernel()) @ white(), "cholesky.*fit it again"),
        (lambda z: z + pt.linalg.solve(kernel(), white()), "solve.*random effects"),
        (lambda z: z + kernel() @ white(), "@ v.*random effects"),
        (lambda z: z + (kernel() * white()).sum(1), "random effects"),
        (lambda z: z + white().cumsum(), r"cumsum\(v\).*random effects"),
        (
            lambda z: (
                z
                + pm.gp.Latent(cov_func=pm.gp.cov.Matern32(1, 1)).prior(
                    "f", pm.Data("x", X)[:, None]
                )
            ),
            "fit it again|pm.Data",
        ),
        (lambda z: z + pm.Normal("u", shape=(3, 4)).ravel(), "'u'"),
        (lambda z: z + pm.Data("grid", X.reshape(3, 4)).ravel(), "'grid'"),
        (lambda z: z + pm.Normal("u", shape=(2, 2, 3)).reshape((4, 3)).T.ravel(), "'u'"),
        (lambda z: z + pt.repeat(pm.Normal("u", shape=3), 4), "'u'"),
        (lambda z: z + pt.concatenate([pm.Normal("u", shape=6)] * 2), "concatenate"),
        (lambda z: z + pm.Normal("u", shape=2 * N)[::2], "'u'"),
        (lambda z: pt.argsort(z), "argsort.*on its own"),
        (lambda z: pt.sort(z), "sort.*on its own"),
        (centred, "on its own"),
        (lambda z: z - np.full((N, N), 1 / N) @ z, "sum over all the others"),
        (lambda z: (z[:, None] - z).mean(1), "sum over all the others"),
        (lambda z: z + kernel() @ z, "sum over all the others"),
        (lambda z: np.full(N, 1 / N) @ z, "weights of the fitted"),
        (lambda z: z.sum() / N, "count of the fitted"),
        (lambda z: z - z[np.zeros(N, int)], "by their position"),
        (lambda z: z[3].inc(pm.Normal("b")), "by their position"),
        (lambda z: pt.concatenate([z[:4], pm.Normal("b") * z[4:]]), "by their position"),
    ],
)
def test_what_ties_new_units_to_the_fitted_ones_is_refused(mean, message, m):
    model = simple(mean)
    values = {rv.name: np.ones(rv.type.shape) for rv in model.free_RVs if None not in rv.type.shape}
    data = {"x": X[:m]} if "x" in model else {}
    with pytest.raises(ValueError, match=message):
        predicted(model, posterior(model, 2, **values), NEW[:, :m], data=data)


def test_errors_that_tie_all_units_are_refused_and_clusters_are_not():
    with pm.Model() as model:
        pm.MvNormal("y", exposure(), kernel(), observed=X)
    with pytest.raises(ValueError, match="covariance of 'y'"):
        predicted(model, posterior(model, 2), data={"x": X})
    with pm.Model() as model:
        pm.MvNormal("y", exposure(), pm.Data("K", MEMBERS.T @ MEMBERS + np.eye(N)), observed=X)
    found = outcome(model, NEW[:1, :2], F, data={"K": TINY**2 * np.eye(2)})
    np.testing.assert_allclose(found, NEW[0, :2], atol=1e-6)


def test_a_reshaped_covariate_may_be_given_anew():
    model = simple(lambda z: z + pm.Data("grid", X.reshape(3, 4)).ravel())
    found = outcome(model, NEW[:1], F, data={"grid": X[::-1].reshape(3, 4)})
    np.testing.assert_allclose(found, NEW[0] + X[::-1], atol=1e-6)


@pytest.mark.parametrize("mean", [centred, lambda z: pt.sort(z)[pm.Data("c", np.arange(20) % N)]])
def test_the_replay_catches_what_the_rules_let_through(mean, monkeypatch):
    monkeypatch.setattr(Rules, "check", lambda *_: None)
    model = simple(mean)
    with pytest.raises(ValueError, match="in two parts"):
        outcome(model, NEW, F, data={"c": [0, 1]} if "c" in model else {})


def test_the_replay_catches_a_count_that_is_not_held(monkeypatch):
    monkeypatch.setattr(Summaries, "counts_fitted", lambda _, extent, scope: scope.fitted)
    with pytest.raises(ValueError, match="in two parts"):
        outcome(simple(lambda z: z - z.mean()), NEW, F)


@pytest.mark.both
def test_a_model_with_named_dims():
    pmd = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"county": range(N), "state": STATES}) as model:
        zeta = pmd.as_xtensor(exposure(dims="county"), dims=("county",))
        x, state = pmd.Data("x", X, dims="county"), pmd.Data("state_of", GROUP, dims="county")
        local = pmd.Normal("local", 0, 1, dims="county")
        mu = pmd.Normal("b") * (zeta - zeta.mean()) + x + local
        mu = pmd.Deterministic("mu", mu + pmd.Normal("raw", dims="state").isel(state=state))
        pmd.Normal("y", mu, TINY, observed=xr.DataArray(X, dims="county"), dims="county")
    idata = posterior(model, 4, b=2.0, zeta=F, raw=RAW)
    found = predicted(model, idata, NEW[:, :3], data={"x": W3, "state_of": [2, 0, 2]})
    expected = 2 * (found["zeta"] - F.mean()) + found["local"] + W3 + RAW[[2, 0, 2]]
    assert found["y"].dims == ("chain", "draw", "county")
    np.testing.assert_allclose(found["y"], expected, atol=1e-6)
