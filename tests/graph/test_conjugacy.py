"""Each conditional that ConjugateStep recognises, against the model's own logp."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_twostage as ts
from tests.graph.brute_force import (
    UNCOMPILED,
    nothing_compiles,  # noqa: F401
    random_point,
)

pytestmark = pytest.mark.filterwarnings("ignore:Data in y contains")

N, GROUPS = 20, 13
RNG = np.random.default_rng(3)
X = RNG.normal(size=(N, 3))
Y, W = RNG.uniform(0.5, 3, (2, N))
GROUP = RNG.integers(GROUPS - 1, size=N)  # The last group has no row.
COV = np.eye(3) + 0.4


class Rigged:
    """Stands in for a generator, so that a draw shows its distribution's parameters exactly."""

    def __init__(self, normals):
        self.normals, self.shapes = list(normals), []

    def standard_normal(self, size):
        return np.array([self.normals.pop() for _ in range(size)], dtype=float)

    def standard_gamma(self, shape):
        self.shapes.append(shape)
        return np.ones_like(shape)


def normal(name, *args, **kwargs):
    return pm.Normal(name, *(args or (0.5, 2)), **kwargs)


def variance(name="v", **kwargs):
    return pm.InverseGamma(name, 3, 6, **kwargs)


def outcome(mean=0.0, sigma=None, **kwargs):
    pm.Normal("y", mean, sigma, observed=Y, **kwargs)


def line():
    return normal("a") + normal("b") * normal("other", shape=N)


def ridge():
    scale = pm.Uniform("other", 0, 1000, initval=2)
    design = pt.concatenate([normal("other_zeta", shape=(N, 1)), X], axis=1)
    outcome(normal("a", 0, scale) + design @ normal("b", 0, scale, shape=4), variance() ** 0.5)


def two_outcomes():
    mean, v = line(), variance()
    outcome(mean, pt.sqrt(v))
    pm.LogNormal("z", 1 - mean / 3, pt.sqrt(2 * v * variance("w")), observed=W)


def scaled_prior():
    sd = pt.sqrt(variance())
    outcome(X @ normal("b", [1, 2, 3], 3 * sd), sd)


def random_intercepts():
    effects = normal("u", normal("a"), pt.sqrt(variance("w")), shape=GROUPS)
    outcome(effects[pm.Data("group", GROUP)] + X @ normal("b", shape=3), pt.sqrt(variance()))


def crossed():
    slopes = normal("s", shape=GROUPS)[GROUP] * X[:, 0]
    outcome(slopes + pm.HalfNormal("other") * normal("u", shape=GROUPS)[GROUP[::-1]], 1.0)


def elements():
    b = normal("b", shape=(2, 2))
    outcome(pt.where(X[:, 0] > 0, b[0, 0], b[0, 1] * W) + b[1].sum() + X[:, 2], 1.0)


def stacked():
    sd = pt.stack([pt.sqrt(variance()), pt.sqrt(variance("w")), 2.0])[GROUP % 3]
    outcome(X @ pt.stack([normal("a"), 1.0, normal("b")]), sd)


def missing():
    pm.Normal("y", line(), pt.sqrt(variance()), observed=np.where(GROUP < 3, np.nan, Y))


def panel():
    pm.MvNormal("y", W[:, None] * normal("b", shape=3), variance() * COV, observed=X)


CONJUGATE = {
    "line": lambda: outcome(line(), pt.sqrt(variance())),
    "precision": lambda: outcome(line(), tau=W * pm.Gamma("v", 2, 3)),
    "weights": lambda: outcome(line(), pt.sqrt(variance() / W)),
    "no transform": lambda: outcome(1.0, pt.sqrt(variance(default_transform=None))),
    "hyperprior": lambda: outcome(0, pm.InverseGamma("v", 2, pm.HalfNormal("other")) ** 0.5),
    "variance by group": lambda: outcome(line(), pt.sqrt(variance(shape=3))[GROUP % 2]),
    "MvNormal prior": lambda: outcome(X @ pm.MvNormal("b", X[0], tau=pm.Gamma("v", 2, 3) * COV), 1),
    "einsum": lambda: outcome(pt.einsum("ik,k->i", X, normal("b", shape=3)), 1.0),
    "random walk": lambda: outcome(normal("u", shape=GROUPS).cumsum()[GROUP], 1.0),
    "no child": lambda: (normal("a"), variance()),
    **{
        build.__name__: build
        for build in (ridge, two_outcomes, scaled_prior, random_intercepts, crossed, elements,
                      stacked, missing, panel)
    },
}  # fmt: skip


def assert_normal_conditional(step, logp, point, names):
    """Compare the Gaussian that the step draws from with the model's logp at a few points."""

    def draw(normals):
        step.rng = Rigged(normals)
        new = step.step(point)[0]
        return np.concatenate([new[name].ravel() for name in names])

    def at(flat):
        parts = np.split(flat, np.cumsum([point[name].size for name in names]))
        return logp(point | {n: parts[i].reshape(point[n].shape) for i, n in enumerate(names)})

    size = sum(point[name].size for name in names)
    mean = draw(np.zeros(size + 1))
    root = np.array([draw(unit) - mean for unit in np.eye(size + 1)])
    claimed = stats.multivariate_normal(mean, root.T @ root)
    for flat in np.random.default_rng(5).normal(size=(4, size)):
        assert at(flat) - at(mean) == pytest.approx(claimed.logpdf(flat) - claimed.logpdf(mean))


def assert_variance_conditionals(step, logp, point, model, rvs):
    """With each Gamma draw at 1, the new variance is the conditional's beta."""
    step.rng = Rigged(np.random.default_rng(6).normal(size=99))
    new = step.step(point)[0]
    values = [model.rvs_to_values[rv].name for rv in rvs]
    given = new | {name: point[name] for name in values}
    for rv, name, alpha in zip(rvs, values, step.rng.shapes, strict=True):
        logged = name != rv.name
        drawn = np.exp(new[name]) if logged else new[name]
        family = stats.invgamma if isinstance(rv.owner.op, pm.InverseGamma) else stats.gamma
        gaps = [
            logp(given | {name: np.log(x) if logged else x})
            - family.logpdf(x, alpha, scale=drawn).sum()
            for x in map(np.asarray, np.random.default_rng(7).uniform(0.3, 3, (4, *drawn.shape)))
        ]
        np.testing.assert_allclose(gaps, gaps[0], rtol=1e-7, atol=1e-6)
        given[name] = new[name]


VERSIONED = ("precision", "random_intercepts", "stacked", "missing", "panel")


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.both] * (n in VERSIONED)) for n in CONJUGATE]
)
def test_draws_from_the_exact_conditionals(name):
    with pm.Model() as model:
        CONJUGATE[name]()
    rvs = [rv for rv in model.free_RVs if not rv.name.startswith(("other", "y"))]
    point = random_point(model, np.random.default_rng(4))
    step = ts.ConjugateStep(rvs, model=model, initial_point=point, compile_kwargs=UNCOMPILED)
    logp = model.compile_logp(jacobian=False, **UNCOMPILED)
    variances = [rv for rv in rvs if rv.name in ("v", "w")]
    if coefficients := [rv.name for rv in rvs if rv not in variances]:
        assert_normal_conditional(step, logp, point, coefficients)
    assert_variance_conditionals(step, logp, point, model, variances)


def both_scales():
    v = variance("b", shape=2)
    outcome(0, pt.sqrt(v[0] * v[1]))


REFUSED = {
    "its prior is HalfNormal": lambda: outcome(0, pm.HalfNormal("b")),
    "its prior is StudentT": lambda: outcome(pm.StudentT("b", nu=3), 1),
    "a transform of its own": lambda: outcome(
        normal("b", shape=2, transform=pm.distributions.transforms.ordered).sum(), 1
    ),
    r"not linear in it \(Exp\)": lambda: outcome(normal("a") * pt.exp(normal("b") * W), 1),
    r"not linear in it \(Mul\)": lambda: outcome((b := normal("b")) * b, 1),
    r"not linear in it \(TrueDiv\)": lambda: outcome(W / normal("b"), 1),
    r"not linear in it \((GT|Switch)\)": lambda: outcome(pt.where(normal("b") > W, 1.0, 0.0), 1),
    r"not linear in it \(Cast\)": lambda: outcome(normal("b").astype(int), 1),
    "multiplies another.* of its own": lambda: outcome(normal("b") * normal("a") * W, 1),
    "enters the scale of 'y'": lambda: outcome(b := normal("b"), pt.exp(b)),
    "enters 'z', which is Poisson": lambda: (
        outcome(b := normal("b"), 1),
        pm.Poisson("z", pt.exp(b), observed=GROUP),
    ),
    "enters 'other', which is Laplace": lambda: outcome(pm.Laplace("other", normal("b"), 1), 1),
    "enters 'y', which is TruncatedNormal": lambda: pm.TruncatedNormal(
        "y", normal("b"), 1, lower=0, observed=Y
    ),
    "enters the Potential 'p'": lambda: pm.Potential("p", -(normal("b") ** 4)),
    r"variance of 'y' is not proportional.*sqrt\(b\)": lambda: outcome(0, variance("b")),
    "precision of 'y' is not proportional.*tau=b": lambda: outcome(0, pm.Gamma("b", 2, 3) ** 0.5),
    "variance of 'y' is not proportional": lambda: outcome(0, pt.sqrt(variance("b") + W)),
    r"not a multiple of a power of it \(Exp\)": lambda: outcome(0, pt.exp(variance("b"))),
    "enters the mean of 'y'": lambda: outcome(pt.sqrt(variance("b")) * normal("a"), 1),
    "each row of 'y' one element": both_scales,
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refuses_and_names_the_variable(cause):
    with pm.Model() as model:
        REFUSED[cause]()
        rvs = [rv for rv in model.free_RVs if rv.name != "other"]
        with pytest.raises(ValueError, match=f"'b' is not conjugate: .*{cause}"):
            ts.ConjugateStep(rvs, compile_kwargs=UNCOMPILED)


def test_refuses_minibatches():
    with pm.Model():
        b = normal("b")
        pm.Normal("y", b, observed=pm.Minibatch(Y, batch_size=5))
        with pytest.raises(ValueError, match="log density of 'y' is random"):
            ts.ConjugateStep(b)


def test_follows_new_data_of_another_length():
    with pm.Model() as model:
        group, y = pm.Data("group", GROUP), pm.Data("observed", Y)
        mean = normal("a", pm.Data("centre", 0.0), 1) + normal("u", shape=GROUPS)[group]
        pm.Normal("y", mean, pt.sqrt(variance()), observed=y)
        step = ts.ConjugateStep(model.free_RVs, compile_kwargs=UNCOMPILED)
        pm.set_data({"group": GROUP[:6:-1], "observed": W[7:], "centre": 4.0})
    point = random_point(model, np.random.default_rng(4))
    logp = model.compile_logp(jacobian=False, **UNCOMPILED)
    assert_normal_conditional(step, logp, point, ["a", "u"])
    assert_variance_conditionals(step, logp, point, model, [model["v"]])


def test_refuses_new_data_that_break_the_grouping():
    with pm.Model() as model:
        outcome(pm.Data("design", np.eye(GROUPS)[GROUP]) @ normal("u", shape=GROUPS), 1)
        step = ts.ConjugateStep(model["u"], compile_kwargs=UNCOMPILED)
        pm.set_data({"design": np.ones((N, GROUPS))})
    with pytest.raises(ValueError, match="several elements of 'u'"):
        step.step(model.initial_point())


def test_collinear_columns_keep_their_prior_spread():
    # The normal equations lose the prior's 1e-6 beside the data's 1e13.
    with pm.Model() as model:
        a, b = normal("a", 0, 1000), normal("b", 0, 1000)
        outcome((a + b) * 1e6 * W, 1.0)
        step = ts.ConjugateStep([a, b], compile_kwargs=UNCOMPILED)
    gaps = []
    for unit in np.eye(3):
        step.rng = Rigged(unit)
        new = step.step(model.initial_point())[0]
        gaps.append(new["a"] - new["b"])
    assert np.sum(np.square(gaps)) == pytest.approx(2 * 1000**2, rel=1e-5)


def test_refuses_a_design_matrix_too_large_to_hold():
    with pm.Model():
        index = np.arange(100_000) % 2000
        u, s = normal("u", shape=2000), normal("s", shape=2000)
        pm.Normal("y", u[index] + s[index[::-1]], observed=np.zeros(100_000))
        with pytest.raises(ValueError, match=r"1\.7 GB. Give 's' a ConjugateStep of its own"):
            ts.ConjugateStep([u, s])
