"""Generated graphs must not fool the proof. No numerical check stands behind it here."""

from collections import Counter

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_twostage.graph.fixed import Fixed
from pymc_twostage.graph.split import prove
from tests.graph.brute_force import (
    UNCOMPILED,
    assert_owners_hold,
    moved_by,
    nothing_compiles,  # noqa: F401
)


class Generator:
    """Grow a graph from zeta by random operations, keeping each array's shape at hand."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.shape = [(4,), (4,), (3, 3), (4, 2), (2, 2, 2)][rng.integers(5)]
        self.zeta = pt.tensor("zeta", shape=self.shape)
        self.slope, self.choice = pt.dscalar("slope"), pt.lscalar("choice")
        self.pool = [(self.zeta, self.shape)]

    def grow(self):
        moves = [name for name in dir(self) if name.startswith("by_")]
        for _ in range(self.rng.integers(2, 6)):
            x, shape = self.pool[-1]
            if not shape:
                x, shape = x[None], (1,)
            axis = int(self.rng.integers(len(shape)))
            x, shape = getattr(self, self.rng.choice(moves))(x, np.zeros(shape), axis)
            self.pool.append((x, np.shape(shape)))
        return self.pool[-1][0]

    def data(self, array):
        return pytensor.shared(array) if self.rng.random() < 0.5 else pt.constant(array)

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def sparse(self, shape):
        return self.rng.normal(size=shape) * (self.rng.random(shape) < 0.35)

    def like(self, like):
        """Return an earlier array, cut or cycled to a shape."""
        other, shape = self.pick(*self.pool)
        order = self.pick(np.arange(like.size), self.rng.integers(99, size=like.size))
        return other.ravel()[order.reshape(like.shape) % np.prod(shape, dtype=int)]

    def index(self, like, axis):
        length, rng = like.shape[axis], self.rng
        mask = np.arange(length) == rng.integers(length)
        entry = self.pick(
            int(rng.integers(-length, length)),
            slice(int(rng.integers(length)), None, self.pick(1, 2, -1)),
            rng.integers(-length, length, size=self.pick(3, (2, 2))),
            rng.permutation(length),
            mask | (rng.random(length) < 0.5),
        )
        index = [*[slice(None)] * axis, entry]
        if axis and np.ndim(entry) and entry.dtype != bool and rng.random() < 0.5:
            index[0] = rng.integers(like.shape[0], size=entry.shape)
        return tuple(self.data(e) if np.ndim(e) else e for e in index), tuple(index)

    def by_function(self, x, like, axis):
        return self.pick(pt.tanh(x), self.slope * x, x * self.data(self.sparse(like.shape))), like

    def by_combining(self, x, like, axis):
        other, mask = self.like(like), self.data(self.rng.random(like.shape) < 0.5)
        switches = pt.where(mask, x, other), pt.where(other > self.slope, x, 1.0)
        return self.pick(x + other, x * other, x + pt.ones_like(other).sum(), *switches), like

    def by_transposing(self, x, like, axis):
        order = self.rng.permutation(like.ndim)
        return x.transpose(*order), like.transpose(order)

    def by_reshaping(self, x, like, axis):
        shape = self.pick((-1,), like.shape[::-1], (1, -1), (-1, like.shape[axis]))
        return x.reshape(shape), like.reshape(shape)

    def by_indexing(self, x, like, axis):
        symbolic, plain = self.index(like, axis)
        return x[symbolic], like[plain]

    def by_a_free_index(self, x, like, axis):
        before = (slice(None),) * axis
        return x[(*before, self.choice % like.shape[axis])], like[(*before, 0)]

    def by_looking_up(self, x, like, axis):
        cell = (pt.abs(x) * 50).astype("int64") % 3
        table = self.slope * self.data(self.rng.normal(size=(2, 3, 2)))
        results = [
            (table[:, cell], np.zeros((2, 3, 2))[:, like.astype(int)]),
            (table[0, :, cell % 2], np.zeros((2, 3, 2))[0, :, like.astype(int)]),
            (pt.take_along_axis(x, cell % like.shape[axis], axis), like),
        ]
        return self.pick(*results)

    def by_writing(self, x, like, axis):
        symbolic, plain = self.index(like, axis)
        base = self.pick(x, pt.zeros(like.shape))
        write = self.pick(pt.set_subtensor, pt.inc_subtensor)
        update = self.pick(self.like(np.asarray(like[plain])), self.slope, x.ravel()[0])
        return write(base[symbolic], update), like

    def by_joining(self, x, like, axis):
        parts = [x, self.pick(self.like(like), pt.ones(like.shape))][:: self.pick(1, -1)]
        name = self.pick("concatenate", "stack")
        return getattr(pt, name)(parts, axis), getattr(np, name)([like, like], axis)

    def by_splitting(self, x, like, axis):
        sizes = [like.shape[axis] // 2, (like.shape[axis] + 1) // 2]
        second = pt.split(x, sizes, n_splits=2, axis=axis)[1]
        return second, np.split(like, sizes[:1], axis)[1]

    def by_copying(self, x, like, axis):
        name, arguments = self.pick(
            ("repeat", (2, axis)),
            ("repeat", (self.rng.integers(1, 3, like.shape[axis]), axis)),
            ("broadcast_to", ((2, *like.shape),)),
            ("roll", (1, axis)),
            ("diagonal", ()) if like.ndim > 1 else ("diag", ()),
        )
        return getattr(pt, name)(x, *arguments), getattr(np, name)(like, *arguments)

    def by_reducing(self, x, like, axis):
        name = self.pick("sum", "mean", "max", "min", "prod", "argmax")
        return 1.0 * getattr(pt, name)(x, axis=axis), like.sum(axis)

    def by_scanning(self, x, like, axis):
        function = self.pick(pt.cumsum, pt.sort, pt.special.softmax, pt.special.log_softmax)
        return function(x, axis=axis), like

    def by_multiplying(self, x, like, axis):
        length = like.shape[axis]
        matrix = self.pick(self.sparse((length, 3)), np.eye(length)[:, ::-1])
        factor = self.pick(self.data(matrix), self.slope * matrix, self.like(matrix))
        x, like = pt.moveaxis(x, axis, -1), np.moveaxis(like, axis, -1)
        results = [x @ factor, pt.tensordot(x, factor, 1)]
        if like.ndim > 1:
            results.append((factor.T @ x.mT).mT)
        return self.pick(*results), like @ matrix

    def by_solving(self, x, like, axis):
        matrix = np.tri(like.shape[-1])
        return pt.linalg.solve_triangular(matrix, x, lower=True, b_ndim=1), like


def check(seed):
    generator = Generator(seed)
    graph, rng, shape = generator.grow(), generator.rng, generator.shape
    inputs = [generator.zeta, generator.slope, generator.choice]
    split = prove([("y", graph)], generator.zeta, Fixed({}))
    if split.level != "coupled":
        function = pytensor.function(inputs, graph, on_unused_input="ignore", **UNCOMPILED)

        def terms(zeta, values):
            return np.array(function(zeta.reshape(shape), *values)).ravel(), 0

        for choice in range(3):
            zeta = rng.uniform(0.1, 0.9, np.prod(shape))
            moved = moved_by(terms, zeta, (rng.uniform(0.2, 0.8), choice), rng)
            assert_owners_hold(split, moved, np.prod(shape[1:], dtype=int))
    return split.level


@pytest.mark.parametrize(
    "seeds",
    [
        pytest.param(range(200), marks=pytest.mark.both, id="quick"),
        pytest.param(range(200, 2000), marks=pytest.mark.slow, id="long"),
    ],
)
def test_generated_graphs_do_not_fool_the_proof(seeds):
    levels = Counter(map(check, seeds))
    # A proof that called everything coupled would never be fooled.
    assert levels["element"] > 0.2 * len(seeds)
    assert levels["unit"] > 0.03 * len(seeds)
    assert levels["coupled"] > 0.2 * len(seeds)
