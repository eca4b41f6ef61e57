"""Seeded random models against brute force.

Each expression is built twice: as a graph, and as plain numbers for the fitted and the new units.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from tests.posteriors import posterior
from tests.prediction.made import NEW, OLD, TINY, N, exposure, predicted

STATES = np.array(["AR", "LA", "OK", "TX"])


class Twin(NamedTuple):
    graph: object
    old: np.ndarray
    new: np.ndarray

    def map(self, function, *others):
        spaces = (pt, np, np)
        return Twin(*(function(*row) for row in zip(spaces, self, *others, strict=True)))


# Each takes a namespace and an array over the units.
UNIT_BY_UNIT = [
    lambda xp, a: xp.tanh(a),
    lambda xp, a: xp.where(a > 0.3, a, 0.1 * a),
    lambda xp, a: xp.maximum(a[:, None] - np.array([0.0, 1, 5]), 0) @ np.array([1.0, -1, 0.5]),
    lambda xp, a: xp.stack([a, xp.sin(a)]).T.sum(axis=1),
    lambda xp, a: xp.stack([a, xp.cos(a)], axis=1).cumsum(axis=1)[:, -1],
    lambda xp, a: xp.sort(xp.stack([a, 1 - a], axis=1), axis=1)[:, 0],
    lambda xp, a: a.reshape((-1, 1, 1)).ravel() + xp.ones_like(a),
    lambda xp, a: xp.concatenate([a[:, None], a[:, None] / 2], axis=1).max(axis=1),
]
SUMMARIES = [
    lambda xp, a: a.mean(),
    lambda xp, a: a.std(),
    lambda xp, a: a.sum() / a.shape[0],
    lambda xp, a: np.linspace(0, 0.1, a.shape[0] if xp is np else a.shape.eval()[0]) @ a,
    lambda xp, a: a @ a / 50,
    lambda xp, a: a[1],
    lambda xp, a: a[2:5].max(),
    lambda xp, a: xp.sort(a)[3],
    lambda xp, a: a.cumsum()[-1] / 9,
    lambda xp, a: a[:, None].mean(axis=0, keepdims=True)[0],
    lambda xp, a: xp.stack([a, a**2], axis=1).mean(axis=0)[1],
    lambda xp, a: a.reshape((2, -1)).mean(axis=0).min(),
]
OVER_STATES = [
    lambda xp, r: r,
    lambda xp, r: r - r.mean(),
    lambda xp, r: r.cumsum(),
    lambda xp, r: r - r[0],
    lambda xp, r: r / (r @ r),
]
# Terms that no prediction can carry to new units. Each takes the model's maker and a length.
UNPREDICTABLE = [
    lambda m, n: m.parameter((n,)).cumsum(),
    lambda m, n: m.parameter((2, n // 2)).ravel(),
    lambda m, n: pt.tile(m.parameter((n // 2,)), 2),
    lambda m, n: m.parameter((n + 1,))[1:],
    lambda m, n: pt.as_tensor(m.rng.random(n)),
    lambda m, n: pm.Data(m.name(), m.rng.random((n // 2, 2))).ravel(),
    lambda m, n: pm.Data(m.name(), m.rng.random((n, 2))).sum(axis=1),
    lambda m, n: pt.arange(n) / n,
]


class Maker:
    def __init__(self, seed):
        self.rng, self.count = np.random.default_rng(seed), 0
        self.values, self.data = {"zeta": OLD[0]}, {}
        self.m = int(self.rng.choice([1, 4, N]))
        self.states = self.rng.permutation(4)[: self.rng.integers(1, 5)]

    def name(self):
        self.count += 1
        return f"v{self.count}"

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def parameter(self, shape=(), **options):
        name = self.name()
        self.values[name] = self.rng.normal(size=shape)
        return pm.Normal(name, shape=shape, **options)

    def given(self, old, new):
        name = self.name()
        self.data[name] = new
        return Twin(pm.Data(name, old), old, new)

    def leaf(self, like):
        old, new = len(like.old), len(like.new)
        if self.rng.random() < 0.5:
            return self.given(self.rng.normal(size=old), self.rng.normal(size=new))
        raw, transform = self.parameter((4,), dims="state"), self.pick(OVER_STATES)
        index = self.given(
            self.rng.integers(4, size=old), self.rng.integers(len(self.states), size=new)
        )
        effects = transform(np, self.values[raw.name])
        graph = transform(pt, raw)[index.graph]
        return Twin(graph, effects[index.old], effects[self.states][index.new])

    def grow(self, base, depth):
        if not depth:
            return base
        inner, choice = self.grow(base, depth - 1), self.rng.integers(5)
        if choice == 0:
            return inner.map(self.pick(UNIT_BY_UNIT))
        if choice == 1:
            slope = self.parameter()
            return inner.map(lambda xp, a: a * (slope if xp is pt else self.values[slope.name]))
        other = base.map(lambda xp, a, b: a / 2 + b, self.leaf(base))
        other = self.grow(other, depth - 1)
        if choice == 2:
            return inner.map(lambda xp, a, b: a + b + xp.tanh(a * b), other)
        summary = self.pick(SUMMARIES)
        held = summary(np, other.old)
        return inner.map(lambda xp, a, b: a - (summary(pt, b) if xp is pt else held), other)

    def mean(self):
        found = self.grow(Twin(exposure(), OLD[0], NEW[0, : self.m]), 3)
        if self.rng.random() < 0.5:
            index = self.given(
                np.arange(20) % N, self.rng.integers(self.m, size=self.pick([3, 20]))
            )
            found = self.grow(found.map(lambda xp, a, i: a[i], index), 2)
        return found


def predict(seed, spoil):
    maker = Maker(seed)
    with pm.Model(coords={"state": STATES}) as model:
        mean = maker.mean()
        graph = mean.graph
        if spoil:
            graph = graph + pt.sin(UNPREDICTABLE[seed % len(UNPREDICTABLE)](maker, len(mean.old)))
        pm.Normal("y", graph, TINY, observed=mean.old)
    options = {"data": maker.data, "coords": {"state": STATES[maker.states]}}
    found = predicted(model, posterior(model, 2, **maker.values), NEW[:1, : maker.m], **options)
    return found["y"].to_numpy()[0, 0], mean.new


def seeds(quick, slow):
    return [*range(quick), *(pytest.param(s, marks=pytest.mark.slow) for s in range(quick, slow))]


@pytest.mark.parametrize("seed", seeds(12, 150))
def test_a_model_that_treats_units_alone_is_predicted_exactly(seed):
    np.testing.assert_allclose(*predict(seed, spoil=False), atol=1e-6)


@pytest.mark.parametrize("seed", seeds(8, 64))
def test_one_unpredictable_term_in_it_is_refused(seed):
    with pytest.raises(ValueError, match=r"pm\.Data|fit it again|`data`|`coords`"):
        predict(seed, spoil=True)
