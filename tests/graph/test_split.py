"""The verdict on the models that users write, each checked against the model's own logp."""

import re

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import scipy.sparse
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_twostage.graph.likelihood import Likelihood
from pymc_twostage.graph.split import Split
from tests.graph.brute_force import (
    UNCOMPILED,
    assert_owners_hold,
    moved_by,
    nothing_compiles,  # noqa: F401
    random_point,
)

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:Data in y contains")

N, K = 5, 3
RNG = np.random.default_rng(1)
Y, W = RNG.uniform(0.5, 2, (2, N))
TABLE = RNG.normal(size=(N, K))
COUNTS = np.array([0, 2, 1, 0, 2])
ROWS = np.array([3, 0, 0, 4, 1, 3, 3])  # Unit 2 has no row.
KNOTS = np.linspace(0, 1, 4)


class Halve(Op):
    __props__ = ()

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0] / 2


def normal(mean, rows=N):
    pm.Normal("y", mean, 1.5, observed=np.resize(Y, rows))


def row_logp(z, b):
    return pm.logp(pm.Normal.dist(b * z, z), Y)


def vector(name, size):
    return pm.Normal(name, shape=size)


def wrapped(z):
    x = z.type()
    return pytensor.compile.builders.OpFromGraph([x], [pt.exp(x)[::-1]])(z)


def ragged(z, b):
    with_nan = np.where(np.arange(N) == 1, np.nan, Y)
    pm.Normal("y", b * z, z, observed=with_nan)


def labelled(z, b):
    import pymc.dims as dims  # Importing it warns that it is experimental.

    pm.modelcontext(None).add_coord("unit", range(N))
    z, y = (dims.as_xtensor(x, dims=("unit",)) for x in (z, Y))
    dims.Normal("y", dims.Normal("c", dims="unit") * z, z, observed=y, dims="unit")


def sparse(matrix, z):
    constant = pytensor.sparse.as_sparse_variable(scipy.sparse.csr_matrix(matrix))
    return pytensor.sparse.structured_dot(constant, z[:, None])[:, 0]


BY_ELEMENT = {
    "line": lambda z, b: normal(1 + b * z),
    "scale": lambda z, b: pm.StudentT("y", nu=4, mu=b * z, sigma=z, observed=Y),
    "poisson": lambda z, b: pm.Poisson("y", W * pt.exp(b * z), observed=COUNTS),
    "negative binomial": lambda z, b: pm.NegativeBinomial("y", mu=z, alpha=2, observed=COUNTS),
    "binomial": lambda z, b: pm.Binomial("y", n=3, logit_p=b * z, observed=COUNTS),
    "zero-inflated": lambda z, b: pm.ZeroInflatedPoisson("y", 0.7, z, observed=COUNTS),
    "hurdle": lambda z, b: pm.HurdleGamma("y", 0.7, 2, z, observed=Y * COUNTS),
    "index": lambda z, b: normal(b * z[ROWS], 7),
    "data index": lambda z, b: normal(b * z[pm.Data("rows", ROWS)], 7),
    "mask": lambda z, b: normal(b * z[pm.Data("keep", COUNTS) > 0], 3),
    "one-hot": lambda z, b: normal(np.eye(N)[ROWS] @ (b * z), 7),
    "one-hot on the right": lambda z, b: normal(z @ pm.Data("m", np.eye(N)[:, ROWS]), 7),
    "sparse one-hot": lambda z, b: normal(sparse(np.eye(N)[ROWS], z), 7),
    "repeat": lambda z, b: normal(pt.repeat(z, 2), 10),
    "uneven repeat": lambda z, b: normal(pt.repeat(z, COUNTS)),
    "tile": lambda z, b: normal(pt.tile(z, 2), 10),
    "panel": lambda z, b: pm.Normal("y", z[:, None] * vector("c", K), observed=TABLE),
    "design": lambda z, b: normal(pt.stack([pt.ones_like(z), z, z**2], 1) @ vector("c", 3)),
    "hinges": lambda z, b: normal(pt.maximum(z[:, None] - KNOTS, 0) @ vector("c", 4)),
    "interp": lambda z, b: normal(pt.interp(z, KNOTS, vector("c", 4))),
    "look-up": lambda z, b: normal(vector("c", 4)[pt.floor(4 * z).astype(int)]),
    "set": lambda z, b: normal(pt.zeros(N)[1:4].set(z[:3])),
    "shape only": lambda z, b: normal(z / z.shape[0] + pt.zeros_like(z).sum()),
    "wrapped": lambda z, b: normal(wrapped(z)),
    "ordered": lambda z, b: pm.OrderedLogistic("y", b * z, np.array([0.0, 1.0]), observed=COUNTS),
    "categorical": lambda z, b: pm.Categorical("y", logit_p=z[:, None] * TABLE, observed=COUNTS),
    "latent class": lambda z, b: pm.Categorical("c", logit_p=z[:, None] * TABLE),
    "multinomial": lambda z, b: pm.Multinomial(
        "y", 1, pt.special.softmax(z[:, None] * TABLE, axis=1), observed=np.eye(K)[COUNTS]
    ),
    "mixture": lambda z, b: pm.NormalMixture(
        "y", [0.3, 0.7], pt.stack([z, b * z], 1), sigma=z[:, None], observed=Y
    ),
    "censored": lambda z, b: pm.Censored(
        "y", pm.Weibull.dist(2, pt.exp(b * z)), None, 1.2, observed=np.minimum(Y, 1.2)
    ),
    "truncated": lambda z, b: pm.Truncated("y", pm.Gamma.dist(2, z), 0.1, 3, observed=Y),
    "custom logp": lambda z, b: pm.CustomDist(
        "y", b * z, logp=lambda y, m: -pt.abs(y - m).sum(), observed=Y
    ),
    "custom dist": lambda z, b: pm.CustomDist(
        "y", z, dist=lambda s, size: pt.exp(pm.Normal.dist(0, s, size=size)), observed=Y
    ),
    "row-wise MvNormal": lambda z, b: pm.MvNormal(
        "y", z[:, None] * vector("c", K), np.eye(K) + 0.5, observed=TABLE
    ),
    "MvNormal scale": lambda z, b: pm.MvNormal(
        "y", np.zeros(K), z[:, None, None] * (np.eye(K) + 0.5), observed=TABLE
    ),
    "missing": ragged,
    "pymc.dims": labelled,
    "child": lambda z, b: normal(pm.LogNormal("c", b * z, z)),
    "bounded child": lambda z, b: normal(pm.Uniform("c", 0, z)),
    "summed": lambda z, b: pm.Potential("y", (W * row_logp(z, b)).sum()),
    "summed and scaled": lambda z, b: pm.Potential(
        "y", 0.5 * row_logp(z, b).mean() - (z**2).sum() / 3 + -(b**2)
    ),
    "inner product": lambda z, b: pm.Potential("y", W @ row_logp(z, b)),
    "some rows": lambda z, b: pm.Potential("y", row_logp(z, b)[:3].sum()),
}

BY_UNIT = {
    "pollutants": lambda z, b: normal(z @ vector("c", K)),
    "rows": lambda z, b: normal(z[ROWS] @ vector("c", K), 7),
    "einsum": lambda z, b: normal(pt.einsum("ik,k->i", z, vector("c", K))),
    "tensordot": lambda z, b: normal(pt.tensordot(z.T, vector("c", K), (0, 0))),
    "mean of days": lambda z, b: normal(b * z.mean(1)),
    "worst day": lambda z, b: normal(z.max(1) + pt.sort(z, 1)[:, 1]),
    "cumulative": lambda z, b: pm.Normal("y", z.cumsum(1), observed=TABLE),
    "interaction": lambda z, b: normal(z[:, 0] * z[:, 1]),
    "chosen day": lambda z, b: normal(z[:, pm.DiscreteUniform("day", 0, K - 1)]),
    "log-sum-exp": lambda z, b: normal(pt.logsumexp(z, axis=1)),
}

COUPLED = {
    "centred": (lambda z, b: normal(b * (z - z.mean())), r"a sum or mean over units \(Sum\)"),
    "spillover": (lambda z, b: normal((np.eye(N) + np.eye(N, k=1)) @ z), "matrix product"),
    "sparse spillover": (lambda z, b: normal(sparse(np.tri(N), z)), "matrix product"),
    "lag": (lambda z, b: normal(z[1:] + b * z[:-1], 4), "lag or a difference"),
    "cumulative": (lambda z, b: normal(z.cumsum()), "cumulative sum"),
    "softmax": (lambda z, b: normal(pt.special.softmax(z, axis=0)), "over units"),
    "regions": (lambda z, b: normal(pt.zeros(3)[COUNTS].inc(z), 3), "adding several units"),
    "errors": (lambda z, b: pm.MvNormal("y", z, np.eye(N) + 1, observed=Y), "multivariate"),
    "chosen unit": (lambda z, b: normal(z[pm.DiscreteUniform("i", 0, 4)]), "index"),
    "exceedances": (lambda z, b: normal(z + z[z > 0.5].shape[0]), "over units"),
    "only the count": (lambda z, b: normal(z[z > 0.5].shape[0]), "over units"),
    "squared sum": (lambda z, b: pm.Potential("y", -(z.sum() ** 2)), "sum or mean"),
    "unknown Op": (lambda z, b: normal(Halve()(z)), r"not known .* \(Halve\)"),
    # Zero times the nan of one bad unit is nan in every row.
    "one-hot of a log": (lambda z, b: normal(np.eye(N)[ROWS] @ pt.log(z), 7), "matrix product"),
}


def build(outcome, shape):
    with pm.Model() as model:
        outcome(pm.Flat("zeta", shape=shape, initval=np.full(shape, 0.5)), pm.Normal("b"))
    rng = np.random.default_rng(2)
    point = random_point(model, rng) | {"zeta": rng.uniform(0.1, 0.9, shape)}
    likelihood = Likelihood(model, model["zeta"], compile_kwargs=UNCOMPILED, initial_point=point)
    zeta, values = point["zeta"].ravel(), likelihood.values(point)
    terms, rest = likelihood(zeta, values)
    logp = model.compile_logp(**UNCOMPILED)
    assert np.isfinite(rest + terms.sum())
    assert rest + terms.sum() == pytest.approx(logp(point))
    return likelihood, zeta, values, moved_by(likelihood, zeta, values, rng)


# The graphs of these differ most between PyMC's versions.
VERSIONED = ("interp", "categorical", "censored", "row-wise MvNormal", "missing", "inner product")


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.both] * (n in VERSIONED)) for n in BY_ELEMENT]
)
def test_splits_by_element(name):
    likelihood, _, _, moved = build(BY_ELEMENT[name], (N,))
    split = likelihood.split()
    assert (split.level, split.reason) == ("element", "")
    assert moved.any()
    assert_owners_hold(split, moved, 1)


@pytest.mark.parametrize("name", BY_UNIT)
def test_splits_by_unit(name):
    likelihood, _, _, moved = build(BY_UNIT[name], (N, K))
    split = likelihood.split()
    assert (split.level, split.reason) == ("unit", "")
    assert_owners_hold(split, moved, K)


@pytest.mark.parametrize("name", COUPLED)
def test_names_what_couples_the_units(name):
    outcome, phrase = COUPLED[name]
    split = build(outcome, (N,))[0].split()
    assert split.level == "coupled"
    assert re.match(f"'y' depends on zeta through .*{phrase}", split.reason), split.reason


@pytest.mark.parametrize(
    "name",
    ["scale", "negative binomial", "zero-inflated", "hurdle", "mixture", "truncated", "missing",
     "MvNormal scale", "summed", "some rows"],
)  # fmt: skip
def test_an_invalid_unit_spoils_its_own_terms_only(name):
    likelihood, zeta, values, _ = build(BY_ELEMENT[name], (N,))
    owner = likelihood.split().owner
    before = likelihood(zeta, values)[0]
    # Unit 3 has a zero count, which needs no valid mean, and is not among "some rows".
    zeta[3] = -1.0
    after = likelihood(zeta, values)[0]
    assert not np.isfinite(after[owner == 3].sum())
    np.testing.assert_array_equal(after[owner != 3], before[owner != 3])


def test_a_check_in_a_branch_that_the_data_never_take_spoils_nothing():
    def outcome(z, b):
        pm.Potential("y", pt.where(pm.Data("on", 0), row_logp(z, b), -(z**2)))

    likelihood, zeta, values, _ = build(outcome, (N,))
    assert likelihood(-zeta, values)[0].sum() == pytest.approx(-np.sum(zeta**2))


def test_a_scalar_is_one_unit():
    split = build(lambda z, b: normal(b * z), ())[0].split()
    assert split.level == "element"
    np.testing.assert_array_equal(split.owner, np.zeros(N))


def test_the_numerical_check_catches_a_wrong_proof(monkeypatch):
    # At the initial point the slope is zero, and the coupling does not show.
    with pm.Model() as model:
        zeta = pm.Normal("zeta", shape=N)
        normal(pm.Normal("b") * (zeta - zeta.mean()))
    monkeypatch.setattr(
        "pymc_twostage.graph.symbolic_likelihood.prove", lambda *_: Split("element", np.arange(N))
    )
    split = Likelihood(model, zeta, compile_kwargs=UNCOMPILED).split()
    assert split.level == "coupled"
    assert "numerical check" in split.reason
