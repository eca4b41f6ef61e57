"""Check a likelihood's split by perturbing one element of zeta at a time."""

import numpy as np
import pytensor
import pytest
from pytensor.compile.mode import Mode

#: Python implementations with next to no rewriting: slow to run, but nothing to compile.
UNCOMPILED = {"mode": Mode(linker="py", optimizer="minimum_compile")}


def random_point(model, rng):
    return {
        name: value + rng.normal(0, 0.3, value.shape) if value.dtype.kind == "f" else value
        for name, value in model.initial_point(0).items()
    }


def moved_by(likelihood, zeta, values, rng):
    """Return a matrix that is true where an element of zeta (row) moves a term (column)."""
    before = likelihood(zeta, values)[0]
    rows = []
    for element in range(zeta.size):
        other = zeta.copy()
        other[element] = rng.uniform(0.1, 0.9)
        after = likelihood(other, values)[0]
        rows.append(~np.isclose(after, before, rtol=1e-11, atol=1e-11, equal_nan=True))
    return np.array(rows)


def assert_owners_hold(split, moved, width):
    block = 1 if split.level == "element" else width
    assert split.owner.dtype == np.int64
    assert split.owner.shape == moved.shape[1:]
    elements, terms = np.nonzero(moved)
    np.testing.assert_array_equal(split.owner[terms] // block, elements // block)


@pytest.fixture(autouse=True, scope="module")
def nothing_compiles():
    """Keep wrapped graphs, which follow the global mode, from compiling too."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield
